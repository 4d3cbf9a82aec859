"""What a solver is told of the operator, and that subclasses are told and treated alike."""

import re

import attrs
import numpy as np
import pytest
from exact import line, wave
from manual import ROOT
from scipy import sparse

import subdiff as sd


def test_a_solver_can_rebuild_its_system_from_the_discretization():
    seen = set()

    class Rebuilding(sd.LinearSolver):
        def solve(self, system, rhs):
            transport = system.discretization
            seen.add(transport.kept(id))
            free, z = transport.free, np.zeros_like(rhs)
            matrix = np.diag(system.shift - system.jacobian) - transport.matrix.toarray()
            z[free] = np.linalg.solve(matrix[np.ix_(free, free)], rhs[free])
            return z

    stepper = sd.Stepper(sd.GradedMesh(1, 8, 2), sd.FastL1(0.5), line(), sd.Fisher())
    found = attrs.evolve(stepper, solver=Rebuilding()).run(wave)
    np.testing.assert_allclose(found.final, stepper.run(wave).final, atol=1e-13)
    assert len(seen) == 1


def test_the_discretization_follows_a_change_of_operator():
    system = sd.ShiftedSystem(line(), 1.0, discretization=sd.DiscreteOperator(line()))
    other = attrs.evolve(system, operator=sd.Laplacian(sd.Grid([(0, 1)], 2)))
    np.testing.assert_allclose(other.discretization.matrix.toarray()[1], [4, -8, 4])


def test_built_in_solvers_see_only_the_public_type():
    """With that, mypy keeps them to its members."""
    for path in (*ROOT.glob("subdiff/solvers/*.py"), ROOT / "subdiff/petsc/solver.py"):
        assert not re.search(r"\b(Discretization|FieldSpace|stencil_of)\b", path.read_text("utf-8"))


@pytest.mark.parametrize(("kind", "given"), [(sd.Linear, -1.0), (sd.Reaction, lambda u, x, t: -u)])
def test_a_term_is_searched_for_pulses_only_if_its_value_is_overridden(kind, given):
    class Named(kind):
        pass

    class Pulsed(kind):
        def value(self, u, x, t):
            return super().value(u, x, t) * (t > 1)

    assert not Named(given).depends_on_time()
    assert Pulsed(given).depends_on_time()


def test_subclasses_that_keep_their_matrix_are_not_assembled(monkeypatch):
    class Named(sd.Laplacian):
        pass

    class Several(sd.Species):
        pass

    monkeypatch.setattr(sparse.dia_array, "tocsr", None)
    operator = Several({"a": Named(sd.Grid([(0, np.pi)] * 2, 40))})
    mode = np.sin(operator.grid.x[0]) * np.sin(operator.grid.x[1])
    found = sd.solve(operator, [mode], alpha=1, t_end=1)
    np.testing.assert_allclose(found.final[0], np.exp(-2) * mode, atol=2e-4)
