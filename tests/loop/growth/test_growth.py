"""Growth amplifies errors: invasions must come out right, and the rest with a warning."""

import re
from functools import cache

import numpy as np
import pytest
from exact import line, point, relaxation
from scipy.integrate import solve_ivp

import subdiff as sd

CLOSED = sd.Neumann(0)


def strip(length, dim=2, **options):
    cells = (length, 4, 2)[:dim]
    return sd.Laplacian(sd.Grid([(0, n) for n in cells], cells), boundary=CLOSED, **options)


def colony(x):
    return 1.0 * (x[0] < 5)


def ordinary(rate, u0, t_end):
    """The solution at α = 1 by an explicit method, which is accurate node by node."""
    found = solve_ivp(rate, (0, t_end), np.ravel(u0), "DOP853", rtol=3e-14, atol=1e-70)
    return found.y[:, -1].reshape(np.shape(u0))


def test_the_tail_of_a_front():
    final = sd.solve(strip(150), colony, alpha=0.8, t_end=55, nonlinearity=sd.Fisher()).final
    assert final[-1, 0] == pytest.approx(1.109e-7, rel=1e-3)


def test_the_tail_at_order_one():
    operator = strip(150, 1)
    matrix = operator.matrix()
    exact = ordinary(lambda t, u: matrix @ u + u * (1 - u), colony(operator.grid.x), 50)
    final = sd.solve(strip(150), colony, alpha=1, t_end=50, nonlinearity=sd.Fisher()).final
    assert exact[-1] == pytest.approx(2.6e-21, rel=0.01)
    np.testing.assert_allclose(final[:, 2], exact, rtol=1e-3)
    np.testing.assert_allclose(final[:, 2], exact, rtol=0, atol=1e-6)


def invade(scheme, operator, solver=None):
    steps = 60 if scheme is sd.Collocation else 300
    parts = sd.GradedMesh(40, steps, 1.5), scheme(0.8), operator, sd.Fisher()
    return sd.Stepper(*parts, solver=solver).run(colony).final


@cache
def on_a_line(scheme):
    return invade(scheme, strip(130, 1))


@pytest.mark.parametrize(
    ("scheme", "dim", "solver"),
    [
        *((kind, 2, None) for kind in (sd.FastL1, sd.DirectL1, sd.Alikhanov, sd.Collocation)),
        (sd.FastL1, 3, None),
        *((sd.FastL1, 2, kind()) for kind in (sd.ReusedLU, sd.Multigrid, sd.KrylovSolver)),
    ],
)
@pytest.mark.sampled(0.5)
def test_every_scheme_and_solver_gives_the_front_of_a_line(scheme, dim, solver):
    final = invade(scheme, strip(130, dim), solver)
    assert on_a_line(scheme)[-1] < 1e-8
    np.testing.assert_allclose(final.reshape(131, -1)[:, 3], on_a_line(scheme), rtol=1e-4)


def test_a_disc_does_not_blow_up():
    def run(operator):
        def disc(x):
            return 1.0 * ((x[0] - 75) ** 2 + (x[1] - 75) ** 2 < 25)

        return sd.solve(operator, disc, alpha=0.8, t_end=36, nonlinearity=sd.Fisher(), rtol=1e-4)

    final = run(sd.Laplacian(sd.Grid([(0, 150)] * 2, 75), boundary=CLOSED)).final
    assert 0 < final[0, 0] < 1e-6 < 0.9 < final.max() < 1
    np.testing.assert_allclose(final, final[::-1].T, rtol=1e-5)


def test_growth_that_is_switched_on_later_in_physical_units():
    def rate(t):
        return 1e-5 * (t > 1e6)

    grid = sd.Grid([(0, 1e4), (0, 400)], (100, 4))
    growth = sd.Reaction(
        lambda u, x, t: rate(t) * u * (1 - u / 1e6), lambda u, x, t: rate(t) * (1 - u / 5e5)
    )
    u0, matrix = 1e6 * (grid.x[0] < 500), 1e-5 * strip(100, 1).matrix()
    exact = ordinary(lambda t, u: matrix @ u, u0.ravel(), 1e6)
    exact = ordinary(lambda t, u: matrix @ u + 1e-5 * u * (1 - u / 1e6), exact, 3e6)
    operator = sd.Laplacian(grid, 0.1, CLOSED)
    solution = sd.solve(operator, u0, alpha=1, t_end=4e6, nonlinearity=growth, breakpoints=[1e6])
    np.testing.assert_allclose(solution.final[:, 0], exact, rtol=1e-3)


@pytest.mark.study
def test_a_predator_follows_its_prey():
    chase = sd.Reaction(
        lambda u, x, t: [u[0] * (1 - u[0] - u[1]), u[1] * (2 * u[0] - 1)],
        lambda u, x, t: [[1 - 2 * u[0] - u[1], -u[0]], [2 * u[1], 2 * u[0] - 1]],
    )
    matrix, u0 = strip(100, 1).matrix(), colony(strip(100, 1).grid.x)

    def rate(t, flat):
        u = flat.reshape(2, -1)
        return np.ravel((matrix @ u.T).T * [[1], [0.5]] + chase.value(u, (), t))

    operator = sd.Species({"prey": strip(100), "predator": strip(100, diffusivity=0.5)})
    final = sd.solve(operator, [colony] * 2, alpha=1, t_end=40, nonlinearity=chase, rtol=1e-4).final
    np.testing.assert_allclose(final[:, :, 1], ordinary(rate, [u0, u0], 40), 0.01, 1e-30)


