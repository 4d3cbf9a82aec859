"""Orders above 1, sums of kernels, high degrees, and the fractional integral."""

import math

import mpmath
import numpy as np
import pytest
import stability
from exact import invert, line, orders, point, power_derivative, random_times, relaxation, wave
from hypothesis import example, given
from hypothesis import strategies as st

import subdiff as sd

PI = np.pi


def string(dim=1, degree=12):
    return sd.Laplacian(sd.Grid([(0, 1)] * dim, 1, degree=degree))


def response(symbol, memory, rate, t):
    """Solve symbol(s) û - memory(s) = -rate û, on a contour that goes around the poles."""
    with mpmath.workdps(50):
        return float(mpmath.invertlaplace(lambda s: memory(s) / (symbol(s) + rate), t, degree=90))


def test_diffusion_wave():
    found = sd.solve(line(), wave, alpha=1.5, du0=0, t_end=1, space_rtol=1e-10)
    assert found.grid.interpolate(found.final, 0.5) == pytest.approx(-0.115274348442708, abs=1e-11)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("alpha", [1.01, 1.3, 1.9, 2])
def test_with_an_initial_velocity(alpha, dim):
    operator = string(dim)
    found = sd.solve(operator, wave, alpha=alpha, du0=lambda x: 3 * wave(x), t_end=2, rtol=1e-8)
    size = response(lambda s: s**alpha, lambda s: s ** (alpha - 2) * (s + 3), dim * PI**2, 2)
    np.testing.assert_allclose(found.final, size * wave(operator.grid.x), atol=2e-8)


@pytest.mark.parametrize(
    ("kernel", "upper", "lower"),
    [
        (sd.MultiTerm({2: 1, 1: 0.5}), lambda s: s**2, lambda s: s / 2),
        (sd.MultiTerm({1.7: 1, 1.2: 2, 0.4: 1}), lambda s: s**1.7 + 2 * s**1.2, lambda s: s**0.4),
        (sd.MultiTerm({1.5: 3}), lambda s: 3 * s**1.5, lambda s: 0),
        (
            sd.MultiTerm({2: 1, sd.Tempered(0.5, 2): 1}),
            lambda s: s**2,
            lambda s: s / (s + 2) ** 0.5,
        ),
        (
            sd.DistributedOrder(lambda order: 1, bounds=(0.5, 2)),
            lambda s: (s**2 - s) / mpmath.log(s),
            lambda s: (s - s**0.5) / mpmath.log(s),
        ),
    ],
)
def test_sums_of_orders(kernel, upper, lower):
    found = sd.solve(string(), wave, alpha=kernel, du0=wave, t_end=1.5, rtol=1e-8)

    def symbol(s):
        return upper(s) + lower(s)

    exact = response(symbol, lambda s: symbol(s) / s + upper(s) / s**2, PI**2, 1.5)
    assert found.final[6] == pytest.approx(exact, abs=2e-8)


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
@pytest.mark.parametrize("alpha", [1.3, 2])
def test_a_force_that_ends_unannounced(alpha, rtol):
    """The short steps at the jump hardly move u, but their error in u′ stays."""
    case = {"alpha": alpha, "du0": 0, "t_end": 2, "rtol": rtol}
    found = sd.solve(string(), 0, source=lambda x, t: PI**2 * wave(x) * (t < 0.77), **case)
    after, before = (
        response(lambda s: s**alpha, lambda s: s ** (alpha - 1), PI**2, t) for t in (1.23, 2)
    )
    assert found.final[6] == pytest.approx(after - before, abs=5 * rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_fifty_periods_keep_the_tolerance(rtol):
    found = sd.solve(string(), wave, alpha=2, du0=0, t_end=100, rtol=rtol, save_at=[99.5, 100])
    np.testing.assert_allclose(found.u[:, 6], [0, 1], atol=10 * rtol)


@pytest.mark.parametrize("alpha", [1.5, sd.MultiTerm({1.5: 1, 1.2: 1e-30})])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_order(alpha, degree):
    errors = []
    for steps in (16, 32):
        parts = sd.UniformMesh(1, steps), sd.Collocation(alpha, degree), point()
        found = sd.Stepper(*parts, source=lambda x, t: power_derivative(1.5, 7, t)).run(1, du0=2)
        errors.append(abs(found.final[0] - 4))
    assert orders(errors)[0] > degree + 0.1


@pytest.mark.parametrize("dim", [1, 2])
def test_each_species_its_own(dim):
    operator = sd.Species(dict.fromkeys("ab", string(dim, 10)))
    found = sd.solve(operator, [wave, wave], alpha=[1.6, 0.5], du0=[0, None], t_end=0.3)
    expected = [relaxation(alpha, dim * PI**2, 0.3) for alpha in (1.6, 0.5)]
    np.testing.assert_allclose(
        found.final.reshape(2, -1)[:, 5 if dim == 1 else 60], expected, atol=2e-6
    )


@pytest.mark.parametrize("alpha", [1.4, sd.MultiTerm({2: 1, 0.5: 1})])
def test_a_checkpoint(alpha, tmp_path):
    saved = [sd.Checkpoint(tmp_path / "wave.ckpt")]
    sd.solve(line(), wave, alpha=alpha, du0=wave, t_end=1, rtol=1e-8, observers=saved)
    whole = sd.solve(line(), wave, alpha=alpha, du0=wave, t_end=3, rtol=1e-8)
    longer = sd.Stepper(sd.AdaptiveMesh(3, 1e-8), sd.Collocation(alpha), line())
    np.testing.assert_allclose(longer.resume(saved[0].path).final, whole.final, atol=1e-8)
    with pytest.raises(sd.CheckpointError, match="scheme does not match"):
        other = sd.Collocation(sd.MultiTerm({2: 2, 0.5: 1}))
        sd.Stepper(longer.mesh, other, line()).resume(saved[0].path)


@pytest.mark.parametrize("degree", [2, 5, 16])
@pytest.mark.parametrize("alpha", [1.1, 1.9, 2, sd.MultiTerm({1.8: 1, 1.1: 1, 0.5: 1})])
@pytest.mark.sampled(0.35)
def test_waves_are_stable_however_stiff(alpha, degree):
    assert stability.largest_value(sd.Collocation(alpha, degree), 40, angles=(0,)) <= 1 + 1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.solve(line(), wave, alpha=1.5, t_end=1), "give du0"),
        (lambda: sd.solve(line(), wave, alpha=1.5, du0=np.ones(3), t_end=1), "du0 has shape"),
        (lambda: sd.FastL1(1.5), r"FastL1 serves orders in \(0, 1\] only"),
        (lambda: sd.Alikhanov(sd.MultiTerm({2: 1})), "Alikhanov serves orders"),
        (lambda: sd.Collocation([0.5, 1.5], 1), "Collocation of degree 1 serves orders"),
        (lambda: sd.Tempered(1.5, 1), r"alpha must lie in \(0, 1\]"),
        (lambda: sd.sum_of_exponentials(1.5, 1, 2), r"orders in \(0, 1\]"),
        (lambda: sd.MultiTerm({sd.Algebraic(): 1}), "at least one positive coefficient"),
        (lambda: sd.fractional_integral([0, 1], [1, 1], -0.5), r"order must lie in \[0, 10\]"),
        (lambda: sd.fractional_integral([0, 1], [1, 1, 1], 0.5), "values has shape"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sd.ArgumentError, match=message):
        make()


