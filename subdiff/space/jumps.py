"""Finding where a function of x jumps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from subdiff._types import Array, Coordinates, Indices
from subdiff.space.axis import Axis, spread

Profile = Callable[[Coordinates], Array]
"""Gives a function's values at points, in the shape that these broadcast to."""

_NOISE = 1e-9  # of the largest value: a smaller jump is of no account
_PERSISTS = 0.3  # a jump keeps at least this share of its size from one look to the next
_PIECES, _LOOKS = 32, 11  # each look narrows a jump down so far, and so many reach rounding
# By dimension: samples along an axis, and lines across each of the others.
_SAMPLES, _LINES = (4096, 512, 128), (1, 40, 16)
_SAME_PLACE = 1e-12  # of an axis: jumps on two lines that are this close lie on one plane


def scan(axes: Sequence[Axis], k: int) -> Coordinates:
    """Return points on some lines along the axis k, which miss all round numbers across it."""
    lines, dim = [], len(axes) - 1
    for i, axis in enumerate(axes):
        shares = (np.arange(_LINES[dim]) + 1 / np.sqrt(5 + 2 * i)) / _LINES[dim]
        shares = np.linspace(0, 1, _SAMPLES[dim]) if i == k else shares
        positions = axis.low + (axis.high - axis.low) * shares
        lines.append(positions.clip(axis.low + axis.margin, axis.high - axis.margin))
    return spread(lines)


def jumps_along(
    profile: Profile, x: Coordinates, k: int, values: Array, scale: float
) -> tuple[Indices, Array]:
    """Return the number of the line and the position of each jump along the axis k, in order.

    ``values`` are those at the points x, and ``scale`` is the largest of the function. A front that
    is far thinner than the samples counts as a jump. Of several between two samples, one is found.
    """
    samples = x[k].ravel()
    across = np.moveaxis(values, k, -1).shape[:-1]
    gaps = np.diff(samples)
    slopes = np.diff(np.moveaxis(values, k, -1).reshape(-1, len(samples))) / gaps
    padded = np.concatenate([slopes[:, 1:2], slopes, slopes[:, -2:-1]], axis=1)
    before, after = padded[:, :-2], padded[:, 2:]
    # A smooth function has a slope between those of the neighbouring gaps, but at an inflection.
    excess = np.abs(slopes - slopes.clip(np.minimum(before, after), np.maximum(before, after)))
    lines, gap = np.nonzero(excess * gaps > _NOISE * scale)
    low, high, sizes = samples[gap], samples[gap + 1], excess[lines, gap] * gaps[gap]
    others = [c.ravel() for i, c in enumerate(x) if i != k]
    index = np.unravel_index(lines, across) if others else ()
    places = [c[i] for c, i in zip(others, index, strict=True)]
    active, found = np.arange(len(lines)), np.zeros(len(lines), bool)
    for look in range(_LOOKS):
        if not active.size:
            break
        cuts = np.linspace(low[active], high[active], _PIECES + 1, axis=1)
        points = [np.broadcast_to(c[active, None], cuts.shape) for c in places]
        changes = np.diff(at_points(profile, [*points[:k], cuts, *points[k:]]))
        changes = np.abs(changes - np.sort(changes)[:, _PIECES // 2, None])
        rows, piece = np.arange(len(active)), changes.argmax(axis=1)
        low[active], high[active] = cuts[rows, piece], cuts[rows, piece + 1]
        persists = changes[rows, piece] > _PERSISTS * sizes[active]
        active = active[persists]
        found[active] |= look == 0
    return lines[found], ((low + high) / 2)[found]


def at_points(profile: Profile, coordinates: Sequence[Array]) -> Array:
    """Evaluate at scattered points, given arrays of one shape."""
    column = (-1, *[1] * (len(coordinates) - 1))
    return profile(tuple(c.reshape(column) for c in coordinates)).reshape(coordinates[0].shape)


def planes_of_jumps(
    profile: Profile, axes: Sequence[Axis], k: int, values: Array | None = None
) -> tuple[Array, bool]:
    """Return the planes across the axis k on which a function jumps, and whether it has others.

    ``values`` are those at the points of `scan`, if they are at hand.
    """
    x, axis = scan(axes, k), axes[k]
    values = profile(x) if values is None else values
    places = np.sort(jumps_along(profile, x, k, values, float(np.abs(values).max()))[1])
    if len(axes) == 1:
        return places, False
    close = np.diff(places) <= _SAME_PLACE * (axis.high - axis.low) + axis.margin
    first = np.flatnonzero(np.append(True, ~close)[: len(places)])
    lines = np.diff([*first, len(places)])
    return places[first[lines > 1]], bool((lines == 1).any())
