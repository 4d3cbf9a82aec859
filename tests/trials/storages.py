"""Families of problems with a stored amount, which the tolerance covers in the mean."""

import math
from collections.abc import Callable

import attrs
import numpy as np
from exact import power_derivative, relaxation

import subdiff as sd
from trials.harness import family
from trials.problems import Units


@attrs.frozen(kw_only=True)
class Column:
    """D^α storage(u) + ∂flux(u, slope)/∂x = source(x, t) on (0, 1), with an inflow at x = 0.

    ``exact(x, t)`` is the amount; if only its ``total`` is known, that is compared.
    """

    storage: Callable
    flux: Callable
    u0: Callable
    alpha: float
    rtol: float
    exact: Callable
    inflow: float = 0.0
    source: Callable | None = None
    total: bool = False
    degree: int = 1

    def error(self, draw):
        units, mirrored = Units(draw, [self.alpha], offsets=False), draw.chance(0.5)
        size, length, amount = units.sizes[0], units.length, draw.log(1e-9, 1e9)
        rate, sign = amount / units.time**self.alpha, -1 if mirrored else 1

        def place(x):
            return 1 - x[0] / length if mirrored else x[0] / length

        def flux(u, grad, x, t):
            return [sign * rate * length * self.flux(u / size, sign * grad[0] * length / size)]

        grid = sd.Grid([(0, length)], 30 // self.degree, degree=self.degree)
        sides = [sd.Neumann(rate * length * self.inflow), sd.Neumann(0)][::sign]
        law = sd.ConservationLaw(
            grid,
            flux,
            storage=lambda u, x: amount * self.storage(u / size),
            boundary=dict(zip(("x-", "x+"), sides, strict=True)),
        )
        times = np.array([0.1, 0.37, 1])
        found = sd.solve(
            law,
            lambda x: size * self.u0(place(x)),
            alpha=self.alpha,
            t_end=units.time,
            source=self.source and (lambda x, t: rate * self.source(place(x), t / units.time)),
            rtol=self.rtol,
            save_at=units.time * times,
        )
        exact = np.array([self.exact(place(grid.x), t) + 0 * grid.x[0] for t in times])
        errors = self.storage(found.u / size) - exact
        errors = np.abs(errors @ grid.weights) if self.total else np.abs(errors) @ grid.weights
        return errors.max() / (self.rtol * (np.abs(exact) @ grid.weights).max())


@family
def kirchhoff_storage(draw):
    """The amount diffuses linearly, whatever function of u it is."""
    alpha, k, b = draw.order(), draw.log(0.03, 3), draw.uniform(0.1, 3)

    def exact(x, t):
        return 1 + 0.5 * np.cos(np.pi * x) * (relaxation(alpha, k * np.pi**2, t) if t else 1)

    return Column(
        storage=lambda u: np.expm1(b * u),
        flux=lambda u, slope: -k * b * np.exp(b * u) * slope,
        u0=lambda x: np.log1p(exact(x, 0)) / b,
        exact=exact,
        alpha=alpha,
        rtol=draw.rtol(1e-7),
        degree=15,
    )


@family
def steep_or_level_storage(draw):
    """A source that is the same everywhere fills a body from nothing."""
    alpha, p = draw.order(), draw.uniform(0.3, 3)
    return Column(
        storage=lambda u: np.sign(u) * np.abs(u) ** p,
        flux=lambda u, slope: -slope,
        u0=lambda x: 0 * x,
        source=lambda x, t: power_derivative(alpha, 1, t) + power_derivative(alpha, 2.5, t),
        exact=lambda x, t: t + t**2.5,
        alpha=alpha,
        rtol=draw.rtol(1e-6),
    )


@family
def sorbing_front(draw):
    """A clean column keeps all that flows in."""
    alpha, p, k = draw.order(), draw.uniform(0.3, 0.9), draw.log(1e-3, 0.1)
    return Column(
        storage=lambda c: c + c**p,
        flux=lambda c, slope: c - k * slope,
        u0=lambda x: 0 * x,
        inflow=1.0,
        exact=lambda x, t: t**alpha / math.gamma(1 + alpha),
        total=True,
        alpha=alpha,
        rtol=draw.rtol(1e-6),
    )
