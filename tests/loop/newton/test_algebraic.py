"""Species with no time derivative."""

import numpy as np
import pytest
from exact import line, orders, power_derivative, relaxation, wave

import subdiff as sd

PI, CLOSED, NONE = np.pi, sd.Neumann(0), sd.Algebraic()


def fourth_order(grid, eps=1.0, sign=1, **options):
    def flux(u, grad, x, t):
        return [[-d[1], sign * eps**2 * d[0]] for d in grad]

    return sd.ConservationLaw(grid, flux, species=("c", "mu"), **options)


DOUBLE_WELL = sd.Reaction(lambda u, x, t: [0, u[0] ** 3 - u[0] - u[1]])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("mesh", "scheme", "atol"),
    [
        (sd.GradedMesh(0.01, 100, 3), sd.FastL1, 1e-3),
        (sd.GradedMesh(0.01, 100, 3), sd.DirectL1, 1e-3),
        (sd.GradedMesh(0.01, 100, 3), sd.Alikhanov, 1e-4),
        (sd.GradedMesh(0.01, 30, 8), sd.Collocation, 1e-7),
        (sd.AdaptiveMesh(0.01, 1e-2), sd.FastL1, 1e-2),
        (sd.AdaptiveMesh(0.01, 1e-3), sd.Alikhanov, 1e-3),
        (sd.AdaptiveMesh(0.01, 1e-7), sd.Collocation, 1e-7),
    ],
)
@pytest.mark.sampled(0.35)
def test_an_equation_of_fourth_order(dim, mesh, scheme, atol):
    grid, rate = sd.Grid([(0, 1)] * dim, 1, degree=14), dim * PI**2
    mode = wave(grid.x)
    parts = mesh, scheme([0.7, NONE]), fourth_order(grid), sd.Linear([[0, 0], [0, -1]])
    for solver in (None, sd.SparseLU(), sd.ReusedLU())[: 1 + 2 * (dim == 1 or atol > 1e-6)]:
        found = sd.Stepper(*parts, solver=solver).run([mode, 0], save_at=[0, 0.01])
        np.testing.assert_allclose(found.u[0, 1], rate * mode, atol=1e-7)
        expected = mode * relaxation(0.7, rate**2, 0.01)
        np.testing.assert_allclose(found.final[0], expected, atol=atol)
        np.testing.assert_allclose(found.final[1] / rate, expected, atol=atol)


@pytest.mark.parametrize("adaptive", [False, True])
def test_cahn_hilliard_keeps_its_mass_and_loses_energy(adaptive):
    grid, eps = sd.Grid([(0, 2 * PI)] * 2, 32, periodic=True), 0.25
    x, y = grid.x
    c0, alpha = 0.1 + 0.2 * np.sin(2 * x) * np.cos(y) + 0.1 * np.cos(3 * y + x), [0.7, NONE]
    mesh = sd.AdaptiveMesh(4, 1e-4) if adaptive else sd.GradedMesh(4, 200, 2)
    caputo = sd.Collocation(alpha) if adaptive else sd.FastL1(alpha)
    stepper = sd.Stepper(mesh, caputo, fourth_order(grid, eps), DOUBLE_WELL)
    found = stepper.run([c0, 0], np.linspace(0, 4, 20))
    energies = []
    for c in found.u[:, 0]:
        slopes = sum((c - np.roll(c, 1, k)) ** 2 for k in (0, 1)) / grid.spacing[0] ** 2
        energies.append(grid.integrate(eps**2 * slopes / 2 + (c**2 - 1) ** 2 / 4))
        assert grid.integrate(c) == pytest.approx(grid.integrate(c0), rel=1e-10)
    assert max(energies[1:]) < energies[0] and energies[-1] < 0.8 * energies[0]
    assert found.stats.factorizations == 0


def test_a_mobility_keeps_the_second_order():
    def run(cells, degree=1):
        grid = sd.Grid([(0, 2 * PI)], cells, periodic=True, degree=degree)
        law = sd.ConservationLaw(
            grid, lambda u, g, x, t: [[-(1 + u[0]) * g[0][1], g[0][0]]], species=("c", "mu")
        )
        u0 = [np.sin(grid.x[0]) / 2, 0]
        found = sd.solve(law, u0, alpha=[0.5, NONE], t_end=1, nonlinearity=DOUBLE_WELL, rtol=1e-8)
        return grid.interpolate(found.final[0], PI / 2).item()

    errors = np.abs(np.array([run(32), run(64)]) - run(4, 12))
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


