"""Data that jump on the edges between cells.

A node on an edge stands for a part of both cells. Its value must be the mean of the two sides, by
their weights, or the jump is misplaced and only the first order is left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from subdiff._types import Array, Coordinates
from subdiff.space.axis import Axis, along

_JUMP = 1e-10  # of the data: more than a smooth function changes within a few roundings of x


class Seams:
    """Evaluates data at the points x, and across some axes on both sides of the nodes."""

    def __init__(self, axes: Sequence[Axis], across: Iterable[int], x: Coordinates) -> None:
        self._x = x
        self._sides = {k: [along(part, k, len(axes)) for part in axes[k].beside()] for k in across}

    def mean(self, data: Callable[..., Array], *arguments: object) -> Array:
        """Return ``data(*arguments, x)``, which may have leading axes."""
        if not self._sides:
            return data(*arguments, self._x)
        return self._mean(partial(data, *arguments), self._x, list(self._sides))

    def _mean(self, data: Callable[[Coordinates], Array], x: Coordinates, left: list[int]) -> Array:
        if not left:
            return data(x)
        k, *left = left
        before, after, share = self._sides[k]
        first = self._mean(data, (*x[:k], before, *x[k + 1 :]), left)
        kept = first.copy() if first.flags.writeable else first  # the function may use it again
        second = self._mean(data, (*x[:k], after, *x[k + 1 :]), left)
        return kept if np.array_equal(kept, second) else kept + share * (second - kept)


def jumping_axes(
    axes: Sequence[Axis],
    x: Coordinates,
    samples: Iterable[Callable[[Coordinates], Array]],
    but: int | None = None,
) -> list[int]:
    """Return the axes of high degree on whose edges any of these functions jumps."""
    sides = {
        k: [(*x[:k], along(side, k, len(axes)), *x[k + 1 :]) for side in axis.beside()[:2]]
        for k, axis in enumerate(axes)
        if axis.degree > 1 and (axis.cells > 1 or axis.periodic) and k != but
    }
    found = set[int]()
    for data in samples if sides else ():
        for k in sides.keys() - found:
            # The run may never ask for these values, so the data have every right to refuse them.
            with suppress(Exception), np.errstate(all="ignore"):
                before, after = (np.nan_to_num(data(side), posinf=0, neginf=0) for side in sides[k])
                nodes = tuple(range(-len(axes), 0))
                if (np.abs(after - before) > _JUMP * np.abs(after).max(nodes, keepdims=True)).any():
                    found.add(k)
    return sorted(found)
