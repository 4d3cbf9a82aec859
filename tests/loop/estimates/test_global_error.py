"""Growth that does no harm gets no warning, and a warning gives a remedy that applies."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import subdiff as sd

RING = sd.Grid([(0, 1)], 12, periodic=True, degree=12)
PAIR = sd.Species({"a": sd.Laplacian(RING, 5e-4), "b": sd.Laplacian(RING, 1e-2)})
TURING = sd.Reaction(lambda u, x, t: [0.1 - u[0] + u[0] ** 2 * u[1], 0.9 - u[0] ** 2 * u[1]])


@pytest.mark.parametrize(("seed", "rtol"), [(4e-5, 1e-4), (1e-3, 1e-3), (1e-3, 1e-5)])
def test_a_pattern_from_a_small_seed(seed, rtol):
    u0 = np.array([[1], [0.9]]) + [[seed], [0]] * np.exp(
        8 * np.cos(2 * np.pi * RING.x[0] - 2.35) - 8
    )
    matrix = PAIR.matrix().toarray()

    def rate(t, u):
        return matrix @ u + np.ravel(TURING.value(u.reshape(2, -1), (), t))

    exact = solve_ivp(rate, (0, 40), u0.ravel(), "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    final = sd.solve(PAIR, u0, alpha=1, t_end=40, nonlinearity=TURING, rtol=rtol).final
    np.testing.assert_allclose(final.ravel(), exact, atol=20 * rtol)


def advice(fun, y0, t_end, **options):
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified") as caught:
        sd.solve_ivp(fun, (0, t_end), y0, alpha=1, **options)
    return str(caught[0].message).partition("tolerance")[2]


def test_the_remedy_for_amplified_errors_is_one_that_can_work():
    def saddle(t, y):  # y = 2 + sin t, from which all others run away
        return y - 2 - np.sin(t) + np.cos(t)

    def lorenz(t, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    assert advice(lorenz, [1, 1, 20], 25, rtol=1e-4).endswith("that factor.")
    assert "Divide atol" in advice(lorenz, [1, 1, 20], 25, rtol=0, atol=1e-4)
    assert "No rtol" in advice(saddle, [2], 28, rtol=1e-12)
    assert "atol=0" in advice(lambda t, y: (t - 10) * y, [1], 20)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_make_no_decay_look_like_growth(unit):
    def solves(unit):
        rates = [[-2, 1 / unit], [unit, -2]]
        exchange = sd.Reaction(lambda u, x, t: np.dot(rates, u), lambda u, x, t: rates)
        found = sd.solve(PAIR, [1, 2 * unit], alpha=1, t_end=3, nonlinearity=exchange)
        return found.stats.linear_solves

    assert solves(unit) <= 1.1 * solves(1)  # watching the global error would add a third


def test_an_error_is_not_measured_against_a_value_that_happens_to_be_zero():
    def spiral(t, y):
        return [0.3 * y[0] + y[1], 0.3 * y[1] - y[0]]

    found = sd.solve_ivp(spiral, (0, 8 * np.pi), [0, 1], alpha=1, rtol=1e-3)
    np.testing.assert_allclose(found.y[:, -1] / np.exp(2.4 * np.pi), [0, 1], atol=1e-3)


def test_amplified_rounding_is_warned_of():
    with pytest.warns(sd.AccuracyWarning, match="growth has amplified"):
        found = sd.solve_ivp(
            lambda t, y: y - 2 - np.sin(t) + np.cos(t), (0, 21), [2], alpha=1, rtol=1e-8
        )
    assert abs(found.y[0, -1] - 2 - np.sin(21)) < 1e-3
