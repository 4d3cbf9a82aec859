"""The discrete form of -∇·flux + production, and its derivatives.

The flux along an axis is taken at the points of `Calculus` on that axis, and at the nodes of the
others. Fields have the axes (species, batch, *grid), as in `Call`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from subdiff._probing import may_read
from subdiff._types import Array, Coordinates
from subdiff.nonlinearities.differences import SMALL, slopes
from subdiff.space.axis import along, compact
from subdiff.space.calculus import Calculus
from subdiff.space.grids import StructuredGrid, degree_of
from subdiff.space.laws.calls import Call, Law
from subdiff.space.laws.structure import LONG_STEP, Structure
from subdiff.space.laws.upwind import fitted_flux
from subdiff.space.seams import Seams, inner_edges

Pointwise = Callable[[Array, Sequence[Array]], Array]
Derivatives = dict[tuple[int, int, int], Array]
"""Those that are not zero, by (slot, i, j)."""

_TIMES = 0.37, 41.0  # at which a flux that reads t is tried, for want of knowing the run's


def with_seams(call: Call, grid: StructuredGrid, but: int | None) -> Call:
    """Have a call that reads x take both sides of the edges, but along one axis."""
    if call.reads_x:
        call.seams = Seams(grid.axes, inner_edges(grid.axes, but), call.x)
    return call


class AxisFlux:
    """The flux along the axis k."""

    def __init__(self, grid: StructuredGrid, k: int, flux: Law, species: int) -> None:
        self.k, self.line, self._grid = k, Calculus(grid.axes, k), grid
        self._count, self._timed = max(species, 1), may_read(flux, 3)
        points, lengths = (
            self.line.at_points(along(values, k, len(grid.shape)))
            for values in (grid.axes[k].faces(), grid.axes[k].lengths())
        )
        points.setflags(write=False)
        x: Coordinates = (*grid.x[:k], points, *grid.x[k + 1 :])
        self.call = with_seams(Call("flux", flux, x, species, k), grid, k)
        self._half_lengths = lengths / 2

    @cached_property
    def structure(self) -> Structure:
        """What it depends on."""
        return Structure(self.call, self.k, self._count, _TIMES if self._timed else _TIMES[:1])

    @cached_property
    def _columns(self) -> Array:
        """Which slots of which species count. What is absent at one time may come at another."""
        return np.asarray(self.structure.depends.any(axis=1) | self._timed)

    @cached_property
    def across(self) -> list[int]:
        """The other axes along which it needs the slopes."""
        return [m for m, used in enumerate(self._columns[1:]) if used.any() and m != self.k]

    @cached_property
    def _carried(self) -> list[int]:
        if degree_of(self._grid) > 1:
            return []
        slopes_of = self.structure.depends[1 + self.k]
        # A species may diffuse through another: one that it drives in turn, as in an equation of
        # fourth order, or one with no flux, such as a pressure head. Then there is no flow.
        still = ~self.structure.depends.any(axis=(0, 2))
        partners = (slopes_of & (slopes_of.T | still)).any(axis=1) & ~slopes_of.diagonal()
        return np.flatnonzero((self.structure.carried | self._timed) & ~partners).tolist()

    def variables(self, u: Array, node_slopes: Callable[[int], Array]) -> list[Array]:
        """Return u and its slopes at the points; zero for slopes that the flux does not use."""
        differences = self.line.differences(u)
        found = [self.line.values(u, differences)]
        for m in range(len(self._grid.shape)):
            if m == self.k:
                found.append(self.line.slopes(differences))
            elif m in self.across:
                found.append(self.line.values(node_slopes(m)))
            else:
                found.append(np.zeros(differences.shape))
        return found

    def flux(self, u: Array, grad: Sequence[Array], t: float) -> Array:
        """Return the numerical flux."""
        if not self._carried:
            return self.call(u, grad, t)
        return fitted_flux(self.call, u, grad, t, self.k, self._half_lengths, self._carried)

    def derivatives(self, variables: list[Array], t: float, linear: bool) -> Derivatives:
        """Return those of the numerical flux."""
        columns = self._columns.copy()
        columns[1 + self.k, self._carried] = True
        return derivatives(partial(self.flux, t=t), variables, self._grid, columns, linear)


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
