import mpmath as mp
import numpy as np
import pytest
from exact import orders, point, power_derivative, random_times, relaxation
from hypothesis import given
from hypothesis import strategies as st

import subdiff as sd

BOTH = pytest.mark.parametrize("scheme", [sd.DirectL1, sd.FastL1])


@BOTH
def test_a_known_derivative(scheme):
    t = np.linspace(0, 0.6, 50)
    assert scheme(0.9).differentiate(t, t)[-1] == pytest.approx(0.9987906107845398, rel=1e-12)
    assert scheme(0.9).differentiate(t + 3, t)[-1] == pytest.approx(0.9987906107845398, rel=1e-12)


@BOTH
@given(st.floats(0.01, 1), random_times(8))
def test_straight_lines_are_exact(scheme, alpha, t):
    expected = power_derivative(alpha, 1, t)[:, None] * [1, -2]
    np.testing.assert_allclose(
        scheme(alpha).differentiate(t, t[:, None] * [1, -2]), expected, rtol=2e-12
    )


@given(st.floats(0.01, 1), random_times(10, 80), st.integers(0, 99))
def test_fast_agrees_with_direct(alpha, t, seed):
    u = np.random.default_rng(seed).uniform(size=len(t)).cumsum()
    fast, direct = (scheme(alpha).differentiate(t, u) for scheme in (sd.FastL1, sd.DirectL1))
    np.testing.assert_allclose(fast, direct, rtol=1e-12)


@BOTH
def test_weights_do_not_cancel_on_a_strongly_graded_mesh(scheme):
    t = sd.GradedMesh(1, 64, 9).times
    with mp.workdps(60):
        first, power = mp.mpf(t[1]), 1 - mp.mpf(0.2)
        exact = (1 - (1 - first) ** power) / first / mp.gamma(1 + power)
    assert scheme(0.2).differentiate(t, t > 0)[-1] == pytest.approx(float(exact), rel=1e-12)


def test_one_order_per_column():
    t = np.linspace(0, 2, 30)
    found = sd.FastL1([0.3, 1]).differentiate(t, np.stack([t, 2 * t], axis=1))
    np.testing.assert_allclose(found, np.stack([power_derivative(0.3, 1, t), 2 + 0 * t], axis=1))


@pytest.mark.parametrize(("alpha", "grading"), [(0.5, 1), (0.5, 2), (0.5, 4), (0.8, 2.5)])
def test_the_predicted_order_on_a_singular_solution(alpha, grading):
    errors = []
    for steps in (1000, 2000):
        mesh = sd.GradedMesh(1, steps, grading)
        u = sd.Stepper(mesh, sd.FastL1(alpha), point(), sd.Linear(-1)).run(1, mesh.times[1:]).u
        errors.append(np.abs(u[:, 0] - relaxation(alpha, 1, mesh.times[1:])).max())
    assert orders(errors)[0] == pytest.approx(sd.analysis.predicted_order(alpha, grading), abs=0.06)


@pytest.mark.parametrize("jitter", [0, 1e-12, 1e-9])
def test_equal_and_nearly_equal_steps(jitter):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 7, 1500) + 7 / 1500 * jitter * rng.uniform(size=1500)
    u = rng.uniform(size=1500).cumsum()
    fast, direct = (scheme(0.7).differentiate(t, u) for scheme in (sd.FastL1, sd.DirectL1))
    np.testing.assert_allclose(fast, direct, rtol=1e-12)
