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

_DIAGONAL = math.pi / 4  # arms that lean by twice as much lie on the negative axis
_CENTRE = 5.0  # over the longest lag: about the fewest nodes, at little growth of rounding errors
_FOR_ONE_LAG = 8.0  # by so much more it pays to move the centre for a window of a single lag
_WIDEST_WINDOW = 4096.0  # longest over shortest lag; wider ones save little, and lose early digits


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
    """The upper arm of s(u) = shift + centre / longest + scale sin(iu - angle), for u ≥ 0.

    Attributes
    ----------
    longest : float
        The longest lag that it serves.
    narrowing : float
        By what factor the arms lean less than by 45°; the nodes grow by as much.
    shift : float
        The rate of the fastest growth, or 0.
    """

    longest: float
    narrowing: float = 1.0
    shift: float = 0.0
    centre: float = _CENTRE

    @classmethod
    def for_real_poles(cls, window: Window, error: float) -> Contour:
        """Return the one with the fewest nodes, if nothing is singular off the negative axis."""
        centre = _CENTRE + _FOR_ONE_LAG * (window.shortest / window.longest) ** 0.5
        # At this angle the errors from the two edges of the strip are equal.
        angle = math.pi / 2 * (centre - math.log(error)) / (centre - 2 * math.log(error))
        return cls(window.longest, _DIAGONAL / angle, 0.0, centre)

    @property
    def angle(self) -> float:
        """By how much the arms lean to the left of the vertical."""
        return _DIAGONAL / self.narrowing

    @property
    def _strip(self) -> float:
        """The width of the strip on the left, whose edge passes through the shift."""
        return min(self.angle, math.pi / 2 - self.angle)

    @property
    def _scale(self) -> float:
        return self.centre / self.longest / math.sin(self.angle + self._strip)

    def points(self, u: Array, inward: float = 0.0) -> Complex:
        """Return s(u), or points that are a share of the strip's width to its left."""
        wave = np.sin(1j * u - (self.angle + inward * self._strip))
        return np.asarray(self.shift + self.centre / self.longest + self._scale * wave)

    def tangents(self, u: Array) -> Complex:
        """Return s′(u)."""
        return np.asarray(1j * self._scale * np.cos(1j * u - self.angle))

    def spacing(self, error: float) -> float:
        """Return the step in u at which the trapezoidal rule has about this relative error."""
        return 2 * math.pi * self.angle / (self.centre - math.log(error))

    def end(self, lag: float, error: float) -> float:
        """Return the u at which e^(s lag) has fallen to this share of the solution's growth."""
        left = self.centre / self.longest - math.log(error) / lag
        return math.acosh(left / (self._scale * math.sin(self.angle)))

    def reaching(self, modulus: float) -> float:
        """Return a u beyond which s is at least so far from the shift."""
        return math.asinh(modulus / (self._scale * math.cos(self.angle)))
