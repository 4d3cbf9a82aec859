"""Piecewise linear functions of time, and their convolutions with exponentials."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray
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

    def raised(self, by: float) -> Signal:
        """Return it with a further jump at t = 0."""
        first = int(self.knots[0] == 0)
        jump, slope = by + self.jumps[:first].sum(), self.slopes[:first].sum()
        parts = zip((0.0, jump, slope), (self.knots, self.jumps, self.slopes), strict=True)
        return Signal(*(np.append(head, rest[first:]) for head, rest in parts))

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


class _Lags(NamedTuple):
    """Some of the times, with a lag for each: ``distinct[which]``."""

    rows: Indices | slice
    distinct: Array
    which: Indices | None

    @classmethod
    def of(cls, chosen: Mask, lags: Array) -> _Lags:
        rows = np.flatnonzero(chosen)
        in_a_row = rows[-1] - rows[0] == len(rows) - 1
        distinct, which = lags[rows], None
        if len(rows) > _MANY:
            distinct, which = np.unique(distinct, return_inverse=True)
        return cls(slice(rows[0], rows[-1] + 1) if in_a_row else rows, distinct, which)

    def spread(self, columns: Complex) -> Complex:
        """Return a column for each of the times, given one for each distinct lag."""
        if self.which is None or len(self.distinct) == 1:
            return columns
        return columns.take(self.which, axis=1)


class Convolution:
    """Gives ∫ e^(s (t - τ)) dφ(τ) over the lags t - τ of a window, for some times t.

    A recurrence runs along the knots, so the cost is that of the knots plus the times, and not of
    their pairs. It starts afresh in each block of time, since some of the exponentials grow. In the
    bottom window a slope lasts up to t itself. Its lower limit is then left out, as the response to
    a ramp starts from zero.

    Attributes
    ----------
    reaches : array of bool
        For which times it is not zero.
    """

    def __init__(self, signal: Signal, times: Array, window: Window) -> None:
        self._signal, self._window = signal, window
        knots, times = signal.knots, signal.snapped(times)
        # The knots within the window of each time are those from first to last.
        first = np.zeros(len(times), np.intp)
        if not window.is_top:
            first = knots.searchsorted(times - window.longest)
        last = knots.searchsorted(times if window.is_bottom else times - window.shortest) - 1
        inside, several = first <= last, first < last
        slopes = np.append(signal.slopes, 0.0)  # the index -1 is for the time before all knots
        self.reaches: Mask = inside | (slopes[first - 1] != 0)
        self._terms: list[tuple[_Term, _Lags, NDArray[Any]]] = []

        def add(term: _Term, chosen: Mask, knot: Indices, factors: NDArray[Any]) -> None:
            if chosen.any():
                lags = _Lags.of(chosen, times - knots.take(knot, mode="clip"))
                self._terms.append((term, lags, factors[chosen]))

        add(self._jump, first == last, last, signal.jumps[last])
        if several.any():
            self._blocks = (knots - knots[0]) // (_BLOCK * window.longest)
            own = self._blocks.take(first, mode="clip")
            ends = self._blocks.searchsorted(own, "right") - 1
            add(self._so_far, several, last, last)
            add(self._so_far, several & (ends < last), ends, ends)
            add(self._taken_back, several & (first > 0), first, first)
        if slopes.any():  # those that reach out at the near edge, and in at the far one
            add(self._from_near_edge, inside, last, slopes[last])
            add(self._to_far_edge, inside & (first > 0), first, slopes[first - 1])
            add(self._across, self.reaches & ~inside, first, slopes[first - 1])

    def __call__(self, s: Complex) -> Complex:
        """Return a row for each s, and a column for each time."""
        found = np.zeros((len(s), len(self.reaches)), complex)
        sums = cache(partial(self._running_sums, s[:, None]))
        for term, lags, factors in self._terms:
            found[:, lags.rows] += term(s[:, None], lags, factors, sums)
        return found

    def _jump(self, s: Complex, lags: _Lags, sizes: Array, _: _Sums) -> Complex:
        return np.asarray(sizes * lags.spread(np.exp(s * lags.distinct)))

    def _so_far(self, s: Complex, lags: _Lags, knots: Indices, sums: _Sums) -> Complex:
        """Return what is left of all in a block up to a knot."""
        found = sums().take(knots, axis=1)
        found *= lags.spread(np.exp(s * lags.distinct))
        return found

    def _taken_back(self, s: Complex, lags: _Lags, knots: Indices, sums: _Sums) -> Complex:
        """Return minus what is left of all in a block before a knot's own jump."""
        found = self._signal.jumps[knots] - sums().take(knots, axis=1)
        return np.asarray(found * lags.spread(np.exp(s * lags.distinct)))

    def _ramp(self, s: Complex, lags: Array) -> Complex:
        """Return the integral of e^(s lag) from the window's near edge to these lags."""
        near = self._window.shortest
        if self._window.is_bottom:
            return np.asarray(np.exp(s * lags) / s)
        return np.asarray(np.exp(s * near) / s * np.expm1(s * (lags - near)))

    def _from_near_edge(self, s: Complex, lags: _Lags, slopes: Array, _: _Sums) -> Complex:
        return np.asarray(slopes * lags.spread(self._ramp(s, lags.distinct)))

    def _to_far_edge(self, s: Complex, lags: _Lags, slopes: Array, _: _Sums) -> Complex:
        rest = np.exp(s * lags.distinct) * np.expm1(s * (self._window.longest - lags.distinct)) / s
        return np.asarray(slopes * lags.spread(rest))

    def _across(self, s: Complex, lags: _Lags, slopes: Array, _: _Sums) -> Complex:
        return np.asarray(slopes * self._ramp(s, np.array([self._window.longest])))

    @cached_property
    def _spans(self) -> _Lags:
        spans = np.diff(self._signal.knots, prepend=self._signal.knots[0])
        spans[spans > _BLOCK * self._window.longest] = 0.0  # no window holds such a span whole
        return _Lags.of(np.ones(len(spans), bool), spans)

    def _running_sums(self, s: Complex) -> Complex:
        """Return the integral at each knot, from the knot before its block on."""
        signal, spans = self._signal, self._spans
        gains = np.expm1(s * spans.distinct)
        terms = spans.spread(gains / s) * np.append(0.0, signal.slopes[:-1])
        terms += signal.jumps
        # The recurrence is a bidiagonal system, in which all s follow each other.
        bands = np.empty((*terms.shape, 2), complex)
        bands[..., 0] = spans.spread(-1 - gains)
        bands[:, np.flatnonzero(np.diff(self._blocks, prepend=-1)), 0] = 0.0
        upper = bands.reshape(-1, 2).T
        sums = lapack.ztbtrs(upper, terms.reshape(-1, 1), "U", "T", "U", overwrite_b=True)[0]
        return np.asarray(sums).reshape(terms.shape)


_Sums: TypeAlias = Callable[[], Complex]
_Term: TypeAlias = Callable[[Complex, _Lags, Any, _Sums], Complex]
