"""Piecewise linear functions of time, and their convolutions with exponentials."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.linalg import lapack

from subdiff._checks import SAME_TIME
from subdiff._linear.contour import Window
from subdiff._types import Array, Complex, Indices, Mask

_BLOCK = 1.01  # in longest lags: the knots within that of any time lie in two blocks at the most
_MANY = 200  # lags, among which it pays to look for equal ones, as a regular record has


@attrs.frozen(eq=False)
class Signal:
    """A function φ that is 0 at first, and at each knot jumps and takes a new slope."""

    knots: Array
    jumps: Array
    slopes: Array

    @classmethod
    def of_steps(cls, times: Array, sizes: Array) -> Signal:
        """Return the one that only jumps."""
        return cls(times[sizes != 0], sizes[sizes != 0], np.zeros(np.count_nonzero(sizes)))

    @classmethod
    def of_pieces(cls, knots: Array, starts: Array, ends: Array) -> Signal:
        """Return the one with these values from each knot on, and just before the next."""
        jumps = starts - np.append(0.0, ends)
        slopes = np.append((ends - starts[:-1]) / np.diff(knots), 0.0)
        matters = (jumps != 0) | (slopes != np.append(0.0, slopes[:-1]))
        return cls(knots[matters], jumps[matters], slopes[matters])

    def snapped(self, times: Array) -> Array:
        """Return the times, with those that only rounding tells from a knot moved onto it."""
        nearest = self.knots[np.maximum(self.knots.searchsorted(times * (1 + SAME_TIME)) - 1, 0)]
        return np.where(np.abs(times - nearest) <= SAME_TIME * times, nearest, times)

    def values(self, times: Array) -> Array:
        """Return φ; at a jump, after it."""
        times = self.snapped(times)
        rises = np.append(0.0, self.slopes[:-1] * np.diff(self.knots))
        k = self.knots.searchsorted(times, "right") - 1
        found = np.cumsum(self.jumps + rises)[k] + self.slopes[k] * (times - self.knots[k])
        return np.where(k >= 0, found, 0.0)

    def jumps_at(self, times: Array) -> Array:
        """Return by how much φ jumps at just these times."""
        times = self.snapped(times)
        k = np.minimum(self.knots.searchsorted(times), len(self.knots) - 1)
        return np.where(self.knots[k] == times, self.jumps[k], 0.0)

    def ages(self, times: Array) -> tuple[Array, Array]:
        """Return the time since the latest knot and since the first, for the times after that."""
        times = self.snapped(times)
        times = times[times > self.knots[0]]
        return times - self.knots[self.knots.searchsorted(times) - 1], times - self.knots[0]


class Convolution:
    """Gives ∫ e^(s (t - τ)) dφ(τ) over the lags t - τ of a window, for some times t.

    A recurrence runs along the knots, so the cost is that of the knots plus the times, and not of
    their pairs. It starts afresh in each block of time, since some of the exponentials grow. In the
    bottom window a slope lasts up to t itself. Its lower limit is then left out, as the response to
    a ramp starts from zero.
    """

    def __init__(self, signal: Signal, times: Array, window: Window) -> None:
        self._signal, self._window = signal, window
        self._times = times = signal.snapped(times)
        # The knots within the window of each time are those from first to last.
        self._first = signal.knots.searchsorted(times - window.longest)
        if window.is_top:
            self._first[:] = 0
        nearest = times if window.is_bottom else times - window.shortest
        self._last = signal.knots.searchsorted(nearest) - 1
        self._has_knots = self._first <= self._last
        # The slopes that reach in at the far edge, and out at the near one.
        slopes = np.append(signal.slopes, 0.0)  # the index -1 is for the time before all knots
        self._far_slopes = slopes[self._first - 1]
        self._near_slopes = np.where(self._has_knots, slopes[self._last], 0.0)
        self.reaches: Mask = self._has_knots | (self._far_slopes != 0)

    def __call__(self, s: Complex) -> Complex:
        """Return a row for each s, and a column for each time."""
        found = np.zeros((len(s), len(self._times)), complex)
        s, signal, window = s[:, None], self._signal, self._window
        first, last = self._first, self._last
        several = first < last
        if (rows := np.flatnonzero(first == last)).size:
            self._add(found, rows, s, first[rows], signal.jumps[first[rows]])
        if several.any():
            self._add_runs(found, np.flatnonzero(several), s)
        if (rows := np.flatnonzero(self._near_slopes)).size:
            lags = self._times[rows] - signal.knots[last[rows]]
            found[:, rows] += self._near_slopes[rows] * self._from_near_edge(s, lags)
        if (rows := np.flatnonzero((self._far_slopes != 0) & ~self._has_knots)).size:
            whole = self._from_near_edge(s, np.array([window.longest]))
            found[:, rows] += self._far_slopes[rows] * whole
        if (rows := np.flatnonzero((self._far_slopes != 0) & self._has_knots)).size:
            lags, which = _distinct(self._times[rows] - signal.knots[first[rows]])
            rest = np.exp(s * lags) * np.expm1(s * (window.longest - lags)) / s
            found[:, rows] += self._far_slopes[rows] * rest[:, which]
        return found

    def _from_near_edge(self, s: Complex, lags: Array) -> Complex:
        """Return the integral of e^(s lag) from the window's near edge to these lags."""
        near = self._window.shortest
        lags, which = _distinct(lags)
        if self._window.is_bottom:
            return np.asarray(np.exp(s * lags) / s)[:, which]
        return np.asarray(np.exp(s * near) / s * np.expm1(s * (lags - near)))[:, which]

    def _add(
        self, found: Complex, rows: Indices, s: Complex, knots: Indices, sizes: Array | Complex
    ) -> None:
        """Add what has become, by some of the times, of amounts at one knot for each."""
        lags, which = _distinct(self._times[rows] - self._signal.knots[knots])
        found[:, rows if len(rows) < found.shape[1] else slice(None)] += (
            sizes * np.exp(s * lags)[:, which]
        )

    def _add_runs(self, found: Complex, rows: Indices, s: Complex) -> None:
        """Add all from the first knot to the last, for the times that have several."""
        signal, first, last = self._signal, self._first[rows], self._last[rows]
        blocks = (signal.knots - signal.knots[0]) // (_BLOCK * self._window.longest)
        sums = self._running_sums(s, blocks)
        self._add(found, rows, s, last, sums[:, last])
        if (split := blocks[first] != blocks[last]).any():
            ends = blocks.searchsorted(blocks[first[split]], "right") - 1
            self._add(found, rows[split], s, ends, sums[:, ends])
        if (late := first > 0).any():  # what came before the first knot's own jump is taken back
            first = first[late]
            self._add(found, rows[late], s, first, signal.jumps[first] - sums[:, first])

    def _running_sums(self, s: Complex, blocks: Array) -> Complex:
        """Return the integral at each knot, from the knot before its block on."""
        signal = self._signal
        spans = np.diff(signal.knots, prepend=signal.knots[0])
        spans[spans > _BLOCK * self._window.longest] = 0.0  # no window holds such a span whole
        spans, which = _distinct(spans)
        gains = np.expm1(s * spans)
        terms = (gains / s)[:, which] * np.append(0.0, signal.slopes[:-1]) + signal.jumps
        # The recurrence is a bidiagonal system, in which all s follow each other.
        bands = np.zeros((*terms.shape, 2), complex)
        bands[:, :-1, 1] = (-1 - gains)[:, which][:, 1:]
        bands[:, np.flatnonzero(np.diff(blocks)), 1] = 0.0
        sums = lapack.ztbtrs(bands.reshape(-1, 2).T, terms.reshape(-1, 1), "L", "N", "U", True)[0]
        return np.asarray(sums).reshape(terms.shape)


def _distinct(lags: Array) -> tuple[Array, Indices | slice]:
    """Return lags, and the index that makes the given ones of them."""
    if len(lags) < _MANY:
        return lags, slice(None)
    distinct, which = np.unique(lags, return_inverse=True)
    return distinct, which
