"""Finding the zeros of a function of time within one step, those close to its extrema too."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from subdiff._checks import TINY
from subdiff._precision import OF_OPERATIONS
from subdiff._types import Array

Curve = Callable[[float], float]
"""A function of time that remembers its values, so that asking again costs nothing."""

_LEAST_RTOL = OF_OPERATIONS  # the least relative tolerance that brentq takes
_MOST_ITERATIONS = 1500  # enough to bisect down to the shortest step, as a jump at its start needs
_JUST_BESIDE = 1e-6  # of an interval: far enough from its end for rounding not to hide the slope
# Shares of the first interval at which a function that starts at zero is looked at, and the share
# of its value at the end by which it must have gone the other way.
_EARLY = [4.0**-k for k in range(1, 14)]
_EXCURSION = 1e-9
# A minimum is given up if it is this many times further from zero than a convex function could
# still fall. The margin is for functions that are far from convex.
_OUT_OF_REACH = 100.0
_GOLDEN = (3 - 5**0.5) / 2
_MOST_SECTIONS = 80  # golden ones, which shrink any interval to rounding
_CUBIC = 4  # points


def just_after(a: float, b: float) -> float:
    """Return a time of an interval that is all but its start."""
    return max(a + _JUST_BESIDE * (b - a), math.nextafter(a, b))


def early_return(value: Curve, start: float, first: float) -> list[float]:
    """Return a time before the first at which a function that starts at 0 has the other sign."""
    last = value(first)
    early = (start + (first - start) * share for share in _EARLY)
    return [t for t in early if value(t) * np.sign(last) < -_EXCURSION * abs(last)][:1]


def separating(value: Curve, times: list[float]) -> list[float]:
    """Add to increasing times those of the extrema that lie beyond zero, between two zeros."""
    beside_start = just_after(times[0], times[1])
    beside_end = times[-1] - _JUST_BESIDE * (times[-1] - times[-2])
    times = sorted({*times, *_turns(value, times)})
    # With the slopes at both ends, an extremum in the first or the last interval shows too.
    padded = sorted({*times, beside_start, beside_end})
    triples = zip(padded, padded[1:], padded[2:], strict=False)
    beyond = (_beyond_zero(value, *triple) for triple in triples)
    return sorted({*times, *(t for t in beyond if t is not None)})


def _turns(value: Curve, times: list[float]) -> list[float]:
    """Return where a spline through the values turns: a pair of extrema can hide in an interval."""
    values = [value(t) for t in times]
    spread = max(values) - min(values)
    if len(times) < _CUBIC or not 0 < spread >= min(map(abs, values)):
        return []
    from scipy.interpolate import CubicSpline  # slow to import

    length = times[-1] - times[0]
    points, kept = np.unique((np.array(times) - times[0]) / length, return_index=True)
    with np.errstate(all="ignore"):
        spline = CubicSpline(points, np.array(values)[kept] / spread)
        turns = times[0] + length * spline.derivative().roots(extrapolate=False)
    return [t for t in turns.tolist() if times[0] < t < times[-1]]


def _beyond_zero(value: Curve, a: float, b: float, c: float) -> float | None:
    """If b is the nearest to zero of three times, look between them for a value past zero."""
    side = float(np.sign(value(b)))

    def height(t: float) -> float:
        return side * value(t)

    if not height(a) >= height(b) <= height(c):
        return None
    for _ in range(_MOST_SECTIONS):
        ratio = (c - b) / (b - a)
        fall = max((height(a) - height(b)) * ratio, (height(c) - height(b)) / ratio)
        t = b + _GOLDEN * (c - b if ratio > 1 else a - b)
        if height(b) >= _OUT_OF_REACH * fall or t in (a, b, c):
            break
        if height(t) < 0:
            return t
        left, right = sorted((b, t))
        a, b, c = (a, left, right) if height(left) < height(right) else (left, right, c)
    return None


def root(value: Curve, a: float, b: float) -> float:
    """Return the first time at which a function has lost the sign that it has at a."""
    from scipy.optimize import brentq  # slow to import

    def signed(t: float) -> float:
        return value(t) or -value(a)

    stays = value(b) == 0 == value(b - _JUST_BESIDE * (b - a))  # as max(y, 0) does
    function = signed if stays else value
    return float(brentq(function, a, b, xtol=TINY, rtol=_LEAST_RTOL, maxiter=_MOST_ITERATIONS))


def roughness(value: Curve, stages: Array) -> float:
    """Return the last Chebyshev coefficient of the polynomial through the values at the stages."""
    points = 2 * (stages - stages[0]) / (stages[-1] - stages[0]) - 1
    basis = chebyshev.chebvander(points, len(points) - 1)
    values = [value(t) for t in stages.tolist()]
    return abs(float(np.linalg.lstsq(basis, values, rcond=None)[0][-1]))


def with_midpoints(times: list[float]) -> list[float]:
    """Return increasing times, and those halfway between them."""
    return sorted({*times, *((a + b) / 2 for a, b in pairwise(times))})