def test_a_far_patch_is_colonised_while_the_rest_stands_still():
    def habitat(x):
        return np.where(abs(x[0] - 30) < 20, -1, 0.5)

    operator = strip(60, 1)
    matrix, x = operator.matrix(), operator.grid.x
    growth = sd.Reaction(lambda u, x, t: u * (habitat(x) - u), lambda u, x, t: habitat(x) - 2 * u)
    exact = ordinary(lambda t, u: matrix @ u + growth.value(u, x, t), colony(x), 100)
    assert 1e-3 < exact[-1] < 0.49
    final = sd.solve(strip(60), colony, alpha=1, t_end=100, nonlinearity=growth).final
    np.testing.assert_allclose(final[:, 0], exact, rtol=0, atol=1e-6)


def test_a_saved_run_can_be_taken_far_past_its_end(tmp_path):
    def stepper(steps, dim, *observers):
        parts = sd.UniformMesh(steps / 5, steps), sd.FastL1(0.8), strip(170, dim), sd.Fisher()
        return sd.Stepper(*parts, observers=observers)

    stepper(10, 2, sd.Checkpoint(tmp_path / "a")).run(colony)
    final = stepper(250, 2).resume(tmp_path / "a").final
    np.testing.assert_allclose(final[:, 0], stepper(250, 1).run(colony).final, rtol=1e-4)


PAIR = sd.Species({"u": point(), "v": point()})
CYCLE = sd.Reaction(
    lambda u, x, t: [u[0] * (1 - u[1]), u[1] * (u[0] - 1)],
    lambda u, x, t: [[1 - u[1], -u[0]], [u[1], u[0] - 1]],
)


def test_a_comeback_from_almost_nothing_is_warned_of_and_the_remedy_works():
    with pytest.warns(sd.AccuracyWarning, match=r"estimated at .* times the tolerance.*atol=0"):
        sd.solve(PAIR, [30, 1], alpha=1, t_end=40, nonlinearity=CYCLE)
    logs = ordinary(lambda t, y: [1 - np.exp(y[1]), np.exp(y[0]) - 1], [np.log(30), 1e-30], 40)
    final = sd.solve(PAIR, [30, 1], alpha=1, t_end=40, nonlinearity=CYCLE, atol=0).final
    np.testing.assert_allclose(final[:, 0], np.exp(logs), rtol=1e-5)


LORENZ = sd.Reaction(
    lambda u, x, t: [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]],
    lambda u, x, t: [[-10, 10, 0], [28 - u[2], -1, -u[0]], [u[1], u[0], -8 / 3]],
)


def chaos(*observers, t_end=19):
    operator = sd.Species(dict.fromkeys("abc", point()))
    parts = sd.AdaptiveMesh(t_end), sd.Collocation(1), operator, LORENZ
    return sd.Stepper(*parts, observers=observers, newton_tol=1e-8)


def estimate(caught):
    return float(re.search(r"estimated at (\S+),", str(caught[0].message))[1])


def test_the_estimate_is_the_error():
    exact = ordinary(lambda t, u: LORENZ.value(u, (), t), [1.0, 1, 20], 19)
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified") as caught:
        errors = np.abs(chaos().run([1, 1, 20]).final[:, 0] - exact)
    assert estimate(caught) == pytest.approx(errors[np.argmax(errors / np.abs(exact))], rel=0.3)


def test_the_estimate_survives_a_restart(tmp_path):
    chaos(sd.Checkpoint(tmp_path / "a"), t_end=3).run([1, 1, 20])
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified") as caught:
        final = chaos().resume(tmp_path / "a").final[:, 0]
    errors = np.abs(final - ordinary(lambda t, u: LORENZ.value(u, (), t), [1.0, 1, 20], 19))
    assert errors.min() / 2 < estimate(caught) < 2 * errors.max()


@pytest.mark.parametrize("scheme", [sd.Collocation, sd.Alikhanov, sd.FastL1])
def test_a_dip_below_the_tolerance_is_warned_of_with_any_scheme(scheme):
    dip = sd.Reaction(lambda u, x, t: (t - 10) * u, lambda u, x, t: t - 10)  # u(20) = u(0)
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified"):
        sd.Stepper(sd.AdaptiveMesh(20, 3e-2), scheme(1), point(), dip).run(1)


def test_rounding_at_an_unstable_state_other_than_zero_is_warned_of():
    retreat = sd.Reaction(lambda u, x, t: -u * (1 - u), lambda u, x, t: 2 * u - 1)
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified"):
        sd.solve(strip(150), lambda x: 1 - colony(x), alpha=1, t_end=55, nonlinearity=retreat)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_growth_that_does_no_harm_gets_no_warning(rtol):
    final = sd.solve(point(), 1, alpha=0.5, t_end=20, nonlinearity=sd.Linear(1), rtol=rtol).final
    assert final[0] == pytest.approx(2 * np.exp(20) - relaxation(0.5, 1, 20), rel=10 * rtol)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 65)
    operator = line(64, 6, diffusivity=0.01, boundary=CLOSED)
    phases = sd.solve(operator, noise, alpha=0.7, t_end=40, nonlinearity=sd.AllenCahn(), rtol=rtol)
    assert phases.final.min() < -0.8 < 0.8 < phases.final.max()
