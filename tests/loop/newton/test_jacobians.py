"""A Jacobian is blamed only if it was given, is wrong, and matters; in any units."""

import contextlib

import numpy as np
import pytest
from exact import point
from scipy import sparse
from scipy.linalg import expm

import subdiff as sd

UNITS = [(1, 1, 1), (1e15, 1e-15, 1), (1e-15, 1e15, 1e3)]


def robertson(t, y):
    fast, back = 3e7 * y[1] ** 2, 1e4 * y[1] * y[2] - 0.04 * y[0]
    return np.array([back, -back - fast, fast])


def its_jacobian(t, y):
    back, fast = np.array([-0.04, 1e4 * y[2], 1e4 * y[1]]), np.array([0, 6e7 * y[1], 0])
    return np.array([back, -back - fast, fast])


@pytest.mark.parametrize("given", [False, True])
def test_robertsons_problem_blames_nobody(given, caplog):
    jac = its_jacobian if given else None
    found = sd.solve_ivp(robertson, (0, 1e5), [1, 0, 0], alpha=1, jac=jac)
    assert found.y[0, -1] == pytest.approx(0.017865921, rel=1e-6)
    assert not caplog.text


def test_our_own_differences_are_mended_in_silence(caplog):
    def uptake(t, y):  # it turns within the step of a difference at y[0] = 0
        return [1e-14 - 1e-8 * np.tanh(y[0] / 1e-12), -y[1].astype("f4")]

    with contextlib.suppress(sd.StepError):
        sd.solve_ivp(uptake, (0, 30), [0, 1], alpha=1, rtol=1e-3, max_steps=50)
    assert not caplog.text


RATES = np.array([[-1e4, 1e4, 0], [1, -2, 0], [0, 0, -0.5]])


def chain(units, error):
    """Return the last values in the units of `RATES`, and the calls of fun."""
    units = np.array(units, float)
    matrix, jac = (m * units[:, None] / units for m in (RATES, RATES + error))
    found = sd.solve_ivp(lambda t, y: matrix @ y, (0, 3), units * [2, 1, 1], alpha=1, jac=jac)
    np.testing.assert_allclose(found.y[:, -1] / units, expm(3 * RATES) @ [2, 1, 1], rtol=1e-5)
    return found.nfev


def entry(i, j, size):
    error = np.zeros((3, 3))
    error[i, j] = size
    return error


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("error", [entry(2, 0, 2e-19), entry(2, 1, 1e-6), entry(0, 0, 3.0)])
def test_an_error_that_cannot_matter_is_let_pass(units, error, caplog):
    assert chain(units, error) < 2 * chain(units, 0.0)
    assert not caplog.text


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("error", [entry(2, 2, -1e8), entry(2, 0, 1e6), entry(0, 0, 1e4)])
def test_one_that_matters_is_found_in_any_units(units, error, caplog):
    chain(units, error)
    assert caplog.text.count("Jacobian") == 1


@pytest.mark.parametrize(
    ("f", "df", "u0"),
    [
        (lambda u: 1e4 * (1 - np.exp(u)), lambda u: -1e4 * np.exp(u), 1.0),
        (lambda u: 1e4 * (300 - (300 + u)), lambda u: -1e4, 1.0),
        (lambda u: -1e4 * (u - 1).astype("f4"), lambda u: -1e4, 2.0),
        (lambda u: 1e4 * (1 - u.astype("f4")), lambda u: -1e4, 2.0),
    ],
)
def test_rounding_inside_f_is_not_held_against_its_derivative(f, df, u0, caplog):
    reaction = sd.Reaction(lambda u, x, t: f(u), lambda u, x, t: df(u))
    sd.solve(point(), u0, alpha=1, t_end=1, nonlinearity=reaction, rtol=1e-3)
    assert not caplog.text
    sd.check_derivative(reaction, [u0 - 1 + 1e-12])


def test_a_species_that_is_zero_may_have_any_size():
    def term(slope):
        return sd.Reaction(lambda u, x, t: np.tanh(1e20 * u), lambda u, x, t: slope)

    sd.check_derivative(term(1e20), np.zeros(3))
    with pytest.raises(sd.ArgumentError, match="correct one of the two"):
        sd.check_derivative(term(3e20), np.zeros(3))


def many(units, error):
    units = np.resize(np.array(units, float), 99)
    rates = np.resize([1.0, 0, 2], 99)

    def jac(t, y):
        return sparse.diags_array(-2 * rates * y / units) + sparse.diags_array(error)

    options = {"alpha": 1, "jac": jac, "max_steps": 30}
    found = sd.solve_ivp(lambda t, y: -rates * y**2 / units, (0, 1), units, **options)
    np.testing.assert_allclose(found.y[:, -1] / units, 1 / (1 + rates), rtol=1e-5)


@pytest.mark.parametrize("units", UNITS)
def test_a_sparse_jacobian_is_judged_in_any_units(units):
    many(units, np.resize([2e-19, 0, 0], 99))
    with (
        pytest.warns(sd.AccuracyWarning, match="row 4 of jac"),
        contextlib.suppress(sd.StepError, AssertionError),
    ):
        many(units, -1e9 * np.eye(99)[4])
