"""What users of SciPy's solve_ivp expect of the arguments and the result."""

import numpy as np
import pytest
from scipy import integrate

import subdiff as sd


def decay(t, y):
    return -y


def test_the_result_is_a_mapping():
    found = sd.solve_ivp(decay, (1, 2.1), [1], alpha=1, dense_output=True)
    assert set(found) >= set(integrate.solve_ivp(decay, (1, 2), [1]))
    assert found["y"] is dict(found)["y"] is found.y and found.get("x") is None
    assert (found.sol.t_min, found.sol.t_max) == (1, 2.1)
    assert found in {found}


@pytest.mark.parametrize("y0", [[1.0, 2.0], [1j, 2]])
def test_an_empty_span(y0):
    options = {"dense_output": True, "events": lambda t, y: t - 5}
    ours = sd.solve_ivp(decay, (3, 3), y0, alpha=0.5, **options)
    theirs = integrate.solve_ivp(decay, (3, 3), y0, **options)
    for key in "t", "y", "t_events", "status":
        np.testing.assert_array_equal(ours[key], theirs[key])
    np.testing.assert_array_equal(ours.sol(3), y0)
    assert sd.solve_ivp(decay, (3, 3), y0, alpha=1, t_eval=[3]).y.shape == (2, 1)
    with pytest.raises(sd.ArgumentError, match="alpha must lie"):
        sd.solve_ivp(decay, (3, 3), y0, alpha=3)


def test_times_in_any_order():
    times = np.array([3, 1, 2, 3, 1.5, 1, 2])
    found = sd.solve_ivp(decay, (1, 3), [1], alpha=1, t_eval=times)
    np.testing.assert_array_equal(found.t, times)
    np.testing.assert_allclose(found.y[0], np.exp(1 - times), rtol=1e-6)

    def stop(t, y):
        return t - 2.5

    stop.terminal = True
    found = sd.solve_ivp(decay, (1, 3), [1], alpha=1, t_eval=times, events=stop)
    np.testing.assert_array_equal(found.t, [1, 2, 1.5, 1, 2])
    np.testing.assert_allclose(found.y[0], np.exp(1 - found.t), rtol=1e-6)
