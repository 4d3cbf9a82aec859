import itertools
import sys

import attrs
import numpy as np
import pytest
from exact import fisher, wave
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.sparse.linalg import spilu, spsolve

import subdiff as sd

ENDS = ["DD", "DN", "ND", "NN", "PP"]
RNG = np.random.default_rng


def box(ends, cells):
    grid = sd.Grid([(0, 1 + k) for k in range(len(ends))], cells, [e == "PP" for e in ends])
    kinds = {"D": sd.Dirichlet(), "N": sd.Neumann()}
    sides = {
        a + s: kinds[e]
        for a, pair in zip("xyz", ends, strict=False)
        for s, e in zip("-+", pair, strict=True)
        if e != "P"
    }
    return sd.Laplacian(grid, (1.0, 0.3, 2.0)[: len(ends)], sides)


def check(solver, operator, shift, spread):
    """Recover a random field from its product with the assembled matrix."""
    rng = RNG(0)
    system = sd.ShiftedSystem(
        operator, shift, -spread * rng.uniform(size=operator.shape) if spread else None
    )
    z = rng.normal(size=operator.shape) * ~operator.fixed() * (shift / abs(shift))
    rhs = (system.matrix() @ z.ravel()).reshape(z.shape)
    np.testing.assert_allclose(system.apply(z), rhs, atol=1e-13 * np.abs(rhs).max())
    kept = rhs.copy()
    np.testing.assert_allclose(solver.solve(system, rhs), z, atol=1e-9)
    np.testing.assert_array_equal(rhs, kept)


@pytest.mark.parametrize("cells", [(7, 10), (256, 5), (2, 625)])
@pytest.mark.parametrize("ends", list(itertools.product(ENDS, ENDS)))
def test_transforms_for_every_mix_of_sides(ends, cells):
    for shift, spread in ((3.0, 0), (30.0, 5), (30 + 20j, 5), (3.0, 300)):
        check(sd.TransformSolver(), box(ends, cells), shift, spread)


@given(st.lists(st.tuples(st.sampled_from(ENDS), st.integers(2, 9)), min_size=1, max_size=3))
@example([("PP", 2)])
def test_any_box_with_any_general_solver(axes):
    operator = box(*zip(*axes, strict=True))
    for solver in (
        sd.TransformSolver(),
        sd.SparseLU(),
        sd.ReusedLU(),
        sd.Multigrid(),
        sd.AutoSolver(),
    ):
        check(solver, operator, 4.0, 10)
        check(solver, operator, 4 + 3j, 10)


def test_transforms_name_the_solver_for_other_lines():
    operator = sd.Laplacian(sd.Grid([(0, 1)], 4, degree=3))
    with pytest.raises(ValueError, match="BandedSolver"):
        sd.TransformSolver().check(operator)
    with pytest.raises(ValueError, match="BandedSolver"):
        check(sd.TransformSolver(), operator, 1.0, 0)


@pytest.mark.parametrize("ends", [("DD", "NN"), ("PP", "DN")])
def test_single_precision_corrections_lose_nothing(ends):
    stepper = fisher(sd.GradedMesh(0.3, 60, 2), operator=box(ends, (256, 40)))
    found, direct = (
        attrs.evolve(stepper, solver=s).run(lambda x: wave(x) ** 2)
        for s in (sd.AutoSolver(), sd.SparseLU())
    )
    np.testing.assert_allclose(found.final, direct.final, rtol=0, atol=2e-11)
    assert found.stats.factorizations == 0


@pytest.mark.parametrize("solver", [sd.AutoSolver(), sd.TransformSolver()])
@pytest.mark.parametrize(
    "reaction",
    [
        sd.Linear(lambda x: -5e3 * (x[0] > 0.5)),
        sd.Linear(lambda x: 3 - 1e5 * np.sin(9 * x[0] * x[1]) ** 2),
        sd.Reaction(lambda u, x, t: -3e3 * u**3, lambda u, x, t: -9e3 * u**2),
    ],
)
@pytest.mark.sampled(0.5)
def test_a_derivative_that_varies_by_thousands(solver, reaction):
    parts = sd.GradedMesh(1, 15, 2), sd.FastL1(0.5), box(("DD", "NN"), 40), reaction
    found, direct = (sd.Stepper(*parts, solver=s).run(wave).final for s in (solver, sd.SparseLU()))
    np.testing.assert_allclose(found, direct, rtol=0, atol=1e-9)


def incomplete_lu(system):
    return spilu(system.matrix()).solve


def jacobi(system):
    return lambda r: r / system.matrix().diagonal()


@pytest.mark.parametrize(
    ("method", "preconditioner"),
    [
        ("cg", None),
        ("cg", jacobi),
        ("gmres", incomplete_lu),
        ("bicgstab", incomplete_lu),
        ("lgmres", None),
        ("gcrotmk", None),
        ("cgs", incomplete_lu),
    ],
)
def test_scipys_methods(method, preconditioner):
    stepper = fisher(sd.GradedMesh(1, 12, 2), operator=box(("DN", "NN"), 8))
    found = attrs.evolve(stepper, solver=sd.KrylovSolver(method, preconditioner)).run(wave)
    np.testing.assert_allclose(found.final, stepper.run(wave).final, atol=1e-9)
    assert found.stats.linear_iterations > 12


