"""Exact values that owe nothing to subdiff, and small problems that many tests share."""

import math

import numpy as np
from hypothesis import strategies as st

import subdiff as sd


def invert(transform, t):
    """Invert a Laplace transform on Weideman's optimised Talbot contour, to about 1e-13."""
    n = 28
    angle = (np.arange(n // 2) + 0.5) * 2 * np.pi / n
    cot = 1 / np.tan(0.6407 * angle)
    z = n * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    dz = n * (0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j)
    return (
        sum(np.exp(a) * b * transform(a / t) for a, b in zip(z, dz, strict=True)).imag * 2 / n / t
    )


def relaxation(alpha, rate, t):
    """E_α(-rate t^α)."""
    return invert(lambda s: s ** (alpha - 1) / (s**alpha + rate), t)


def power_derivative(alpha, power, t):
    """D^α of t^power."""
    return math.gamma(power + 1) / math.gamma(power + 1 - alpha) * t ** (power - alpha)


def line(cells=16, length=1.0, **options):
    return sd.Laplacian(sd.Grid([(0, length)], cells), **options)


def point():
    """An operator with A = 0, which leaves an ordinary equation at every node."""
    return line(2, diffusivity=0)


def wave(x):
    return math.prod(np.sin(np.pi * axis) for axis in x)


def wave_rate(cells):
    """The eigenvalue of sin πx under the three-point Laplacian on (0, 1)."""
    return 4 * cells**2 * math.sin(math.pi / 2 / cells) ** 2


def sine_modes(u0, response):
    """Multiply the discrete sine modes of a field on (0, 1) by response(eigenvalues)."""
    cells = len(u0) - 1
    k = np.arange(1, cells)
    modes = np.sin(np.pi * np.outer(np.arange(cells + 1), k) / cells)
    return (
        modes
        @ (response(4 * cells**2 * np.sin(np.pi * k / 2 / cells) ** 2) * (u0 @ modes))
        * 2
        / cells
    )


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def fisher(mesh=None, caputo=None, operator=None, **options):
    """A small nonlinear problem; run it from `wave`."""
    mesh = mesh or sd.GradedMesh(1.0, 40, 2.0)
    return sd.Stepper(mesh, caputo or sd.FastL1(0.5), operator or line(), sd.Fisher(), **options)


def random_times(spread=3.0, most=40):
    """Meshes whose steps vary over so many decades."""
    logs = st.lists(st.floats(-spread, 0), min_size=2, max_size=most)
    return logs.map(lambda logs: np.cumsum([0, *10.0 ** np.array(logs)]))