def test_a_step_too_long_for_the_spinodal_is_refused():
    grid = sd.Grid([(0, 2 * PI)], 64, periodic=True)
    parts = sd.UniformMesh(1, 5), sd.FastL1([0.7, NONE]), fourth_order(grid, 0.1), DOUBLE_WELL
    with pytest.raises(sd.StepError, match="step is too long"):
        sd.Stepper(*parts).run([0.01 * np.sin(7 * grid.x[0]), 0])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_potential_from_plain_laplacians(dim):
    """D^α u = Δu - φ and 0 = Δφ + u, with two orders beside the constraint."""
    grid, rate = sd.Grid([(0, 1)] * dim, 1, degree=10), dim * PI**2
    operator = sd.Species(dict.fromkeys(("u", "phi", "v"), sd.Laplacian(grid)))
    mode, coupling = wave(grid.x), sd.Linear([[0, -50, 0], [1, 0, 0], [0, 0, 0]])
    case = {"alpha": [0.5, NONE, 0.8], "t_end": 0.1, "nonlinearity": coupling}
    u, phi, v = sd.solve(operator, [mode, 7, mode], **case).final
    np.testing.assert_allclose(u, mode * relaxation(0.5, rate + 50 / rate, 0.1), atol=1e-6)
    np.testing.assert_allclose(phi, u / rate, atol=1e-8)
    np.testing.assert_allclose(v, mode * relaxation(0.8, rate, 0.1), atol=1e-6)


def test_the_mixed_form_of_richards():
    """D^α θ = (θ (h_z + 1))_z with θ = e^h is linear in θ."""
    grid = sd.Grid([(0, 1)], 10)
    law = sd.ConservationLaw(
        grid,
        lambda u, g, x, t: [[-np.exp(u[1]) * (g[0][1] + 1), 0]],
        boundary=[sd.Dirichlet(0.5), None],
        species=("theta", "h"),
    )

    def exact(x, t):
        return 0.5 + 0.4 * np.exp(-x[0] / 2) * wave(x) * (
            relaxation(0.6, PI**2 + 0.25, t) if t else 1
        )

    found = sd.solve(
        law,
        [lambda x: exact(x, 0), -5],
        alpha=[0.6, NONE],
        t_end=0.1,
        nonlinearity=sd.Reaction(lambda u, x, t: [0, u[0] - np.exp(u[1])]),
        space_rtol=1e-7,
    )
    np.testing.assert_allclose(found.final[1], np.log(exact(found.grid.x, 0.1)), atol=1e-7)


