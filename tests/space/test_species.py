import numpy as np
import pytest
from exact import fisher, line, point, wave

import subdiff as sd


class Binding(sd.Nonlinearity):
    """A + B ⇌ C."""

    def value(self, u, x, t):
        rate = 300 * u[0] * u[1] - 5 * u[2]
        return [-rate, -rate, rate]

    def derivative(self, u, x, t):
        row = [300 * u[1], 300 * u[0], -5]
        return [[-entry for entry in row]] * 2 + [row]


@pytest.mark.parametrize("caputo", [sd.FastL1, sd.DirectL1, sd.Collocation])
def test_uncoupled_species_run_as_they_do_alone(caputo):
    parts = {
        "a": line(boundary=sd.Dirichlet(lambda x, t: t)),
        "b": line(diffusivity=0.1, boundary=sd.Robin(1, 2)),
    }
    both = sd.Reaction(
        lambda u, x, t: u * (1 - u), lambda u, x, t: [[1 - 2 * u[0], 0], [0, 1 - 2 * u[1]]]
    )
    mesh = sd.GradedMesh(1, 40, 2)
    stepper = sd.Stepper(
        mesh, caputo([0.3, 0.8]), sd.Species(parts), both, source=[lambda x, t: t, 1]
    )
    solution = stepper.run([wave, 0.2])
    assert solution.species == ("a", "b")
    alone = [
        fisher(mesh, caputo(0.3), parts["a"], source=lambda x, t: t).run(wave).final,
        fisher(mesh, caputo(0.8), parts["b"], source=1).run(0.2).final,
    ]
    np.testing.assert_allclose(solution.final, alone, atol=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_stiff_binding_conserves_mass_and_reaches_equilibrium(dim):
    grid = sd.Grid([(0, 1)] * dim, 12)
    operator = sd.Species(
        {
            "a": sd.Laplacian(grid, 1, sd.Neumann()),
            "b": sd.Laplacian(grid, 0),
            "c": sd.Laplacian(grid, 0),
        }
    )
    parts = sd.GradedMesh(1e6, 150, 8), sd.FastL1(0.9), operator, Binding()
    solution = sd.Stepper(*parts, observers=[sd.Integral()]).run([lambda x: 2 * x[0], 0.5, 0])
    np.testing.assert_allclose(solution.series["integral"].values @ [1, 0, 1], 1, rtol=1e-9)
    a, b, c = solution.final
    np.testing.assert_allclose(b + c, 0.5, rtol=1e-9)
    np.testing.assert_allclose(300 * a * b, 5 * c, rtol=1e-4)


def test_only_growth_limits_the_step():
    def run(rates):
        operator = sd.Species({"a": point(), "b": point()})
        return sd.Stepper(sd.UniformMesh(1, 1), sd.FastL1(1), operator, sd.Linear(rates)).run(
            [1, 0]
        )

    np.testing.assert_allclose(run([[0, -9], [9, 0]]).final[:, 0], [1 / 82, 9 / 82])
    with pytest.raises(sd.StepError, match="too long"):
        run([[0, 9], [9, 0]])
