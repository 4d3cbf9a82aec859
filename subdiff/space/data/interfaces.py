"""Data that jump on the edges between cells.

A node on an edge stands for a part of both cells. Its value must be the mean of the two sides, by
their weights, or the jump is misplaced and only the first order is left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from subdiff._lagrange import lagrange_basis
from subdiff._types import Array, Coordinates
from subdiff.space.grids.axis import Axis, along

_JUMP = 1e-10  # of the data: more than a smooth function changes within a few roundings of x


class Interfaces:
    """Evaluates data at the points x, and across some axes on both sides of the nodes."""

    def __init__(self, axes: Sequence[Axis], across: Iterable[int], x: Coordinates) -> None:
        self._axes, self._x = axes, x
        self._sides = {k: [along(part, k, len(axes)) for part in axes[k].beside()] for k in across}

    def __bool__(self) -> bool:
        return bool(self._sides)

    def mean(self, data: Callable[..., Array], *arguments: object) -> Array:
        """Return ``data(*arguments, x)``, which may have leading axes."""
        if not self._sides:
            return data(*arguments, self._x)
        bound = partial(data, *arguments)
        if len(self._sides) > 1:  # two opposite corners tell whether the others are needed
            first = np.array(bound(self._corner(0)))
            if not _differ(first, bound(self._corner(1)), len(self._x)):
                return first
        return self._mean(lambda x, _: bound(x), self._x, list(self._sides), None)

    def weighted_mean(self, data: Callable[[Coordinates], Array], weights: Array) -> Array:
        """Return the mean that keeps the integral of the data times a field, which may jump too."""
        x, across = self._x, list(self._sides)
        total = self._mean(lambda x, w: data(x) * np.asarray(w), x, across, weights)
        return np.asarray(total / self._mean(lambda x, w: np.asarray(w), x, across, weights))

    def _corner(self, side: int) -> Coordinates:
        return tuple(self._sides[k][side] if k in self._sides else c for k, c in enumerate(self._x))

    def _mean(
        self,
        data: Callable[[Coordinates, Array | None], Array],
        x: Coordinates,
        left: list[int],
        weights: Array | None,
    ) -> Array:
        if not left:
            return data(x, weights)
        k, *left = left
        *points, share = self._sides[k]
        first, second = (
            np.array(  # a copy, as the function may use its array again
                self._mean(
                    data,
                    (*x[:k], points[side], *x[k + 1 :]),
                    left,
                    None if weights is None else _limits(weights, self._axes[k], k - len(x), side),
                )
            )
            for side in (0, 1)
        )
        return first if np.array_equal(first, second) else first + share * (second - first)


def _limits(field: Array, axis: Axis, k: int, side: int) -> Array:
    """Give the nodes on edges the values that a positive field tends to, from before or after."""
    found, nodes = np.moveaxis(field, k, -1).copy(), axis.cell_nodes
    inner, end = np.moveaxis(field, k, -1)[..., nodes[:, 1:-1]], np.array([1.0 - side])
    bases = np.array([lagrange_basis(row[1:-1], end)[0] for row in axis.polynomials.nodes])
    limits = (inner * bases).sum(axis=-1)
    found[..., nodes[:, side - 1]] = np.where(limits > 0, limits, inner[..., side - 1])
    return np.moveaxis(found, -1, k)


def _differ(before: Array, after: Array, dimensions: int) -> bool:
    size = np.abs(after).max(tuple(range(-dimensions, 0)), keepdims=True)
    return not (np.abs(after - before) <= _JUMP * size).all()


def inner_edges(axes: Sequence[Axis], but: int | None = None) -> list[int]:
    """Return the axes of high degree that have edges between cells."""
    return [
        k
        for k, axis in enumerate(axes)
        if axis.degree > 1 and (axis.cells > 1 or axis.periodic) and k != but
    ]


def jumping_axes(
    axes: Sequence[Axis], x: Coordinates, data: Callable[[Coordinates], Array]
) -> list[int]:
    """Return the axes of high degree on whose edges a function jumps."""

    def beside(k: int, side: int) -> Array:
        return np.array(data((*x[:k], along(axes[k].beside()[side], k, len(x)), *x[k + 1 :])))

    return [k for k in inner_edges(axes) if _differ(beside(k, 0), beside(k, 1), len(x))]
