"""The flux of the steady profile between two nodes, for a coefficient that changes by much.

With f and Φ as in links.py, and s from 0 to 1 along the link, that flux F solves

    ∫ Φ(s) / (F - f(s)) ds = 1,

as in Eymard, Fuhrmann and Gärtner, Numerische Mathematik 102 (2006). If nothing is carried it is
Kirchhoff's integral, and if nothing diffuses it is Godunov's flux. It is monotone in both nodes.

The panels of the quadrature end at fixed values of u. So when a node moves, only the last panel
changes, and the flux stays monotone even where the coefficient is decades below its mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, legendre

from subdiff._checks import TINY
from subdiff._types import Array, Indices, Mask
from subdiff.space.laws.calls import Call, Times

_POINTS = 9  # of Lobatto's rule, which unlike Gauss's sees a jump next to the end of a panel
_INSIDE = 1 - 1e-10  # the ends are moved in, so that a jump right on one belongs to one side
_DEPTH = 30  # times that panels halve towards u = 0, unless the coefficient fades there
# A panel is cut up if its last coefficients exceed these shares of the change of Φ in it, of Φ
# itself, and, times its width, of the whole integral.
_UNRESOLVED, _NOISE, _NEGLIGIBLE = 3e-3, 1e-6, 1e-11
_PIECES, _LEVELS = 16, 11  # which take a panel down to the rounding of u
_MOST_CUT = 8  # panels for each link: more than these are noise, which no cutting resolves
_SHARP, _MOST_KNOTS = 4, 64  # a panel cut so often holds a kink or a jump, whose place is kept
_ITERATIONS, _CONVERGED = 40, 1e-8  # of Newton's method, whose last step doubles the digits
_LEAST = 1e-30  # of the integral of Φ: stands for no diffusion at all


def _lobatto() -> tuple[Array, Array, Array]:
    """Return points in (0, 1), weights, and the matrix to the last two Legendre coefficients."""
    last = Legendre.basis(_POINTS - 1)
    points = np.concatenate([[-1.0], last.deriv().roots().real, [1.0]])
    weights = 1 / (_POINTS * (_POINTS - 1) * last(points) ** 2)
    tails = np.linalg.inv(legendre.legvander(points, _POINTS - 1))[-2:].T
    return (1 + _INSIDE * points) / 2, weights, tails


_NODES, _WEIGHTS, _TAILS = _lobatto()
_HALVINGS = np.append(np.outer([-1, 1], 0.5 ** np.arange(1.0, _DEPTH + 1)), 0.0)


class Role(NamedTuple):
    """A species, and the one whose slope drives it: itself, or a potential such as a head."""

    species: int
    driver: int
    diffuses: bool
    alone: bool = True  # whether its flux depends on the value of no other species


class Links(NamedTuple):
    """The values at both ends of some links, and the slopes midway."""

    lower: Array
    upper: Array
    grad: Sequence[Array]


class _Panels(NamedTuple):
    link: Indices
    start: Array
    stop: Array


class SteadyProfiles:
    """Integrates along links of the axis k."""

    def __init__(self, call: Call, k: int) -> None:
        self._call, self._k = call, k
        self._x = [np.broadcast_to(x, call.shape).ravel() for x in call.x]
        self._knots: dict[int, Array] = {}  # kinks that were found, which spare the next search

    def flux(
        self, links: Links, where: Indices, fading: Mask, role: Role, carried: bool, t: Times
    ) -> Array:
        """Return the flux of a species on the links with these flat indices.

        On those that are ``fading``, Φ falls towards u = 0. Unless it is ``carried``, f is 0.
        """
        times = t if isinstance(t, Sequence) else (t,)
        batch, points = np.divmod(where, len(self._x[0]))
        order = np.argsort(batch % len(times), kind="stable")  # each time has one call
        where, points, turns = where[order], points[order], batch[order] % len(times)
        lower, upper, *grad = (
            a.reshape(len(a), -1)[:, where] for a in (links.lower, links.upper, *links.grad)
        )
        line = _Lines(
            Links(lower, upper, grad), [x[points] for x in self._x], turns, times, carried
        )
        found = np.empty(len(where))
        found[order] = self._flux(line, fading[order], role)
        return found

    def _flux(self, line: _Lines, fading: Mask, role: Role) -> Array:
        first, last = line.links.lower[role.driver], line.links.upper[role.driver]
        count, widths = len(first), np.abs(last - first)
        if not widths.all():  # Φ vanishes with the slope, so only rounding brings such a link here
            last = np.where(widths, last, np.nextafter(first, np.inf))
            widths = np.abs(last - first)
        panels = self._first_panels(np.minimum(first, last), np.maximum(first, last), fading, role)
        kept, totals = [], np.zeros(count)
        for level in range(_LEVELS):
            link, start, stop = panels
            values = start[:, None] + (stop - start)[:, None] * _NODES
            diffused, flow = line.sample(self._call, self._k, link, values, role)
            shares = (stop - start) / widths[link]
            masses = diffused * (shares[:, None] * _WEIGHTS)
            totals = np.maximum(totals, np.bincount(link, np.abs(masses).sum(axis=1), count))
            rough = _unresolved(diffused, _NEGLIGIBLE * totals[link] / shares)
            if not level:  # a narrow window may conduct between the points
                rough |= (totals[link] == 0) & (shares > 1 / _PIECES)
            if not rough.any() or rough.sum() > _MOST_CUT * count or level == _LEVELS - 1:
                kept.append((link, masses, flow))
                break
            kept.append((link[~rough], masses[~rough], flow[~rough]))
            cut = _Panels(link[rough], start[rough], stop[rough])
            panels = _cut_up(cut)
        if level >= _SHARP:
            self._keep_knots(role, cut)
        link, masses, flow = kept[0] if not level else map(np.concatenate, zip(*kept, strict=True))
        mean = np.bincount(link, masses.sum(axis=1), count)
        if not flow.any():
            return np.asarray(mean, float)
        own = line.links.lower[role.species] - line.links.upper[role.species]
        downhill = np.where(mean, np.sign(mean), np.where(own < 0, -1.0, 1.0))
        signs = downhill[link, None]
        return downhill * _steady(link, np.maximum(signs * masses, 0.0), signs * flow, count)

    def _first_panels(self, low: Array, high: Array, fading: Mask, role: Role) -> _Panels:
        known = self._knots.get(role.species, _HALVINGS[:0])
        fixed = np.concatenate([known, [-np.inf, np.inf]])
        parts = []
        for links, graded in ((np.flatnonzero(fading), False), (np.flatnonzero(~fading), True)):
            if not links.size:
                continue
            edges = np.broadcast_to(fixed, (len(links), len(fixed)))
            if graded:
                top = np.ldexp(1.0, np.frexp(np.maximum(-low, high)[links])[1])
                edges = np.concatenate([edges, top[:, None] * _HALVINGS], axis=1)
            edges = np.minimum(np.maximum(edges, low[links, None]), high[links, None])
            edges.sort(axis=1)
            row, column = np.nonzero(edges[:, 1:] > edges[:, :-1])
            parts.append(_Panels(links[row], edges[row, column], edges[row, column + 1]))
        if len(parts) == 1:
            return parts[0]
        link, start, stop = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(link, kind="stable")
        return _Panels(link[order], start[order], stop[order])

    def _keep_knots(self, role: Role, panels: _Panels) -> None:
        known = self._knots.get(role.species, _HALVINGS[:0])
        new = np.unique([panels.start, panels.stop])
        self._knots[role.species] = np.concatenate([known, new])[-_MOST_KNOTS:]


class _Lines(NamedTuple):
    """Some links in a row, with their places, and the number of the time of each."""

    links: Links
    x: list[Array]
    turns: Indices
    times: Sequence[float]
    carried: bool

    def sample(
        self, call: Call, k: int, link: Indices, values: Array, role: Role
    ) -> tuple[Array, Array]:
        """Return Φ and f at these values of the driver, which have a row for each panel."""
        lower, upper, grad = self.links
        count, j = len(lower), role.driver
        # G, f, and f with the other species midway.
        variants = (2 if role.alone else 3) if self.carried else 1
        u = np.empty((count, len(link), variants, _POINTS))
        if count > 1:
            start, rise = lower[:, link, None], (upper - lower)[:, link, None]
            u[:] = (start + rise * ((values - start[j]) / (rise[j] + TINY)))[:, :, None]
            u[:, :, 2:] = (start + rise / 2)[..., None]
        u[j] = values[:, None]
        slopes = [np.repeat(g[:, link], variants * _POINTS, axis=1).reshape(u.shape) for g in grad]
        slopes[k][j, :, 1:] = 0.0
        x = [np.repeat(c[link], variants * _POINTS) for c in self.x]
        ends = self.turns[link].searchsorted(np.arange(len(self.times) + 1)) * variants * _POINTS
        rows = [a.reshape(count, -1) for a in (u, *slopes)]
        found = np.empty(u[0].size)
        for t, begin, end in zip(self.times, ends.tolist(), ends[1:].tolist(), strict=False):
            if end > begin:
                given = [row[:, begin:end] for row in rows]
                found[begin:end] = call.in_a_row(given, [c[begin:end] for c in x], t)[role.species]
        found = found.reshape(u.shape[1:])
        if not self.carried:
            return found[:, 0], found[:, :0, 0]
        return found[:, 0] - found[:, 1], found[:, -1]


def _unresolved(values: Array, negligible: Array) -> Mask:
    tails = np.abs(values @ _TAILS).sum(axis=1)
    rough = tails > np.maximum(negligible, _NOISE * np.abs(values[:, _POINTS // 2]))
    if rough.any():
        rough[rough] = tails[rough] > _UNRESOLVED * np.ptp(values[rough], axis=1)
    return np.asarray(rough)


def _cut_up(panels: _Panels) -> _Panels:
    edges = np.linspace(panels.start, panels.stop, _PIECES + 1, axis=1)
    return _Panels(np.repeat(panels.link, _PIECES), edges[:, :-1].ravel(), edges[:, 1:].ravel())


def _steady(link: Indices, masses: Array, flow: Array, count: int) -> Array:
    """Return the F above all f at which Σ masses / (F - f) is 1, or else the greatest f.

    The reciprocal of that sum is concave, so Newton's method rises to the root from below.
    """
    link = np.repeat(link, _POINTS)
    masses, flow = masses.ravel(), flow.ravel()
    top, excess = np.full(count, -np.inf), np.zeros(count)
    np.maximum.at(top, link, flow)
    gaps = top[link] - flow
    total = np.bincount(link, masses, count)
    units = np.where(total, total, 1.0)
    masses, gaps = masses / units[link], gaps / units[link]
    np.maximum.at(excess, link, masses - gaps)
    excess = np.maximum(np.maximum(excess, 1 - np.bincount(link, masses * gaps, count)), _LEAST)
    for _ in range(_ITERATIONS):
        distances = gaps + excess[link]
        terms = masses / distances
        sums = np.bincount(link, terms, count)
        step = (
            np.maximum(sums - 1, 0.0) * sums / (np.bincount(link, terms / distances, count) + TINY)
        )
        excess += step
        if (step <= _CONVERGED * excess).all():
            break
    return np.asarray(top + excess * total)
