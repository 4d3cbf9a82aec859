"""Spectral elements for ∇·(k∇u - vu) on a structured grid of degree 2 or more."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from subdiff._types import Array, Matrix
from subdiff.space.data.boundary import Side
from subdiff.space.grids.axis import along, compact, line_of
from subdiff.space.grids.calculus import Calculus
from subdiff.space.grids.structured import StructuredGrid


class WeakForm:
    """Offers what `Stencil` does. Arrays have length 1 on axes along which they are constant."""

    def __init__(
        self,
        grid: StructuredGrid,
        diffusivities: list[Array],
        velocities: list[Array],
        sides: list[Side],
    ) -> None:
        self._grid, ndim = grid, len(grid.shape)
        self._lines = [Calculus(grid.axes, k) for k in range(ndim)]
        self._by_value, self._by_slope = (
            [
                line.at_points(compact(values))
                for line, values in zip(self._lines, part, strict=True)
            ]
            for part in (velocities, [-k for k in diffusivities])
        )
        self._flows = [bool(values.any()) for values in self._by_value]
        self._rests = [np.zeros((1,) * ndim) for _ in grid.axes]  # what leaves through the sides
        for side in sides:
            k = side.axis
            velocity = np.take(compact(velocities[k]), [-side.upper], k)
            leaving = compact(side.coefficient) + (velocity if side.upper else -velocity)
            if leaving.any():
                on_side = along(np.zeros(grid.shape[k]), k, ndim)
                on_side[side.index] = side.exposure
                self._rests[k] = self._rests[k] - on_side * leaving
        self._rest: Array = sum(self._rests, np.zeros((1,) * ndim))
        self._drains = bool(self._rest.any())

    def _flux(self, u: Array, k: int) -> Array:
        line = self._lines[k]
        differences = line.differences(u)
        flux = line.slopes(differences)
        flux *= self._by_slope[k]
        if self._flows[k]:
            flux += self._by_value[k] * line.values(u, differences)
        return flux

    def apply(self, u: Array) -> Array:
        """Return A u from fluxes, so that rounding scales with these and keeps mass."""
        first, *others = (
            line.gains(line.transfers(self._flux(u, k))) for k, line in enumerate(self._lines)
        )
        for gains in others:
            first += gains
        if self._drains:
            first += self._rest * u
        return first

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A."""
        parts = list(zip(self._lines, self._by_value, self._by_slope, strict=True))
        return assembled(parts, np.broadcast_to(self._rest, self._grid.shape))

    def axis_matrices(self) -> list[Matrix] | None:
        """Return the matrix of each axis, if its coefficients depend on no other."""
        matrices: list[Matrix] = []
        for k, axis in enumerate(self._grid.axes):
            parts = self._by_value[k], self._by_slope[k], self._rests[k]
            by_value, by_slope, rest = (line_of(values, k) for values in parts)
            if by_value is None or by_slope is None or rest is None:
                return None
            part = Calculus([axis], 0), by_value, by_slope
            matrices.append(assembled([part], np.broadcast_to(rest, axis.size)))
        return matrices

    def outflow(self, u: Array, side: Side) -> float:
        """Return the flux out through a side."""
        rates = self._lines[side.axis].outflow(self._flux(u, side.axis), side.upper)
        return float((self._grid.weights[side.index] * rates).sum())


def assembled(parts: list[tuple[Calculus, Array, Array]], diagonal: Array) -> sparse.csr_array:
    """Return the matrix of fluxes along some axes, each with its factors of u and of u′."""
    size = math.prod(diagonal.shape)
    entries = np.concatenate([diagonal.ravel(), *(line.entries(*flux) for line, *flux in parts)])
    rows, columns = (
        np.concatenate([np.arange(size), *(line.pattern[k] for line, *_ in parts)]) for k in (0, 1)
    )
    return sparse.csr_array((entries, (rows, columns)), shape=(size, size))
