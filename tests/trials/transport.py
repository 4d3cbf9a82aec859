"""Families of problems in space."""

import numpy as np
from exact import invert, power_derivative
from scipy.integrate import cumulative_trapezoid

from trials.harness import family
from trials.problems import Side, Slab
from trials.systems import damping, pulse_train, some


def any_side(draw, strength=1.0):
    """Dirichlet's, Neumann's or Robin's condition; ``strength`` is a typical inflow."""
    value, h = draw.uniform(0.3, 2), strength * draw.log(0.1, 10)
    return draw.pick(Side(np.inf, value), Side(0, strength * value), Side(h, h * value))


def filling(x, t, alpha, k, sides, u0, decay=0.0):
    """Return u in a slab that starts uniform, by its Laplace transform."""

    def transform(s):
        q, bulk = np.sqrt((s**alpha + decay) / k), s**alpha * u0 / (s**alpha + decay)
        rows, data = [], []
        for side in sides:  # what it makes of the layer at itself, and of that at the other side
            h, conducts = (1, 0) if side.h == np.inf else (side.h, k * q)
            rows.append([h + conducts, (h - conducts) * np.exp(-q)])
            data.append(side.value - h * bulk)
        left, right = np.linalg.solve([rows[0], rows[1][::-1]], data)
        return (bulk + left * np.exp(-q * x) + right * np.exp(-q * (1 - x))) / s

    return invert(transform, t)


def uniform_slab(draw, k, sides, decay=0.0, **options):
    alpha, u0 = draw.order(), draw.pick(0.0, draw.uniform(0.2, 1))
    return Slab(
        k=[k],
        sides=[sides],
        u0=lambda x: [u0],
        reaction=(lambda u, x: -decay * u) if decay else None,
        orders=[alpha],
        exact=lambda x, t: [filling(x, t, alpha, k, sides, u0, decay)],
        **options,
    )


@family
def sides(draw):
    """Diffusion and decay between any two kinds of side."""
    ends, decay = (
        [any_side(draw), draw.pick(Side(), any_side(draw))],
        draw.pick(0, draw.log(0.1, 9)),
    )
    return uniform_slab(draw, draw.log(0.2, 10), ends, decay, rtol=draw.rtol(1e-7))


@family
def skin(draw):
    """A thin layer at any kind of side, which space_rtol must find from a coarse grid."""
    k = draw.log(1e-12, 1e-3)
    options = {"cells": draw.integers(5, 30), "degree": 1, "search": True, "times": (1.0,)}
    return uniform_slab(draw, k, [any_side(draw, k**0.5), Side()], rtol=draw.rtol(1e-5), **options)


@family
def narrow_sink(draw):
    """A sink in a narrow band sets in above a threshold; space_rtol must find the steady state."""
    middle, width = draw.uniform(0.2, 0.8), draw.log(0.01, 0.1)
    near, threshold, strength = middle - width / 2, draw.uniform(0.2, 0.7), draw.log(0.3, 5)
    q = (strength / width) ** 0.5
    excess = (1 - threshold) / (np.cosh(q * width) + near * q * np.sinh(q * width))

    def exact(x, t):
        inside = np.cosh(q * (near + width - x.clip(near, near + width)))
        return [threshold + excess * (inside + q * np.sinh(q * width) * np.maximum(near - x, 0))]

    return Slab(
        k=[1.0],
        sides=[[Side(np.inf, 1.0), Side()]],
        u0=lambda x: [0.1],
        reaction=lambda u, x: (
            -(q**2) * np.maximum(u - threshold, 0) * (abs(x - middle) < width / 2)
        ),
        orders=[1],
        exact=exact,
        times=(30.0,),
        rtol=draw.log(1e-5, 1e-4),
        cells=20,
        degree=1,
        search=True,
    )


