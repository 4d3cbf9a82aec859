"""Problems with the solutions of the equations themselves, which owe nothing to any grid.

Each returns the arguments of `solve`, and a function that gives the true error of a solution.
"""

import math
from functools import cache

import numpy as np
from exact import invert, power_derivative, relaxation
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.special import ive, kve

import subdiff as sd

PI = np.pi


def field_error(exact):
    """Compare the frames with exact(x, t), at the nodes and between them."""

    def error(solution):
        grid, found = solution.grid, []
        lines = [
            np.sort(np.r_[x.ravel(), x.ravel()[:-1] + 0.4 * np.diff(x.ravel())]) for x in grid.x
        ]
        lines = [x[:: max(len(x) // (2000, 60, 14)[len(lines) - 1], 1) | 1] for x in lines]
        x = np.meshgrid(*lines, indexing="ij", sparse=True)
        points = np.column_stack([c.ravel() for c in np.broadcast_arrays(*x)])
        for t, u in zip(solution.t, solution.u, strict=True):
            true = np.ravel(exact(x, t))
            found.append(np.abs(grid.interpolate(u, points) - true).max() / np.abs(u).max())
        return max(found)

    return error


def series_error(name, exact):
    def error(solution):
        series = solution.series[name]
        values = series.values.reshape(len(series.t), -1).sum(axis=1)
        return np.abs(values / exact(series.t) - 1).max()

    return error


def worst(*errors):
    return lambda solution: max(error(solution) for error in errors)


def transformed(transform):
    return lambda x, t: invert(lambda s: transform(x[0], s), t)


def line(cells=20, **options):
    return sd.Laplacian(sd.Grid([(0, 1)], cells), **options)


def sphere():
    times = np.geomspace(1e-8, 1, 9)

    def content(s):
        q = s**0.35
        return 4 * PI * (1 / 3 - 1 / np.tanh(q) / q + 1 / q**2) / s

    def profile(r, s):
        q, r = s**0.35, np.maximum(r, 1e-30)
        return (1 - np.exp(q * (r - 1)) * np.expm1(-2 * q * r) / np.expm1(-2 * q) / r) / s

    return {
        "operator": sd.Laplacian(sd.RadialGrid(1, 100, 3)),
        "u0": 1.0,
        "alpha": 0.7,
        "t_end": 1,
        "save_at": times[::4],
        "observers": [sd.Integral(at=times), sd.Flux("r", at=times)],
    }, worst(
        field_error(transformed(profile)),
        series_error("integral", lambda t: invert(content, t)),
        series_error(
            "flux", lambda t: invert(lambda s: 4 * PI * (s**0.35 / np.tanh(s**0.35) - 1) / s, t)
        ),
    )


def layers():
    """Two materials with a contrast of 1e4, fed from the left."""
    a, k = 0.37, 1e-4

    def profile(x, s):
        q = s**0.3
        p = q / math.sqrt(k)
        outer = k * p / np.tanh(p * (1 - a)) / q
        norm = np.cosh(q * a) + outer * np.sinh(q * a)
        near, far = np.maximum(a - x, 0), np.maximum(x - a, 0)
        beyond = np.exp(-p * far) * np.expm1(-2 * p * (1 - a - far)) / np.expm1(-2 * p * (1 - a))
        return (np.cosh(q * near) + outer * np.sinh(q * near)) * beyond / norm / s

    operator = line(
        diffusivity=lambda x: np.where(x[0] < a, 1.0, k),
        boundary={"x-": sd.Dirichlet(1), "x+": sd.Dirichlet(0)},
    )
    case = {"operator": operator, "u0": 0.0, "alpha": 0.6, "t_end": 10, "save_at": [0.01, 1, 10]}
    return case, field_error(transformed(profile))


def step(alpha=0.5):
    a = 1 / 3

    def profile(x, s):
        q = s ** (alpha / 2)
        images = np.exp(-q * np.abs(x - a)) * np.sign(x - a + 1e-300) - np.exp(-q * (x + a))
        images += np.exp(-q * (2 - x - a)) - np.exp(-q * (2 - np.abs(x - a))) * np.sign(
            x - a + 1e-300
        )
        return ((x < a) - images / 2 / np.expm1(-2 * q)) / s

    return {
        "operator": line(boundary=sd.Neumann(0)),
        "u0": lambda x: x[0] < a,
        "alpha": alpha,
        "t_end": 1,
        "save_at": [1e-5, 1e-2, 1],
    }, field_error(transformed(profile))


def classical_step():
    return step(1.0)


def corners():
    """A full square with empty sides: a sine series in x of the exact profiles in y."""

    def exact(x, t):
        def transform(s):
            m, shift = PI * np.arange(1, 40_000, 2)[:, None], s**0.6
            q, r, y = np.sqrt(shift), np.sqrt(shift + m**2), x[1].ravel()
            ends = (np.exp(-r * y) + np.exp(-r * (1 - y))) / (1 + np.exp(-r))
            plane = 1 - (np.exp(-q * x[0]) + np.exp(-q * (1 - x[0]))) / (1 + np.exp(-q))
            return (plane - np.sin(x[0] * m.T) @ (4 * shift / m / r**2 * ends)) / s

        return invert(transform, t)

    square = sd.Laplacian(sd.Grid([(0, 1)] * 2, 16))
    return {"operator": square, "u0": 1.0, "alpha": 0.6, "t_end": 0.1}, field_error(exact)


def boundary_layer():
    """A flow against a wall that holds u at 0, at a Péclet number of 1000."""
    k = 1e-3

    def profile(x, s):
        root = np.sqrt(1 + 4 * k * s**0.5)
        fast, slow = (1 + root) / (2 * k), -2 * s**0.5 / (1 + root)
        return np.exp(slow * x) * -np.expm1((fast - slow) * (x - 1)) / s

    operator = sd.AdvectionDiffusion(
        sd.Grid([(0, 1)], 50), k, {"x-": sd.Dirichlet(1), "x+": sd.Dirichlet(0)}, velocity=1
    )
    case = {"operator": operator, "u0": 0.0, "alpha": 0.5, "t_end": 5, "save_at": [0.1, 5]}
    return case, field_error(transformed(profile))


def fisher_front():
    """The travelling wave of Ablowitz and Zeppetella (1979)."""

    def wave(x, t):
        return (1 + np.exp((x[0] - 5 * t / math.sqrt(6)) / math.sqrt(6))) ** -2

    return {
        "operator": sd.Laplacian(sd.Grid([(-30, 70)], 100), boundary=sd.Dirichlet(wave)),
        "u0": lambda x: wave(x, 0),
        "alpha": 1,
        "t_end": 10,
        "nonlinearity": sd.Fisher(),
    }, field_error(wave)


def fractional_front():
    """A front that a source makes exact, at α = 0.6."""

    def shape(x, centre):
        return 1 / (1 + np.exp(20 * (x[0] - centre)))

    def exact(x, t):
        return shape(x, 2) + t**1.6 * (shape(x, 3.3) - shape(x, 2))

    def source(x, t):
        a, b, u = shape(x, 2), shape(x, 3.3), exact(x, t)
        bends = [400 * v * (1 - v) * (1 - 2 * v) for v in (a, b)]
        diffusion = bends[0] + t**1.6 * (bends[1] - bends[0])
        return power_derivative(0.6, 1.6, t) * (b - a) - diffusion - u * (1 - u)

    return {
        "operator": sd.Laplacian(sd.Grid([(0, 10)], 10), boundary=sd.Dirichlet(exact)),
        "u0": lambda x: exact(x, 0),
        "alpha": 0.6,
        "t_end": 1,
        "nonlinearity": sd.Fisher(),
        "source": source,
    }, field_error(exact)


def box():
    def mode(x, waves):
        return np.sin(waves * x[0]) * np.cos(x[1]) * np.sin(2 * x[2])

    def exact(x, t):
        return sum(mode(x, m) * relaxation(0.4, m**2 + 5, t) for m in (1, 4))

    grid = sd.Grid([(0, PI), (0, PI), (0, PI / 2)], 8)
    sides = {"x": sd.Dirichlet(0), "y": sd.Neumann(0), "z": sd.Dirichlet(0)}
    return {
        "operator": sd.Laplacian(grid, boundary=sides),
        "u0": lambda x: mode(x, 1) + mode(x, 4),
        "alpha": 0.4,
        "t_end": 1,
    }, field_error(exact)


def photobleaching_curve(alpha, diffusivity, cell, times, on=0.0, off=1.0):
    """The mean of a bleached spot of radius 1."""

    def transform(s):
        p = s**alpha
        a = np.sqrt(p * (1 + on / (p + off)) / diffusivity)
        b = a * cell
        scale = np.exp(a.real - a)  # undoes the scaling of ive and kve
        wall = ive(1, a) * kve(1, b) / ive(1, b) * np.exp(2 * a.real - b - b.real)
        free = 2 * ive(1, a) * (kve(1, a) * scale - wall)
        return free * (1 - on / (on + off) * p / (p + off)) / s

    return invert(transform, times)


def binding():
    """Photobleaching with a bound species, which keeps its jump for ever."""
    grid, times = sd.RadialGrid(4, 40, 2), np.geomspace(1e-2, 100, 9)
    free, bound = sd.Laplacian(grid, 2, sd.Neumann(0)), sd.Laplacian(grid, 0)
    return {
        "operator": sd.Species({"free": free, "bound": bound}),
        "u0": [lambda x: (x[0] > 1) / 3, lambda x: (x[0] > 1) * 2 / 3],
        "alpha": 0.75,
        "t_end": 100,
        "nonlinearity": sd.Linear([[-2, 1], [2, -1]]),
        "observers": [sd.Average(lambda x: x[0] < 1, at=times)],
    }, series_error("average", lambda t: photobleaching_curve(0.75, 2, 4, t, 2, 1))


def heater():
    """A source on a strip, in micrometres and hours written as metres and seconds."""
    length, k, (a, b) = 2e-4, 3e-11, (3e-5, 7e-5)

    def profile(x, s):
        q = np.sqrt(s**0.8 / k)

        def side(c):
            d = np.sign(x - c + 1e-300)
            images = d * (np.exp(-q * np.abs(x - c)) - np.exp(-q * (2 * length - np.abs(x - c))))
            images += np.exp(-q * (2 * length - x - c)) - np.exp(-q * (x + c))
            return (x < c) - images / 2 / np.expm1(-2 * q * length)

        return 1e-9 * (side(b) - side(a)) / s**1.8

    return {
        "operator": sd.Laplacian(sd.Grid([(0, length)], 30), k, sd.Neumann(0)),
        "u0": 0.0,
        "alpha": 0.8,
        "t_end": 3600,
        "source": lambda x, t: 1e-9 * ((a < x[0]) & (x[0] < b)),
        "save_at": [1, 3600],
    }, field_error(transformed(profile))


def narrow_bump():
    """A bump that falls between the nodes of the first grid, on a ring."""
    waves = np.arange(1, 1200)

    def exact(x, t):
        sizes = np.exp(-((PI * waves * 2e-3) ** 2)) * relaxation(
            0.9, 1e-3 * (2 * PI * waves) ** 2, t
        )
        return 1 + 2e-3 * math.sqrt(PI) * (
            1 + 2 * np.cos(2 * PI * (x[0][:, None] - 0.617) * waves) @ sizes
        )

    return {
        "operator": sd.Laplacian(sd.Grid([(0, 1)], 8, periodic=True), 1e-3),
        "u0": lambda x: 1 + np.exp(-(((x[0] - 0.617) / 2e-3) ** 2)),
        "alpha": 0.9,
        "t_end": 0.05,
    }, field_error(exact)


def variable_medium():
    def exact(x, t):
        return (1 + t**0.7) * np.sin(3 * x[0] + x[1] ** 2)

    def k(x):
        return 2 + np.sin(2 * x[0] * x[1])

    def source(x, t):
        phase, slope = 3 * x[0] + x[1] ** 2, 2 * np.cos(2 * x[0] * x[1])
        diffusion = k(x) * (2 * np.cos(phase) - (9 + 4 * x[1] ** 2) * np.sin(phase))
        diffusion += slope * (3 * x[1] + 2 * x[0] * x[1]) * np.cos(phase)
        return math.gamma(1.7) * np.sin(phase) - (1 + t**0.7) * diffusion

    return {
        "operator": sd.Laplacian(sd.Grid([(0, 2), (0, 2)], 10), k, sd.Dirichlet(exact)),
        "u0": lambda x: exact(x, 0),
        "alpha": 0.7,
        "t_end": 2,
        "source": source,
    }, field_error(exact)


@cache
def invasion_by_fourier():
    """Fisher's equation from a bump on a long ring, by cosines and SciPy's DOP853."""
    x = (np.arange(400) + 0.5) * 60 / 400
    rates = (PI * np.arange(400) / 60) ** 2

    def rate(t, u):
        return u * (1 - u) - fft.idct(rates * fft.dct(u))

    u = solve_ivp(rate, (0, 8), np.exp(-(x**2)), "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]
    return x, u


def invasion():
    def error(solution):
        x, u = invasion_by_fourier()
        return np.abs(solution.grid.interpolate(solution.final, x) - u).max()

    return {
        "operator": sd.Laplacian(sd.Grid([(0, 60)], 60), boundary=sd.Neumann(0)),
        "u0": lambda x: np.exp(-(x[0] ** 2)),
        "alpha": 1,
        "t_end": 8,
        "nonlinearity": sd.Fisher(),
    }, error


ALL = [
    sphere,
    layers,
    step,
    classical_step,
    corners,
    boundary_layer,
    fisher_front,
    fractional_front,
    invasion,
    box,
    binding,
    heater,
    narrow_bump,
    variable_medium,
]
