import numpy as np
import pytest
from exact import fisher, invert, line, point, wave, wave_rate
from scipy import sparse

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


def test_a_stable_system_with_a_self_feeding_species_takes_long_steps():
    operator, rates = sd.Species({"a": point(), "b": point()}), 100 * np.array([[1, -2], [2, -3]])
    solution = sd.solve(operator, [1, 0], alpha=0.5, t_end=100, nonlinearity=sd.Linear(rates))
    exact = invert(lambda s: np.linalg.solve(s**0.5 * np.eye(2) - rates, [s**-0.5, 0]), 100.0)
    np.testing.assert_allclose(solution.final[:, 0], exact, rtol=1e-5)
    assert solution.stats.steps < 200


@pytest.mark.parametrize("count", [2, 3])
def test_a_turing_instability_limits_the_step(count):
    parts = [line(diffusivity=k, boundary=sd.Neumann()) for k in (0.01, 10, 1)]
    operator = sd.Species(dict(zip("abc"[:count], parts, strict=False)))
    rates = 100 * np.array([[1, -2, 0], [2, -3, 0], [0, 0, -1]])[:count, :count]
    with pytest.raises(sd.StepError, match="too long"):
        sd.Stepper(sd.UniformMesh(1, 10), sd.FastL1(1), operator, sd.Linear(rates)).run(1)


@pytest.mark.parametrize("diffusivity", [1, lambda x: 1 + x[0]])
@pytest.mark.parametrize(
    ("mesh", "caputo", "atol"),
    [
        (sd.GradedMesh(1, 30, 3), sd.FastL1(0.5), 1e-10),
        (sd.AdaptiveMesh(1), sd.Collocation(0.5), 1e-6),
    ],
)
def test_a_small_species_is_as_accurate_beside_a_huge_one(mesh, caputo, atol, diffusivity):
    grid = sd.Grid([(0, 1)] * 2, 8)
    small, large = sd.Laplacian(grid, diffusivity), sd.Laplacian(grid, 0.01, sd.Neumann())
    both = sd.Reaction(
        lambda u, x, t: [-u[0], u[1] * (1 - u[1])], lambda u, x, t: [[-1, 0], [0, 1 - 2 * u[1]]]
    )
    final = (
        sd.Stepper(mesh, caputo, sd.Species({"a": large, "b": small}), both).run([1e18, 1]).final
    )
    np.testing.assert_allclose(
        final[1], fisher(mesh, caputo, small).run(1).final, rtol=0, atol=atol
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_a_subclass_can_add_cross_diffusion_and_boundary_data(dim):
    class Crossed(sd.Species):
        def matrix(self):
            return sparse.kron([[1, 0], [1, 1]], self.operators["a"].matrix())

    class Rising(sd.Species):
        def fixed_values(self, t):
            return t

    parts = dict.fromkeys("ab", sd.Laplacian(sd.Grid([(0, 1)] * dim, 8)))
    final = sd.solve(Crossed(parts), [wave, 0], alpha=1, t_end=0.1).final
    decay = 0.1 * dim * wave_rate(8)
    assert final[1].min() == pytest.approx(-decay * np.exp(-decay), rel=1e-5)
    assert sd.solve(Rising(parts), 0, alpha=1, t_end=2, rtol=1e-3).final.max() == pytest.approx(2)