@pytest.mark.parametrize(
    ("scheme", "atol"),
    [(sd.FastL1, 1e-3), (sd.DirectL1, 1e-3), (sd.Alikhanov, 1e-4), (sd.Collocation, 1e-9)],
)
def test_kernels_add_in_every_scheme(scheme, atol):
    kernel = sd.MultiTerm(
        {1: 1, sd.Tempered(0.5, 0.5): 0.8, sd.MultiTerm({sd.Tempered(0.3, 4): 2}): 0.5}
    )
    found = sd.Stepper(sd.GradedMesh(2, 200, 3), scheme(kernel), point(), sd.Linear(-1)).run(1)
    exact = invert(lambda s: 1 / (s + 1 / (1 + 0.8 * (s + 0.5) ** -0.5 + (s + 4) ** -0.7)), 2)
    assert found.final[0] == pytest.approx(exact, abs=atol)


@pytest.mark.parametrize("powers", [False, True])
@given(alpha=st.floats(0.1, 1), degree=st.integers(8, 16), times=random_times(most=6))
@example(alpha=0.125, degree=10, times=np.array([0, 1, 1 + 0.1**0.5]))
def test_high_degrees_are_exact_for_their_polynomials(powers, alpha, degree, times):
    times = np.append(0, np.cumprod(1.3 + 100 * np.diff(times))) if powers else times
    times, power = times / times[-1], degree * (alpha if powers else 1)
    parts = sd.CustomMesh(times), sd.Collocation(alpha, degree, powers=powers), point()
    found = sd.Stepper(*parts, source=lambda x, t: power_derivative(alpha, power, t)).run(0)
    assert found.final[0] == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("rate", [1e-3, 3, 1e4])
