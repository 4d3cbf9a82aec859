"""The flux between two nodes of degree 1, which neither oscillates nor locks a front.

It stands for the flux of the steady profile between them. Along the straight line from one node to
the other, the flux G of a species is split into f, which is left when its slope is zero and which
the flow carries, and Φ = G - f, which diffuses. Both are taken at the nodes and midway.

Where Φ changes little, G is weighted towards the upstream node by Langevin's function of the cell
Péclet number. For a linear flux that is the scheme of Scharfetter and Gummel, and without diffusion
that of Engquist and Osher on two pieces. Where the flow is resolved it is the midpoint rule, up to
second order, and where G is the same all along, as in a fluid at rest, it is exact. The few links
on which Φ changes much get the integrals of `SteadyProfiles`.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from subdiff._checks import TINY
from subdiff._types import Array
from subdiff.space.laws.calls import Call, Times
from subdiff.space.laws.profiles import Links, Role, SteadyProfiles

AT_ONCE = 16384  # values, up to which one call for all variants beats one for each
# Between these bends of Φ, as shares of it, the integrals take over by degrees.
_SMOOTH, _ROUGH = 0.02, 0.08
# Where something is carried, a change of Φ from end to end counts for so much beside a bend; and
# for the second more if the flow rules.
_TILT, _TILT_IN_FLOW = 0.04, 0.06
# Φ is of no account below these shares of the change of f, and of the largest flux.
_OF_FLOW, _OF_LARGEST = 1e-4, 1e-9
_DIP = 0.1  # of a link: so much of it may lie below zero beside a front, with no effect
_WIDE = 1e-3  # of the largest value: so wide a link may conduct between three points that do not
_CENTRAL, _UPWIND = 1e-3, 1e17  # half Péclet numbers: for a series, and where nothing is left

Variant = tuple[Array, Sequence[Array]]


class _Roughness(NamedTuple):
    """By how much Φ fails to be constant, what that is measured against, and Φ at both ends."""

    excess: Array
    size: Array
    first: Array
    last: Array


class LinkFlux:
    """The flux along the axis k. Species that have no role keep its value midway.

    Attributes
    ----------
    plain : bool
        Whether the last call found nothing but the value midway.
    """

    def __init__(self, call: Call, k: int, roles: Sequence[Role]) -> None:
        self._call, self._k, self._roles = call, k, roles
        self._profiles = SteadyProfiles(call, k)
        self._carried: list[Role] = []  # in the last call, which only tells what to ask for first
        self.plain = False

    def __call__(self, links: Links, t: Times, linear: bool = False) -> Array:
        """Return the flux; with ``linear``, that which a linear function would have.

        Otherwise a species whose f is 0 midway on all links is not carried.
        """
        lower, upper, grad = links
        middle = lower + upper
        middle *= 0.5
        variants = [(middle, grad), (lower, grad), (upper, grad)]
        variants += [(middle, self._level(grad, role)) for role in self._roles]
        expected = self._carried
        ends = [v for role in expected for v in self._at_ends(links, middle, role)]
        flux, first, last, *rest = self._values(variants + ends, t)
        flows = {role: f[role.species] for role, f in zip(self._roles, rest, strict=False)}
        self._carried = carried = [role for role, f in flows.items() if linear or f.any()]
        at_ends = rest[len(flows) :]
        if carried != expected:
            ends = [v for role in carried for v in self._at_ends(links, middle, role)]
            at_ends = self._values(ends, t)
        self.plain = not carried
        remaining = iter(at_ends)
        for role in self._roles:
            i = role.species
            diffused = first[i], flux[i], last[i]
            if role in carried:
                own_ends = [values[i] for values in islice(remaining, 2 if role.alone else 4)]
                flux[i], roughness = _fitted(links, role, diffused, flows[role], own_ends)
            else:
                roughness = _roughness(*diffused)
            if not linear:
                self._integrate(flux[i], roughness, links, role, t)
        return flux

    def carries(self, u: Array, grad: Sequence[Array], t: Times) -> bool:
        """Tell whether the flow carries any species at these values."""
        return any(self._call(u, self._level(grad, r), t)[r.species].any() for r in self._roles)

    def _level(self, grad: Sequence[Array], role: Role) -> list[Array]:
        """Return the slopes, with that which drives a species at zero."""
        level = np.zeros(grad[self._k].shape) if len(grad[0]) == 1 else grad[self._k].copy()
        if len(level) > 1:
            level[role.driver] = 0.0
        return [level if m == self._k else slope for m, slope in enumerate(grad)]

    def _at_ends(self, links: Links, middle: Array, role: Role) -> list[Variant]:
        """Return the arguments of f at both ends; then those with the other species midway."""
        level, ends = self._level(links.grad, role), [links.lower, links.upper]
        for end in ends[:] if not role.alone else ():
            ends.append(middle.copy())
            ends[-1][role.driver] = end[role.driver]
        return [(end, level) for end in ends]

    def _values(self, variants: list[Variant], t: Times) -> list[Array]:
        calls = len(t) if isinstance(t, Sequence) else 1
        if not variants or variants[0][0].size * len(variants) > AT_ONCE * calls:
            return [self._call(*variant, t).copy() for variant in variants]
        shape = variants[0][0].shape
        fields, *slopes = (
            np.concatenate(a, 1) for a in zip(*((v, *g) for v, g in variants), strict=True)
        )
        found = self._call(fields, slopes, t).reshape(shape[0], -1, *shape[1:])
        return list(found.swapaxes(0, 1).copy())

    def _integrate(
        self, flux: Array, roughness: _Roughness, links: Links, role: Role, t: Times
    ) -> None:
        """Put the flux of the steady profile in place on the rough links."""
        excess, size, first, last = roughness
        suspects = np.flatnonzero(excess >= _SMOOTH * size if role.diffuses else excess)
        if not suspects.size:
            return
        excess, size = excess.take(suspects), size.take(suspects)
        low, high = (end[role.driver].take(suspects) for end in links[:2])
        rough = excess / (size + _OF_LARGEST * np.abs(flux).max() + TINY)
        if role.diffuses and not size.all():
            wide = np.abs(high - low) > _WIDE * np.abs(links.lower[role.driver]).max()
            rough[(size == 0) & wide] = _ROUGH
        chosen = rough > _SMOOTH
        if not chosen.any():
            return
        self.plain = False
        where, low, high = suspects[chosen], low[chosen], high[chosen]
        rises = np.abs(last.take(where)) - np.abs(first.take(where))
        # A coefficient that is least at the end nearer to zero, and is not singular in between.
        fading = (rises * (np.abs(high) - np.abs(low)) > 0) & (
            low * high >= -_DIP * (high - low) ** 2
        )
        share = np.minimum((rough[chosen] - _SMOOTH) / (_ROUGH - _SMOOTH), 1.0)
        share = share**3 * (10 + share * (6 * share - 15))  # with two continuous derivatives
        # A flow that is nothing midway may yet be strong at a wet end.
        carried = role in self._carried or not fading.all()
        steady = self._profiles.flux(links, where, fading, role, carried, t)
        flux.put(where, (1 - share) * flux.take(where) + share * steady)


def _roughness(first: Array, middle: Array, last: Array) -> _Roughness:
    total = first + last
    excess = total - middle
    excess -= middle
    np.abs(excess, excess)
    total += middle
    total /= 3
    return _Roughness(excess, np.abs(total, total), first, last)


def _fitted(
    links: Links, role: Role, totals: tuple[Array, Array, Array], flow: Array, ends: list[Array]
) -> tuple[Array, _Roughness]:
    """Return the flux of a species that is carried, given G, and f midway and at the ends."""
    first, middle, last = totals[0] - ends[0], totals[1] - flow, totals[2] - ends[1]
    before, after = ends[-2] - flow, ends[-1] - flow
    variation = np.abs(before) + np.abs(after)
    half_peclet = variation / (2 * np.abs(middle) + variation / _UPWIND + TINY) + TINY
    tanh = np.tanh(half_peclet)
    langevin = np.where(half_peclet < _CENTRAL, half_peclet / 3, 1 / tanh - 1 / half_peclet)
    downhill = np.sign(links.lower[role.species] - links.upper[role.species])
    if role.driver != role.species:
        downhill = np.where(middle, np.sign(middle), downhill)
    tilt = (first - last) * langevin
    upstream = langevin * variation + tilt * (before - after) / (variation + TINY)
    curved = (before + after + first + last - 2 * middle) * tanh**2
    excess, size, *_ = _roughness(first, middle, last)
    excess += np.abs(first - last) * (_TILT + _TILT_IN_FLOW * langevin)
    flux = totals[1] + 0.5 * (curved + downhill * upstream)
    return flux, _Roughness(excess, size + _OF_FLOW * variation, first, last)