@family
def exchange(draw):
    """Species that turn into each other, each with its own order; one may be algebraic."""
    n, wave = draw.integers(2, 4), np.pi * draw.integers(1, 3)
    orders, k, matrix = draw.orders(n), draw.log(0.01, 1, n), damping(draw, n, 100)
    orders[1] *= draw.pick(0, 1, 1)
    y0 = some(draw, n) + np.eye(n)[0]
    side, shape = draw.pick((Side(), np.cos), (Side(np.inf), np.sin))

    def transform(s):
        symbols = np.where(orders, s ** np.array(orders), 0)
        return np.linalg.solve(np.diag(symbols + k * wave**2) - matrix, symbols * y0) / s

    return Slab(
        k=k,
        sides=[[side, side]] * n,
        u0=lambda x: np.multiply.outer(y0 * np.sign(orders), shape(wave * x)),
        reaction=lambda u, x: np.tensordot(matrix, u, 1),
        orders=orders,
        exact=lambda x, t: np.outer(invert(transform, t), shape(wave * x)),
        times=(0.003, 0.03, 0.37, 1),
        rtol=draw.rtol(1e-7),
    )


@family
def pulsed_side(draw):
    """Pulses of inflow whose times are not declared."""
    alpha, k, h = draw.order(), draw.log(0.5, 5), draw.pick(0, draw.log(0.1, 3))
    pump, response = pulse_train(draw)

    def exact(x, t):
        step = [Side(h, 1.0), Side()]
        return [1 + 0 * x + response(lambda lag: filling(x, lag, alpha, k, step, 0.0), t)]

    return Slab(
        k=[k],
        sides=[[Side(h, lambda t: h + pump(t)), Side()]],
        u0=lambda x: [1.0],
        orders=[alpha],
        exact=exact,
        rtol=draw.rtol(1e-5),
    )


@family
def tabulated(draw):
    """A conductivity from a table with flat ends; in the end Kirchhoff's transform is linear."""
    knots = np.sort(draw.uniform(0.15, 0.4) * np.array([-1, 0, 1]) + draw.uniform(0.4, 0.6))
    values, u = [1, draw.log(0.3, 8), draw.pick(1, draw.log(0.5, 3))], np.linspace(0, 1, 20001)
    potential = cumulative_trapezoid(np.interp(u, knots, values), u, initial=0)
    start = draw.pick(0.0, 1.0)
    return Slab(
        flux=lambda u, slope, t: -np.interp(u, knots, values) * slope,
        sides=[[Side(np.inf, 0.0), draw.pick(Side(np.inf, 1.0), Side(0, potential[-1]))]],
        u0=lambda x: [start],
        orders=[1],
        exact=lambda x, t: [np.interp(x * potential[-1], potential, u)],
        times=(40.0,),
        rtol=1e-4,
        grid_error=3e-4,
        cells=100,
        degree=1,
    )


@family
def manufactured_law(draw):
    """Nonlinear diffusion and flow at any order, with the data that make u a smooth bump."""
    alpha, power = draw.order(), draw.uniform(1, 2)
    k, steepness, speed = draw.log(0.1, 2), draw.uniform(-1, 1), draw.uniform(-1, 1)
    wave, phase = draw.uniform(1, 4), draw.uniform(0, 6)

    def bump(x, t):
        height, angle = 0.2 + 0.4 * t**alpha + 0.2 * t**power, wave * x + phase
        return 1 + height * np.sin(angle), height * wave * np.cos(angle)

    def flux(u, slope, t):
        return speed * u**2 / 2 - k * (1 + t) * np.exp(steepness * u) * slope

    def source(x, t):
        rate = 0.4 * power_derivative(alpha, alpha, t) + 0.2 * power_derivative(alpha, power, t)
        divergence = flux(*bump(x + 1e-30j, t), t).imag / 1e-30
        return [rate * np.sin(wave * x + phase) + divergence]

    def side(x, inwards):
        def inflow(t):
            return inwards * flux(*bump(x, t), t)

        return draw.pick(
            Side(np.inf, lambda t: bump(x, t)[0]),
            Side(3.0, lambda t: inflow(t) + 3 * bump(x, t)[0]),
            Side(inflow=lambda u, t: inflow(t) + bump(x, t)[0] ** 3 - u**3),
        )

    return Slab(
        flux=flux,
        timed=True,
        sides=[[side(0, 1), side(1, -1)]],
        u0=lambda x: [bump(x, 0)[0]],
        source=source,
        orders=[alpha],
        exact=lambda x, t: [bump(x, t)[0]],
        rtol=draw.rtol(1e-7),
    )