@pytest.mark.parametrize("alpha", [0.2, 0.99])
def test_a_tempered_kernel_at_degree_16(alpha, rate):
    parts = sd.GradedMesh(1, 16, 12), sd.Collocation(sd.Tempered(alpha, rate), 16), point()
    found = sd.Stepper(*parts, source=1).run(0)
    assert found.final[0] == pytest.approx(
        invert(lambda s: (s + rate) ** (1 - alpha) / s**2, 1), rel=1e-9
    )


@pytest.mark.parametrize("degree", [9, 16])
@pytest.mark.parametrize("alpha", [0.6, [0.6, 0.9]])
@pytest.mark.parametrize(
    "operator",
    [
        line(),
        sd.Laplacian(sd.Grid([(0, 1)] * 2, 6)),
        sd.Laplacian(sd.Grid([(0, 1)] * 2, 6), lambda x: 1 + x[0] * x[1]),
    ],
)
@pytest.mark.sampled(0.35)
def test_high_degrees_in_space(operator, alpha, degree):
    pair, exchange = (
        sd.Species({"a": operator, "b": operator}),
        sd.Reaction(lambda u, x, t: [-u[0] * u[1], u[0]]),
    )
    high, usual = (
        sd.Stepper(
            sd.AdaptiveMesh(1, 1e-9), sd.Collocation(alpha, p, powers=True), pair, exchange
        ).run([wave, wave])
        for p in (degree, 7)
    )
    np.testing.assert_allclose(high.final, usual.final, atol=1e-10)
    assert high.stats.steps < usual.stats.steps


@given(order=st.floats(0, 3), times=random_times())
def test_the_integral_of_a_broken_line(order, times):
    values = np.random.default_rng(0).normal(size=(len(times), 2))
    with mpmath.workdps(40):
        t, a = [mpmath.mpf(s) for s in times], mpmath.mpf(order)
        exact = values[0, 1] * t[-1] ** a / mpmath.gamma(1 + a) + sum(
            (values[k + 1, 1] - values[k, 1])
            / (t[k + 1] - t[k])
            * ((t[-1] - t[k]) ** (a + 1) - (t[-1] - t[k + 1]) ** (a + 1))
            for k in range(len(t) - 1)
        ) / mpmath.gamma(2 + a)
    found = sd.fractional_integral(times + 0, values, order)
    assert found[-1, 1] == pytest.approx(float(exact), abs=1e-11 * (1 + times[-1] ** order))


def test_mobile_and_immobile_mass_add_up():
    times = np.append(0, np.geomspace(1e-9, 50, 4000))
    vessel, kernel = line(boundary=sd.Neumann(0)), sd.MultiTerm({1: 1, 0.6: 0.7})
    found = sd.solve(vessel, 0, alpha=kernel, t_end=50, source=1, observers=[sd.Integral(at=times)])
    mobile = found.series["integral"]
    immobile = 0.7 * sd.fractional_integral(mobile.t, mobile.values, 0.4)
    np.testing.assert_allclose(mobile.values + immobile, times, rtol=1e-5, atol=1e-9)
    assert immobile[-1] > mobile.values[-1] > math.sqrt(50)


@pytest.mark.parametrize("low", [0.3, 0.1])
def test_a_wave_survives_the_tiny_steps_of_a_low_order(low):
    string = sd.Laplacian(sd.Grid([(0, 1)], cells=2, degree=10))
    both = sd.Species({"wave": string, "slow": string})
    found = sd.solve(both, [wave, wave], du0=0, alpha=[2, low], t_end=2)
    np.testing.assert_allclose(found.final[:, 10], [1, relaxation(low, PI**2, 2)], rtol=1e-6)


def test_the_highest_degree_does_not_stall_on_its_own_noise():
    operator = sd.Laplacian(sd.Grid([(0, 1)], cells=4, degree=10))
    mesh = sd.AdaptiveMesh(2, 1e-10, max_steps=100)
    found = sd.Stepper(mesh, sd.Collocation(0.5, 16), operator).run(wave)
    assert found.final[20] == pytest.approx(relaxation(0.5, PI**2, 2), rel=1e-10)


def test_two_orders_above_one_with_a_plain_solver_on_fixed_steps():
    pair = sd.Species({"a": string(), "b": string()})
    parts = sd.GradedMesh(1, 40, 2), sd.Collocation([2, 1.5], 3), pair
    final = sd.Stepper(*parts, solver=sd.SparseLU()).run([wave, wave], du0=0).final
    np.testing.assert_allclose(final[:, 6], [-1, -0.115274348442708], atol=1e-3)
    np.testing.assert_allclose(final, sd.Stepper(*parts).run([wave, wave], du0=0).final, atol=1e-9)
