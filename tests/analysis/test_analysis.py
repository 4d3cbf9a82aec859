"""The lemmas of Liao, Yan and Zhang, on random meshes."""

import math

import mpmath as mp
import numpy as np
import pytest
from exact import fisher, point, power_derivative, random_times, relaxation, wave
from hypothesis import given
from hypothesis import strategies as st

import subdiff as sd
from subdiff import analysis

ALPHAS = st.floats(0.05, 0.95)


def omega(order, t):
    return t ** (order - 1) / math.gamma(order)


@given(ALPHAS, random_times())
def test_lemma_2_1_the_l1_kernels_interlace_with_omega(alpha, t):
    a, w = analysis.l1_kernels(alpha, t)[-1], omega(1 - alpha, t[-1] - t[:-1])
    assert np.all(a[1:] > w[1:])
    assert np.all(w[1:] > a[:-1])
    assert np.all(np.diff(a) > np.diff(w) / 2)


@given(ALPHAS, random_times(), st.sampled_from([1e-4, 1e-12]))
def test_the_fast_kernels_meet_ass1_and_ass2(alpha, t, tol):
    kernels = analysis.fast_l1_kernels(alpha, t, tol)
    assert analysis.check_assumptions(kernels, alpha, t).hold(pi_a=1 + 2 * tol)
    np.testing.assert_allclose(
        kernels @ np.diff(t**2), sd.FastL1(alpha, tol).differentiate(t, t**2)[1:], rtol=tol
    )


@given(ALPHAS, random_times())
def test_the_complementary_kernels(alpha, t):
    kernels = analysis.fast_l1_kernels(alpha, t)
    p = analysis.complementary_kernels(kernels)
    np.testing.assert_allclose(p @ kernels, np.tri(len(p)), atol=1e-12)
    assert p.min() >= 0
    assert np.all(p.sum(axis=1) <= (1 + 1e-11) * omega(1 + alpha, t[1:]))


@given(ALPHAS, random_times(), st.floats(0.1, 0.9) | st.floats(1.1, 1.9))
def test_lemma_3_1_the_local_consistency_error(alpha, t, sigma):
    a = analysis.l1_kernels(alpha, t)[-1]
    # G = 2 ∫ (s - t_(k-1)) |v''| ds, for v = t^σ
    g = 2 * np.abs(np.diff(t) * sigma * t[1:] ** (sigma - 1) - np.diff(t**sigma))
    error = abs(power_derivative(alpha, sigma, t[-1]) - a @ np.diff(t**sigma))
    assert error <= a[-1] * g[-1] + np.diff(a) @ g[:-1]


@given(ALPHAS, random_times(1), st.floats(0, 1), st.integers(0, 99))
def test_the_gronwall_bound_holds_for_the_worst_sequence(alpha, t, share, seed):
    kernels = analysis.fast_l1_kernels(alpha, t)
    rho = max(1, analysis.check_assumptions(kernels, alpha, t).rho)
    total = 0.99 / (2 * rho * math.gamma(2 - alpha) * np.diff(t).max() ** alpha)
    now, before = share * total, (1 - share) * total
    xi1, xi2 = np.random.default_rng(seed).uniform(size=(2, len(kernels)))
    v = [1.0]
    for n, row in enumerate(kernels):
        v.append(
            (row[n] * v[-1] - row[:n] @ np.diff(v) + before * v[-1] + xi1[n] + xi2[n])
            / (row[n] - now)
        )
    bound = analysis.gronwall_bound(
        kernels, alpha, t, v0=1, lambda0=now, lambda1=before, xi1=xi1, xi2=xi2
    )
    assert np.all(v[1:] <= bound)


def test_the_value_of_the_gronwall_bound():
    t = np.linspace(0, 1, 101)
    kernels = analysis.l1_kernels(0.5, t)
    bound = analysis.gronwall_bound(kernels, 0.5, t, v0=3, lambda0=1, xi2=2)
    assert bound[-1] == pytest.approx(
        2 * float(mp.exp(4) * mp.erfc(-2)) * (3 + 2 / math.gamma(1.5))
    )
    with pytest.raises(sd.ArgumentError, match="holds only for steps up to"):
        analysis.gronwall_bound(kernels, 0.5, t, v0=1, lambda0=100)


def test_the_constants_of_a_graded_mesh():
    t = sd.GradedMesh(1, 50, 3).times
    kernels = analysis.l1_kernels(0.5, t)
    found = analysis.check_assumptions(kernels, 0.5, t, grading=3)
    assert found.c_gamma == pytest.approx(8)
    assert found.hold(rho=1, c_gamma=8.01)
    assert analysis.check_assumptions(kernels / 2, 0.5, t).pi_a == pytest.approx(2)
    kernels[30, 4] *= 2
    assert not analysis.check_assumptions(kernels, 0.5, t).monotone


def test_the_condition_on_epsilon():
    assert analysis.check_epsilon(0.4, sd.GradedMesh(1, 800, 5).times).holds
    assert not analysis.check_epsilon(0.4, sd.GradedMesh(1, 800, 5).times, tol=1e-3).holds


def test_orders_and_gradings():
    assert analysis.optimal_grading(0.4) == pytest.approx(4)
    assert analysis.optimal_grading(0.4, 1.8) == 1
    assert analysis.predicted_order(0.4, 1.5, 0.8) == pytest.approx(1.2)
    assert analysis.predicted_order(0.4, 5) == pytest.approx(1.6)


def test_convergence_studies():
    def decay(steps):
        return sd.Stepper(sd.GradedMesh(1, steps, 6), sd.Alikhanov(0.5), point(), sd.Linear(-1))

    study = analysis.convergence_study(
        decay, 1, [400, 800, 1200], lambda x, t: relaxation(0.5, 1, t) if t else 1
    )
    np.testing.assert_allclose(study.orders, 2, atol=0.1)
    assert len(str(study).splitlines()) == 4
    blind = analysis.convergence_study(lambda n: fisher(sd.GradedMesh(1, n, 3)), wave, [100, 200])
    np.testing.assert_allclose(blind.orders, 1.5, atol=0.1)