@pytest.mark.parametrize("solver", [sd.KrylovSolver("cg", max_iterations=2), sd.TransformSolver(1)])
def test_a_solver_that_does_not_converge_says_so(solver):
    with pytest.raises(
        sd.ConvergenceError, match=r"step 1, from t=0.*[Ll]eave solver out"
    ) as caught:
        fisher(operator=box(("DD", "DD"), 20), solver=solver).run(1)
    assert caught.value.solution.stats.steps == 0


def test_factorisations_are_reused():
    operator = sd.Laplacian(sd.Grid([(0, 1)] * 2, 24), lambda x: 1 + 50 * x[0] * x[1])
    stepper = fisher(sd.GradedMesh(1, 200, 3), operator=operator)
    found = stepper.run(wave)
    assert found.stats.factorizations < 30
    np.testing.assert_allclose(
        found.final, attrs.evolve(stepper, solver=sd.SparseLU()).run(wave).final, atol=1e-11
    )
    linear = sd.Stepper(sd.UniformMesh(1, 50), sd.FastL1(0.5), operator, solver=sd.SparseLU())
    assert linear.run(wave).stats.factorizations == 1


def test_a_nonlinearity_may_reuse_its_array():
    kept = np.empty((9, 9))
    reusing = sd.Reaction(
        lambda u, x, t: u * (1 - u), lambda u, x, t: np.subtract(1, 2 * u, out=kept)
    )
    stepper = fisher(sd.UniformMesh(1, 9), operator=box(("DD", "NN"), 8))
    for solver in (sd.SparseLU(), sd.ReusedLU()):
        found = attrs.evolve(stepper, nonlinearity=reusing, solver=solver).run(wave)
        np.testing.assert_allclose(found.final, stepper.run(wave).final, atol=1e-11)


@pytest.mark.parametrize("pyamg", [True, False])
def test_large_three_dimensional_problems_avoid_lu(pyamg, monkeypatch, caplog):
    if not pyamg:
        monkeypatch.setitem(sys.modules, "pyamg", None)
    operator = sd.Laplacian(sd.Grid([(0, 1)] * 3, 28), lambda x: 1 + x[0])
    system = sd.ShiftedSystem(operator, 5.0)
    z = wave(operator.grid.x) * ~operator.fixed()
    with caplog.at_level("DEBUG", "subdiff"):
        np.testing.assert_allclose(sd.AutoSolver().solve(system, system.apply(z)), z, atol=1e-9)
    assert ("Multigrid" if pyamg else "subdiff[amg]") in caplog.text


def test_a_users_solver_must_return_a_field():
    class Flat(sd.LinearSolver):
        def solve(self, system, rhs):
            return spsolve(system.matrix(), rhs.ravel())

    with pytest.raises(sd.ArgumentError, match=r"Flat.solve returned.*\(5, 5\)"):
        fisher(operator=box(("DD", "DD"), 4), solver=Flat()).run(wave)


@pytest.mark.parametrize(
    "failure", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")]
)
def test_factors_that_do_not_fit_are_not_called_singular(failure, monkeypatch):
    def splu(*arguments, **options):
        raise failure

    monkeypatch.setattr("subdiff.solvers.direct.splu", splu)
    with pytest.raises(sd.RunTooLargeError, match=r"25 unknowns do not fit.*Multigrid"):
        fisher(operator=box(("DD", "DD"), 4), solver=sd.SparseLU()).run(wave)


def test_a_singular_system_is_called_so():
    system = sd.ShiftedSystem(sd.Laplacian(sd.Grid([(0, 1)], 2), 0), 0.0)
    with pytest.raises(sd.ConvergenceError, match="singular"):
        sd.SparseLU().solve(system, np.ones(3))


@pytest.mark.parametrize("solver", [None, sd.BandedSolver(), sd.Multigrid()])
def test_an_operator_on_one_node(solver):
    class Node(sd.Domain):
        x, weights = (np.zeros(1),), np.ones(1)

    class Leak(sd.SpatialOperator):
        grid = Node()

        def matrix(self):
            return -np.ones((1, 1))

    options = {"nonlinearity": sd.Linear(-1), "solver": solver, "observers": [sd.Probes([0])]}
    values = sd.solve(Leak(), 1, alpha=1, t_end=1, **options).series["probes"].values
    assert values[-1, 0] == pytest.approx(np.exp(-2), rel=1e-6)


SLAB = sd.Grid([(0, 1), (0, 2), (0, 1)], (9, 7, 6), periodic=(False, False, True))
SEPARABLE = {
    "Robin": sd.Laplacian(
        SLAB, boundary={"x": sd.Robin(2), "y-": sd.Robin(-0.1), "y+": sd.Dirichlet()}
    ),
    "layers": sd.Laplacian(
        SLAB, (lambda x: np.where(x[0] < 0.4, 1, 1e4), 0, lambda x: 2 + np.sin(2 * np.pi * x[2]))
    ),
    "flow": sd.AdvectionDiffusion(
        SLAB, boundary=sd.Neumann(), velocity=(lambda x: 5 * x[0], -2, 0)
    ),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_any_sum_of_one_dimensional_operators_needs_no_factorisation(name):
    for shift, spread in ((8.0, 0), (30 + 20j, 5)):
        check(sd.AutoSolver(), SEPARABLE[name], shift, spread)
    stepper = fisher(sd.GradedMesh(0.1, 10, 2), operator=SEPARABLE[name])
    found, direct = stepper.run(wave), attrs.evolve(stepper, solver=sd.SparseLU()).run(wave)
    np.testing.assert_allclose(found.final, direct.final, rtol=0, atol=1e-10)
    assert found.stats.factorizations == 0
