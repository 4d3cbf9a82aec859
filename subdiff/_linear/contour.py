"""The hyperbolas along which Laplace transforms are inverted, and the times that each serves.

The trapezoidal rule on a hyperbola converges geometrically for all times in a window (Weideman and
Trefethen, Math. Comp. 76, 2007). Its error is e^(-2πd/h) if nothing is singular in a strip of width
d about the real parameter, whose edges are here a vertical line and a hyperbola twice as open.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from subdiff._types import Array, Complex

_WIDEST = math.pi / 4  # by which the arms lean to the left; twice that is the negative axis
_CENTRE = 5.0  # over the longest lag: about the fewest nodes, at little growth of rounding errors
_WIDEST_WINDOW = 128.0  # longest over shortest lag; wider ones save little, and lose early digits


@attrs.frozen
class Window:
    """The lags from ``shortest`` to ``longest``, and whether any others are longer, or shorter."""

    shortest: float
    longest: float
    is_top: bool
    is_bottom: bool


def windows(shortest: float, longest: float) -> list[Window]:
    """Cover a range of lags with windows of equal ratio, the longest first."""
    span = math.log(longest) - math.log(shortest)
    count = max(math.ceil(span / math.log(_WIDEST_WINDOW)), 1)
    edges = [longest * math.exp(-span * k / count) for k in range(count)] + [shortest]
    return [Window(edges[k + 1], edges[k], k == 0, k == count - 1) for k in range(count)]


@attrs.frozen
class Contour:
    """The upper arm of s(u) = shift + centre + scale sin(iu - angle), for u ≥ 0.

    Attributes
    ----------
    longest : float
        The longest lag that it serves.
    narrowing : float
        By what factor the arms lean less than they do at the most; the nodes grow by as much.
    shift : float
        The rate of the fastest growth, or 0.
    """

    longest: float
    narrowing: float = 1.0
    shift: float = 0.0

    @property
    def angle(self) -> float:
        """By how much the arms lean to the left of the vertical."""
        return _WIDEST / self.narrowing

    @property
    def _scale(self) -> float:
        return _CENTRE / self.longest / math.sin(2 * self.angle)

    def points(self, u: Array, inward: float = 0.0) -> Complex:
        """Return s(u), or points that are a share of the strip's width to its left."""
        wave = np.sin(1j * u - self.angle * (1 + inward))
        return np.asarray(self.shift + _CENTRE / self.longest + self._scale * wave)

    def tangents(self, u: Array) -> Complex:
        """Return s′(u)."""
        return np.asarray(1j * self._scale * np.cos(1j * u - self.angle))

    def spacing(self, error: float) -> float:
        """Return the step in u at which the trapezoidal rule has about this relative error."""
        return 2 * math.pi * self.angle / (_CENTRE - math.log(error))

    def end(self, lag: float, error: float) -> float:
        """Return the u at which e^(s lag) has fallen to this share of the solution's growth."""
        left = _CENTRE / self.longest - math.log(error) / lag
        return math.acosh(left / (self._scale * math.sin(self.angle)))

    def reaching(self, modulus: float) -> float:
        """Return a u beyond which s is at least so far from the shift."""
        return math.asinh(modulus / (self._scale * math.cos(self.angle)))
