"""The discrete form of -∇·flux + production, and its derivatives.

The flux along an axis is taken at the points of `Calculus` on that axis, and at the nodes of the
others. Fields have the axes (species, batch, *grid), as in `Call`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from subdiff._probing import LONG_STEP, TRIAL_VALUES, dependence, seems_linear
from subdiff._types import Array, Coordinates, Mask, Shape
from subdiff.nonlinearities.differences import SMALL, slopes
from subdiff.space.data.interfaces import Interfaces, inner_edges
from subdiff.space.grids.axis import along, compact
from subdiff.space.grids.calculus import Calculus
from subdiff.space.grids.structured import StructuredGrid, degree_of
from subdiff.space.laws.calls import Call, Law, Times
from subdiff.space.laws.upwind import carried_species, fitted_flux

Pointwise = Callable[[Array, Sequence[Array]], Array]
Derivatives = dict[tuple[int, int, int], Array]
"""Those that are not zero, by (slot, i, j)."""

_NUDGE = 1e-6  # of u: by so much two nodes are moved apart, to see whether a flow would carry it


def with_interfaces(call: Call, grid: StructuredGrid, but: int | None) -> Call:
    """Have a call take both sides of the edges, but along one axis."""
    call.take_sides(Interfaces(grid.axes, inner_edges(grid.axes, but), call.x))
    return call


class AxisFlux:
    """The flux along the axis k."""

    def __init__(self, grid: StructuredGrid, k: int, flux: Law, species: int) -> None:
        self.k, self.line, self._grid = k, Calculus(grid.axes, k), grid
        self._count = max(species, 1)
        points, lengths = (
            self.line.at_points(along(values, k, len(grid.shape)))
            for values in (grid.axes[k].faces(), grid.axes[k].lengths())
        )
        points.setflags(write=False)
        x: Coordinates = (*grid.x[:k], points, *grid.x[k + 1 :])
        self.call = with_interfaces(Call("flux", flux, x, species, k), grid, k)
        self._half_lengths = lengths / 2

    @property
    def _trial_shape(self) -> Shape:
        batch = -(-TRIAL_VALUES // math.prod(self.call.shape))
        return (1 + len(self.call.x)) * self._count, batch, *self.call.shape

    @cached_property
    def depends(self) -> Mask:
        """Whether the flux of the species i is seen to depend on a slot of j, at [i, slot, j]."""
        found = dependence(partial(self.call.of_rows, t=0.0), self._trial_shape, self._count)
        return found.reshape(self._count, -1, self._count)

    def seems_linear(self) -> bool:
        """Tell whether the flux looks like a constant plus constants times its variables."""
        return seems_linear(partial(self.call.of_rows, t=0.0), self._trial_shape)

    @cached_property
    def _fitted(self) -> list[int]:
        """The species whose flux is fitted. Either way the user's flux is discretized."""
        if degree_of(self._grid) > 1:
            return []
        if self._count == 1:
            return [0]
        # A species may diffuse through another: one that it drives in turn, as in an equation of
        # fourth order, or one with no flux, such as a pressure head. Fitting would take that for
        # a flow with no diffusion, and fall to the first order.
        slopes_of, still = self.depends[:, 1 + self.k], ~self.depends.any(axis=(1, 2))
        partners = (slopes_of & (slopes_of.T | still)).any(axis=1) & ~slopes_of.diagonal()
        return np.flatnonzero(~partners).tolist()

    def variables(self, u: Array, node_slopes: Callable[[int], Array]) -> list[Array]:
        """Return u and its slopes at the points."""
        line, differences = self.line, self.line.differences(u)
        slopes = (
            line.slopes(differences) if m == self.k else line.values(node_slopes(m))
            for m in range(len(self._grid.shape))
        )
        return [line.values(u, differences), *slopes]

    def flux(self, u: Array, grad: Sequence[Array], t: Times) -> Array:
        """Return the numerical flux."""
        return fitted_flux(self.call, u, grad, t, self.k, self._half_lengths, self._fitted)

    def derivatives(self, variables: list[Array], t: float, linear: bool) -> Derivatives:
        """Return those of the numerical flux."""
        fitted = self._fitted
        if fitted and not linear:  # most fluxes carry nothing, and then need a quarter of the calls
            u, *grad = variables
            sizes = np.abs(u).max(axis=tuple(range(1, u.ndim)), keepdims=True)
            grad[self.k] = grad[self.k] + _NUDGE * np.where(sizes, sizes, 1) / self._half_lengths
            fitted = carried_species(self.call, u, grad, t, self.k, self._half_lengths, fitted)
        flux = partial(
            fitted_flux, self.call, t=t, k=self.k, half_lengths=self._half_lengths, species=fitted
        )
        columns = np.ones((len(variables), self._count), bool)
        return derivatives(flux, variables, self._grid, columns, linear)


def derivatives(
    function: Pointwise, variables: list[Array], grid: StructuredGrid, columns: Array, linear: bool
) -> Derivatives:
    """Differentiate in the variables for which ``columns[slot, species]`` is true."""
    stacked, count = np.concatenate(variables), len(variables[0])

    def of_rows(rows: Array) -> Array:
        u, *grad = rows.reshape(len(variables), *variables[0].shape)
        return function(u, grad)

    value, found = of_rows(stacked).copy(), {}
    sizes = np.abs(stacked).reshape(len(variables), count, -1).max(axis=2)
    lengths = np.array([np.inf, *(axis.high - axis.low for axis in grid.axes)])
    floors = SMALL * sizes + sizes[0] / lengths[:, None]
    for slot, j in np.argwhere(columns).tolist():
        if linear:
            far = np.zeros(stacked.shape)
            far[slot * count + j] = LONG_STEP
            column = (of_rows(far) - value) / LONG_STEP
        else:
            column = slopes(of_rows, stacked, value, slot * count + j, floors[slot, j])
        for i, entry in enumerate(column[:, 0]):
            if entry.any():
                found[slot, i, j] = _collapsed(entry) if linear else entry
    return found


def _collapsed(values: Array) -> Array:
    """Give an array the length 1 on the axes along which it is constant."""
    for k in range(values.ndim):
        if (values == (first := values.take([0], k))).all():
            values = first
    return compact(values)
