import math

import mpmath as mp
import numpy as np
import pytest
from exact import invert, line, orders, point, power_derivative, random_times
from hypothesis import given
from hypothesis import strategies as st

import subdiff as sd


def errors(caputo, symbol, grading, steps):
    """The largest error of D u = -u over the time levels."""
    found = []
    for n in steps:
        mesh = sd.GradedMesh(1, n, grading)
        u = sd.Stepper(mesh, caputo, point(), sd.Linear(-1)).run(1, mesh.times[1:]).u[:, 0]
        found.append(
            np.abs(u - invert(lambda s: symbol(s) / s / (symbol(s) + 1), mesh.times[1:])).max()
        )
    return found


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.8, 1.0])
def test_alikhanov_is_of_order_two(alpha):
    found = errors(sd.Alikhanov(alpha), lambda s: s**alpha, 2 / alpha, (200, 400))
    assert orders(found)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("degree", range(1, 8))
@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_the_order_of_collocation(alpha, degree):
    order, steps = degree + 1 - alpha, (64, 128) if degree < 6 else (32, 64)
    found = errors(sd.Collocation(alpha, degree), lambda s: s**alpha, (degree + 1) / alpha, steps)
    assert orders(found)[0] > order - 0.2


KERNELS = [
    (sd.MultiTerm({0.7: 1, 0.3: 2}), lambda s: s**0.7 + 2 * s**0.3, 0.7),
    (sd.MultiTerm({1: 1, 0.5: 2}), lambda s: s + 2 * s**0.5, 1),
    (sd.Tempered(0.5, 3), lambda s: s / (s + 3) ** 0.5, 0.5),
    (sd.DistributedOrder(lambda a: 1), lambda s: (s - 1) / np.log(s), 1),
    (sd.DistributedOrder(lambda a: 0.31 < a < 0.6), lambda s: (s**0.6 - s**0.31) / np.log(s), 0.6),
]


@pytest.mark.parametrize(("kernel", "symbol", "top"), KERNELS)
@pytest.mark.sampled(0.3)
def test_every_scheme_keeps_its_order_with_every_kernel(kernel, symbol, top):
    for caputo, order in [
        (sd.DirectL1(kernel), 2 - top),
        (sd.FastL1(kernel), 2 - top),
        (sd.Alikhanov(kernel), 2),
        (sd.Collocation(kernel, 2), 3 - top),
    ]:
        assert orders(errors(caputo, symbol, (order + 0.5) / top, (400, 800)))[0] > order - 0.15


@pytest.mark.parametrize(
    "density",
    [
        lambda a: math.gamma(3 - a),
        lambda a: a**-0.5,
        lambda a: math.exp(-(((a - 0.4) / 0.01) ** 2)),
    ],
)
def test_hard_densities_against_quadrature(density):
    t = np.array([0, 1e-8, 1, 1e8])
    found = sd.FastL1(sd.DistributedOrder(density)).differentiate(t, t)

    def exact(end):
        with mp.workdps(30):
            return float(
                mp.quad(
                    lambda a: density(a) * end ** (1 - a) * mp.rgamma(2 - a), [0, 0.3, 0.4, 0.5, 1]
                )
            )

    np.testing.assert_allclose(found[1:], [exact(end) for end in t[1:].tolist()], rtol=1e-10)


@given(st.floats(0.05, 1), st.integers(1, 7), random_times(4))
def test_collocation_is_exact_for_its_polynomials(alpha, degree, times):
    def source(x, t):
        return power_derivative(alpha, degree, t)

    stepper = sd.Stepper(
        sd.CustomMesh(times), sd.Collocation(alpha, degree), point(), source=source
    )
    assert stepper.run(0).final[0] == pytest.approx(times[-1] ** degree, rel=1e-10)


def test_alikhanov_is_of_order_two_with_an_order_per_species():
    rates, alphas = np.array([[-2.0, 1], [2, -1]]), np.array([0.4, 1.0])
    exact = invert(
        lambda s: np.linalg.solve(np.diag(s**alphas) - rates, s**alphas / s * [1, 0]), 1.0
    )
    parts = sd.Alikhanov(alphas), sd.Species({"a": point(), "b": point()}), sd.Linear(rates)
    finals = [
        sd.Stepper(sd.GradedMesh(1, n, 5), *parts).run([1, 0]).final[:, 0] for n in (200, 400)
    ]
    assert orders(np.abs(finals - exact).max(axis=1))[0] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("degree", [1, 3, 5, 7])
@pytest.mark.parametrize("alpha", [0.02, 0.5, 0.95, 1.0])
@pytest.mark.sampled(0.35)
def test_collocation_is_stable_however_stiff(alpha, degree):
    import stability

    assert stability.largest_value(sd.Collocation(alpha, degree), steps=40) <= 1 + 1e-9


@pytest.mark.parametrize("degree", [3, 5])
def test_newton_converges_on_a_coarse_mesh_with_a_stiff_reaction(degree):
    cubic = sd.Reaction(lambda u, x, t: -1e3 * u**3, lambda u, x, t: -3e3 * u**2)
    coarse = sd.Stepper(sd.UniformMesh(1, 10), sd.Collocation(0.9, degree), line(), cubic).run(2)
    fine = sd.solve(line(), 2, alpha=0.9, t_end=1, nonlinearity=cubic)
    np.testing.assert_allclose(coarse.final, fine.final, rtol=0.01)
