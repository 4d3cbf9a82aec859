"""Soils of van Genuchten and Mualem, and a plain solver for them, in cm and days with x downwards.

The parameters are the means of Carsel and Parrish, Water Resources Research 24 (1988).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

import subdiff as sd


class Soil(NamedTuple):
    residual: float
    porosity: float
    a: float
    n: float
    ks: float

    def saturation(self, h):
        return (1 + (self.a * np.maximum(-h, 0)) ** self.n) ** (1 / self.n - 1)

    def water(self, h):
        return self.residual + (self.porosity - self.residual) * self.saturation(h)

    def conductivity(self, h):
        s, m = self.saturation(h), 1 - 1 / self.n
        return self.ks * s**0.5 * (1 - (1 - s ** (1 / m)) ** m) ** 2

    def column(self, top, bottom=None, cells=100, depth=100):
        return sd.ConservationLaw(
            sd.Grid([(0, depth)], cells),
            lambda h, grad, x, t: [self.conductivity(h) * (1 - grad[0])],
            storage=lambda h, x: self.water(h),
            boundary={"x-": top, "x+": bottom or sd.Outflow()},
        )


SOILS = {
    "sand": Soil(0.045, 0.43, 0.145, 2.68, 712.8),
    "loamy sand": Soil(0.057, 0.41, 0.124, 2.28, 350.2),
    "sandy loam": Soil(0.065, 0.41, 0.075, 1.89, 106.1),
    "loam": Soil(0.078, 0.43, 0.036, 1.56, 24.96),
    "silt": Soil(0.034, 0.46, 0.016, 1.37, 6.0),
    "silt loam": Soil(0.067, 0.45, 0.020, 1.41, 10.8),
    "sandy clay loam": Soil(0.100, 0.39, 0.059, 1.48, 31.44),
    "clay loam": Soil(0.095, 0.41, 0.019, 1.31, 6.24),
    "silty clay loam": Soil(0.089, 0.43, 0.010, 1.23, 1.68),
    "sandy clay": Soil(0.100, 0.38, 0.027, 1.23, 2.88),
    "silty clay": Soil(0.070, 0.36, 0.005, 1.09, 0.48),
    "clay": Soil(0.068, 0.38, 0.008, 1.09, 4.8),
}


def plain(soil, h0, t_end, steps, *, rain=None, pond=None, alpha=1, cells=100, depth=100):
    """Return the heads by the L1 scheme in mixed form, with free drainage; for α = 1 it is Euler's.

    The conductivity of a link is Simpson's mean, and Newton's method has a line search. ``soil``
    may be a function of the depth, and ``rain`` one of the time.
    """
    x, dx = np.linspace(0, depth, cells + 1, retstep=True)
    nodes, links = (soil(x), soil(x[1:] - dx / 2)) if callable(soil) else (soil, soil)
    volumes = np.r_[0.5, np.ones(cells - 1), 0.5] * dx
    times = t_end * np.linspace(0, 1, steps + 1) ** (1 if pond is None else 2)
    h, gains = np.zeros(cells + 1) + h0, np.zeros((steps, cells + 1))

    def residual(h):
        first, middle, last = links.conductivity(np.array([h[:-1], (h[:-1] + h[1:]) / 2, h[1:]]))
        flux = (first + 4 * middle + last) / 6 * (1 - np.diff(h) / dx)
        net = np.diff(flux, prepend=inflow, append=last[-1]) / volumes
        found = weights[-1] * (nodes.water(h) - before) + history + net
        return found if pond is None else np.r_[h[0] - pond, found[1:]]

    for n in range(steps):
        ages = times[n + 1] - times[: n + 2]
        weights = np.diff(-(ages ** (1 - alpha)) * (ages > 0)) / -np.diff(ages)
        weights /= math.gamma(2 - alpha)
        before, history = nodes.water(h), 0 if alpha == 1 else weights[:-1] @ gains[:n]
        inflow = rain(times[n]) if callable(rain) else rain or 0
        h = _newton(residual, h if pond is None else np.r_[pond, h[1:]], 1e-7 * weights[-1])
        gains[n] = nodes.water(h) - before
    return h


def _newton(residual, h, goal):
    now = residual(h)
    for _ in range(200):
        if np.abs(now).max() < goal:
            return h
        bands, step = np.zeros((3, len(h))), -1e-7 * (np.abs(h) + 1e-3)
        for colour in range(3):
            moved = np.arange(colour, len(h), 3)
            tried = h.copy()
            tried[moved] += step[moved]
            change = np.r_[0, residual(tried) - now, 0]
            bands[:, moved] = change[moved + np.arange(3)[:, None]] / step[moved]
        correction = solve_banded((1, 1), bands, -now)
        for share in 0.5 ** np.arange(30):
            if np.linalg.norm(after := residual(h + share * correction)) < np.linalg.norm(now):
                break
        h, now = h + share * correction, after
    raise ArithmeticError("the plain solver does not converge")