def test_a_conductivity_of_the_water_content_keeps_the_second_order():
    def run(cells, degree=1):
        grid = sd.Grid([(0, 1)], cells, degree=degree)
        law = sd.ConservationLaw(
            grid,
            lambda u, g, x, t: [[u[0] * (1 - g[0][1]), 0]],
            boundary=[sd.Dirichlet(0.5), None],
            species=("theta", "h"),
        )
        curve = sd.Reaction(lambda u, x, t: [0, u[0] - np.exp(u[1])])
        case = {"alpha": [1, NONE], "t_end": 0.1, "nonlinearity": curve, "rtol": 1e-9}
        return sd.solve(law, [0.5 + wave(grid.x), 0], **case).final[0, cells * degree // 2]

    errors = np.abs(np.array([run(20), run(40)]) - run(2, 12))
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


PAIR = sd.Species({"u": line(4, diffusivity=0), "v": line(4, diffusivity=0)})


def test_a_guess_where_the_slope_is_zero():
    cube = sd.Reaction(lambda u, x, t: [power_derivative(0.5, 1, t), u[0] - u[1] ** 3])
    found = sd.solve(PAIR, [8, 0], alpha=[0.5, NONE], t_end=19, nonlinearity=cube, save_at=[0, 19])
    np.testing.assert_allclose(found.u[:, 1, 0], [2, 3], rtol=1e-6)


def test_a_constraint_that_jumps_at_a_breakpoint():
    switch = sd.Reaction(lambda u, x, t: [u[1], (t < 1) - u[1]])
    case = {"alpha": [1, NONE], "t_end": 2, "nonlinearity": switch, "breakpoints": [1]}
    np.testing.assert_allclose(sd.solve(PAIR, [0, 0], **case).final[:, 0], [1, 0], atol=1e-6)


def test_a_checkpoint(tmp_path):
    grid, saved = sd.Grid([(0, 6)], 32), [sd.Checkpoint(tmp_path / "run.ckpt")]
    parts = sd.FastL1([0.7, NONE]), fourth_order(grid, 0.3, boundary=CLOSED), DOUBLE_WELL
    u0 = [0.3 * np.cos(grid.x[0]), 0]
    sd.Stepper(sd.UniformMesh(1, 50), *parts, observers=saved).run(u0)
    longer = sd.Stepper(sd.UniformMesh(2, 100), *parts)
    np.testing.assert_allclose(longer.resume(saved[0].path).final, longer.run(u0).final, atol=1e-8)


@pytest.mark.parametrize(
    ("operator", "f", "message"),
    [
        (PAIR, lambda u, x, t: [u[1], u[0] - 1], "do not determine them"),
        (PAIR, lambda u, x, t: [0, 1 + u[1] ** 2], "does not converge|do not determine"),
        *(
            (
                sd.Species({"u": sd.Laplacian(g, 1, CLOSED), "v": sd.Laplacian(g, 1, CLOSED)}),
                lambda u, x, t: [0, u[0] - 1],
                "free up to a constant",
            )
            for g in (
                sd.Grid([(0, 1)], 30),
                sd.Grid([(0, 1)] * 2, 9),
                sd.RadialGrid(1, 2, 3, degree=6),
            )
        ),
        (fourth_order(line().grid, 0.1, sign=-1), DOUBLE_WELL.f, "diffuses backwards"),
    ],
)
def test_what_is_refused(operator, f, message):
    with pytest.raises(sd.ArgumentError, match=message):
        sd.solve(operator, [1, 0], alpha=[0.5, NONE], t_end=1, nonlinearity=sd.Reaction(f))


def test_a_constraint_may_have_either_sign():
    grid = sd.Grid([(0, 6)], 32)
    negated = sd.Reaction(lambda u, x, t: -np.array([0 * u[0], DOUBLE_WELL.f(u, x, t)[1]]))
    ours, theirs = (
        sd.solve(law, [0.3 * np.cos(grid.x[0]), 0], alpha=[0.7, NONE], t_end=1, nonlinearity=f)
        for law, f in (
            (fourth_order(grid, 0.3, boundary=CLOSED), DOUBLE_WELL),
            (fourth_order(grid, 0.3, -1, boundary=CLOSED), negated),
        )
    )
    np.testing.assert_allclose(ours.final, theirs.final, atol=1e-6)


@pytest.mark.parametrize("alpha", [NONE, [NONE, NONE]])
def test_something_must_evolve(alpha):
    with pytest.raises(sd.ArgumentError, match="nothing evolves"):
        sd.solve(PAIR, [1, 0], alpha=alpha, t_end=1)


def test_a_constraint_whose_species_is_far_larger_than_its_guess():
    pair = sd.Species({"u": line(boundary=sd.Neumann(0)), "v": line(diffusivity=0)})
    tied = sd.Reaction(lambda u, x, t: [0, u[0] - 1e-10 * u[1]])
    found = sd.solve(pair, [8, 0], alpha=[0.7, sd.Algebraic()], t_end=1, nonlinearity=tied)
    np.testing.assert_allclose(found.final[1], 8e10)


@pytest.mark.parametrize("solver", [None, sd.SparseLU(), sd.ReusedLU()])
def test_ions_by_the_cubic_metre(solver):
    """The double layer of Gouy and Chapman, from the equations of Poisson, Nernst and Planck."""
    permittivity, thermal, wall, charge, bulk = 7e-10, 0.0257, 0.05, 1.6e-19, 6e23

    def flux(u, grad, x, t):
        (positive, negative, field), drift = grad[0], grad[0][2] / thermal
        return [
            [
                -1e-9 * (positive + u[0] * drift),
                -1e-9 * (negative - u[1] * drift),
                -permittivity * field,
            ]
        ]

    law = sd.ConservationLaw(
        sd.Grid.from_edges([[0, 1e-8, 4e-8, 2e-7]], degree=8),
        flux,
        production=lambda u, grad, x, t: [0, 0, charge * (u[0] - u[1])],
        species=("p", "n", "phi"),
        boundary={
            "x-": [sd.Neumann(0), sd.Neumann(0), sd.Dirichlet(wall)],
            "x+": sd.Dirichlet([bulk, bulk, 0]),
        },
    )
    run = {"alpha": [1, 1, sd.Algebraic()], "t_end": 0.01, "rtol": 1e-4, "max_steps": 100}
    found = sd.solve(law, [bulk, bulk, 0], **run, solver=solver)
    decay = np.exp(-law.grid.x[0] / np.sqrt(permittivity * thermal / 2 / charge / bulk))
    exact = 4 * thermal * np.arctanh(np.tanh(wall / 4 / thermal) * decay)
    np.testing.assert_allclose(found.final[2], exact, atol=1e-3 * wall)


def test_a_first_guess_for_a_species_that_is_zero():
    """With a = 0 at first, b is zero whatever the guess."""
    grid = sd.Grid([(0, 1)] * 2, (2, 3), degree=3)
    pair = sd.Species({"a": sd.Laplacian(grid), "b": sd.Laplacian(grid, lambda x: 1 + x[1])})
    exchange = sd.Reaction(lambda u, x, t: [1 - u[1], u[0] - u[1]])
    stepper = sd.Stepper(sd.GradedMesh(1, 8, 2), sd.FastL1([0.5, NONE]), pair, exchange)
    found = stepper.run([0, wave], save_at=[0, 1])
    assert not found.u[0].any()
    np.testing.assert_allclose(found.final, stepper.run([0, 0]).final, rtol=0, atol=1e-13)
