"""A spatial operator in the form that a run works with."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from subdiff._types import Array, Mask, Vector
from subdiff.space.discrete.separable import (
    Factor,
    apply_along,
    eigenvectors,
    free_planes,
    second_difference,
)
from subdiff.space.grids.axis import cut
from subdiff.space.grids.structured import StructuredGrid, axis_names, degree_of, whole_coordinates
from subdiff.space.operators.base import (
    SpatialOperator,
    fixed_nodes,
    is_constant,
    mass_of,
    matrix_of,
    square_matrix,
)

T = TypeVar("T")
logger = logging.getLogger("subdiff")

_ROUNDING = 1e-13  # of the fastest rate of A: what rounding leaves of a sum that should vanish
_CACHED = 20_000  # values: on more, two passes that only read beat one that writes too
_FEW_NODES = 1000  # on so few, a call costs more than its arithmetic
_GRADED = 100.0  # a grid whose fastest rate is so many times the mean has tiny cells
_PEAK_OVER_MEAN = 3.0  # of the rates of a scattered field, on equal cells
_SHARED = "grid", "shape", "species", "comm", "count", "is_ode", "fixed", "mass"
_SCRAMBLE = 1e6  # so fast a phase differs wholly between neighbours, on any grid that fits


class Discretization:
    """The matrices and fixed nodes of an operator, and reductions over its fields.

    One is made for each run.
    """

    def __init__(self, operator: SpatialOperator) -> None:
        self.operator, self.grid, self.apply = operator, operator.grid, operator.apply
        self.shape, self.species = operator.shape, operator.species
        self.comm, self.count = operator.grid.communicator, max(len(operator.species), 1)
        self.is_ode = self.grid.shape == (1,) and not self.comm.distributed  # a single node
        self.fixed, self.mass = fixed_nodes(operator), mass_of(operator)
        self._in_place: object = None  # constant Dirichlet data that the run's field meets
        self._kept: dict[object, Any] = {}
        self.lasting = True  # whether the operator serves long enough for eigenvectors to pay
        self._last_linearization: Discretization | None = None

    def like(self, operator: SpatialOperator, dissipative: bool) -> Discretization:
        """Return that of a linearization; a ``dissipative`` one amplifies nothing."""
        last = self._last_linearization
        again = last is not None and last.operator is operator
        if last is not None and again and last.lasting:
            return last
        other = self._last_linearization = copy.copy(self)
        shared = {name: vars(self)[name] for name in _SHARED} | {"scattered": self.scattered}
        other.__dict__ = shared | {"operator": operator, "apply": operator.apply, "_kept": {}}
        other.lasting = again
        other._last_linearization = None
        if dissipative:
            other.__dict__["_decays_by_sums"] = np.zeros(self.count)
        return other

    def kept(self, build: Callable[[Discretization], T]) -> T:
        """Return what a function makes of this operator, which is made once."""
        if build not in self._kept:
            self._kept[build] = build(self)
        found: T = self._kept[build]
        return found

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A."""
        return matrix_of(self.operator)

    @cached_property
    def banded(self) -> bool:
        """Whether the nodes form a line, with no mass matrix and no coupling beyond a cell."""
        if len(self.grid.shape) > 1 or self.mass is not None:
            return False
        matrix, nodes = self.matrix, self.grid.shape[0]
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        reach = np.abs(rows % nodes - matrix.indices % nodes)
        return bool(np.all((reach <= degree_of(self.grid)) | (matrix.data == 0)))

    @cached_property
    def factors(self) -> list[list[Factor]] | None:
        """For each species, the operator of each axis, if A is the sum of these."""
        if self.mass is not None or self.comm.distributed or self.is_ode or not self.lasting:
            return None
        given = [self.operator.axis_matrices(i) for i in range(self.count)]
        if any(matrices is None for matrices in given):
            return None
        fixed = np.zeros((self.count, *self.grid.shape), bool)
        fixed.put(self.fixed, True)
        trial = np.where(fixed, 0.0, self.scattered.reshape(fixed.shape))
        image, found = self.apply(trial.reshape(self.shape)).reshape(fixed.shape), []
        for matrices, mask, field, expected in zip(given, fixed, trial, image, strict=True):
            if matrices is None or (free := free_planes(mask)) is None:
                return None
            name = f"{type(self.operator).__name__}.axis_matrices()"
            each = [square_matrix(name, m, len(f)) for m, f in zip(matrices, free, strict=True)]
            error = expected - sum(apply_along(m, field, k) for k, m in enumerate(each))
            if np.abs(error[~mask]).max() > _ROUNDING * sum(
                np.abs(m.data).max(initial=0) for m in each
            ):
                logger.info("%s do not add up to its matrix, and are not used", name)
                return None
            factors = [self._factor(*axis) for axis in enumerate(zip(each, free, strict=True))]
            if None in factors:
                return None
            found.append([factor for factor in factors if factor is not None])
        return found

    def _factor(self, k: int, axis: tuple[sparse.csr_array, Mask]) -> Factor | None:
        if found := second_difference(*axis):
            return found
        if self.banded:  # elimination beats any eigenvectors there
            return None
        if isinstance(self.grid, StructuredGrid):
            return eigenvectors(*axis, self.grid.axes[k].volumes())
        return eigenvectors(*axis, np.ones(self.grid.shape[k]))

    @cached_property
    def decays(self) -> Array:
        """For each species, a rate at which all modes decay at least; below 0 if some may grow."""
        if self.factors is None:
            return self._decays_by_sums
        return np.array([sum(axis.rates.min() for axis in axes) for axes in self.factors])

    @cached_property
    def _decays_by_sums(self) -> Array:
        """A bound that is never above 0, from the sums of the rows of A or its weighted columns."""
        sums = self.apply(np.ones(self.shape))
        sums.put(self.fixed, 0.0)
        if not self.anywhere(sums > 0):
            return np.zeros(self.count)
        growth = self._highest(sums)
        if growth.any() and not self.comm.distributed:
            weights = np.broadcast_to(self.grid.weights if self.mass is None else 1.0, self.shape)
            if (capacities := self.operator.capacity_field()) is not None:
                weights = weights * capacities
            columns = (weights.ravel() @ self.matrix).reshape(self.shape) / weights
            growth = np.minimum(growth, self._highest(columns))
        return -growth

    @cached_property
    def sure_decay(self) -> float:
        """A bound like `decay` that costs next to nothing, unless some modes may grow."""
        return 0.0 if not self._decays_by_sums.any() else self.decay

    def decays_faster(self, rate: float) -> bool:
        """Tell whether all modes are known to decay faster than at this rate."""
        return self.sure_decay > rate or self.decay > rate

    def _highest(self, sums: Array) -> Array:
        rates = np.maximum(sums / self.mass_diagonal - _ROUNDING * self.stiffness, 0.0)
        rates.put(self.fixed, 0.0)
        return self.max_norms(rates)

    @cached_property
    def decay(self) -> float:
        """The least of `decays`."""
        return float(self.decays.min())

    def with_boundary(self, u: Array, t: float) -> Array:
        """Return a copy of u with the Dirichlet data in place."""
        u = u.copy()
        u.put(self.fixed, self.operator.fixed_values(t))
        return u

    def start_from(self, u: Array, t: float) -> Array:
        """Do `with_boundary` for the field that a run starts from."""
        values = self.operator.fixed_values(t)
        self._in_place = values if is_constant(values) and not self.comm.distributed else None
        return self.with_boundary(u, t)

    def holds_data(self, t: float) -> bool:
        """Tell at little cost whether the run's field is sure to meet the Dirichlet data at t."""
        return self._in_place is not None and self.operator.fixed_values(t) is self._in_place

    def boundary_gaps(self, u: Array, times: list[float]) -> Array | None:
        """Return the Dirichlet data at these times minus the run's field u; None if that is 0."""
        gaps = None
        for k, t in enumerate(times):
            if (values := self.operator.fixed_values(t)) is not self._in_place:
                self._in_place = None
                gaps = np.zeros((len(times), len(self.fixed))) if gaps is None else gaps
                gaps[k] = values - u.take(self.fixed)
        return gaps if gaps is not None and self.anywhere(gaps != 0) else None

    def weigh(self, u: Vector) -> Vector:
        """Return M u."""
        return u if self.mass is None else np.asarray(self.mass @ u.ravel()).reshape(u.shape)

    def weigh_each(self, fields: Array) -> Array:
        """Return M u for a stack of fields, which may be the stack itself."""
        if self.mass is None:
            return fields
        return np.ascontiguousarray((self.mass @ fields.reshape(len(fields), -1).T).T).reshape(
            fields.shape
        )

    def add_products(self, sums: Array, fields: Array) -> None:
        """Add A u to each of a stack of fields, for each u of another."""
        if self.is_still:
            return
        if self._by_matrix:
            sums += (self.matrix @ fields.reshape(len(fields), -1).T).T.reshape(fields.shape)
        else:
            for row, field in zip(sums, fields, strict=True):
                row += self.apply(field)

    @cached_property
    def is_still(self) -> bool:
        """Whether nothing moves, at a single node."""
        return (
            self.is_ode
            and not self.apply(
                np.cos(np.arange(self.count)[:, None] ** 2.0).reshape(self.shape)
            ).any()
        )

    @cached_property
    def _by_matrix(self) -> bool:
        """Whether one product with the matrix may stand in for many calls of the operator.

        It may round worse, which matters in tiny cells, and where no fixed node drains the errors.
        """
        drained = len(np.unique(self.fixed // math.prod(self.grid.shape))) == self.count
        few = math.prod(self.shape) <= _FEW_NODES and not self.comm.distributed
        return few and drained and self.stiffness <= _GRADED * self.mean_stiffness

    @cached_property
    def mass_diagonal(self) -> Array | float:
        """The diagonal of M, by which a residual is larger than the rate that it stands for."""
        return 1.0 if self.mass is None else self.mass.diagonal().reshape(self.shape)

    def max_norms(self, values: Array) -> Array:
        """Return the largest magnitude of each species, in a field or a stack of fields."""
        if self.is_ode:
            norms: Array = np.maximum.reduce(np.abs(values).reshape(-1, self.count))
            return norms
        if not self.species:
            if self.comm.distributed:
                return np.array([self.comm.max(float(np.abs(values).max()))])
            if values.size <= _CACHED:
                sizes = np.abs(values, dtype=float)
                return np.array([sizes.item(sizes.argmax())])  # quicker than max
            return np.array([max(values.max(), -values.min())])
        rows = values.reshape(-1, len(self.species), math.prod(self.grid.shape))
        return np.asarray(np.abs(rows).max(axis=2).max(axis=0))

    def range(self, values: Array) -> tuple[float, float]:
        """Return the least and the greatest value."""
        if values.strides[-1] == 0 or self.comm.distributed:
            return -self.comm.max(-float(values.min())), self.comm.max(float(values.max()))
        return values.item(values.argmin()), values.item(values.argmax())  # quicker than min, max

    def extents(self, u: Array) -> Array:
        """Return the greatest minus the least value of each species."""
        if self.is_ode:
            return np.zeros(self.count)
        most = self.comm.max
        return np.array([most(float(row.max())) + most(-float(row.min())) for row in self._rows(u)])

    def means(self, u: Array | Mask) -> Array:
        """Return the mean over the nodes of each species."""
        sums = self.comm.sum(self._rows(np.asarray(u, float)).sum(axis=1))
        return sums / math.prod(self.comm.whole_shape(self.grid.shape))

    def _rows(self, u: Array) -> Array:
        return u.reshape(-1, math.prod(self.grid.shape))

    def place_of_max(self, u: Array) -> str:
        """Return the coordinates and the species of the largest value, as words."""
        row, node = np.unravel_index(u.argmax(), self._rows(u).shape)
        index = np.unravel_index(node, self.grid.shape)
        place = [np.broadcast_to(x, self.grid.shape)[index] for x in self.grid.x]
        # Of several processes that have the largest value, the one with the largest x speaks.
        ours = u.max() == self.comm.max(float(u.max()))
        words = []
        for name, x in zip(axis_names(self.grid), place, strict=True):
            largest = self.comm.max(x if ours else -math.inf)
            ours &= x == largest
            words.append(f"{name}={largest:.6g}")
        return ", ".join(words) + (f" in {self.species[row]!r}" if self.species else "")

    def by_species(self, values: Array) -> Array:
        """Shape one number for each species so that it broadcasts to a field."""
        return values.reshape(-1, *[1] * (len(self.shape) - 1))

    def anywhere(self, mask: Mask) -> bool:
        """Tell whether any entry is true, on any process."""
        return bool(self.comm.max(mask.any()))

    @cached_property
    def scattered(self) -> Array:
        """A field of values in [-1, 1] with no pattern, the same on any number of processes."""
        phase = np.zeros(self.shape)
        for k, (x, whole) in enumerate(zip(self.grid.x, whole_coordinates(self.grid), strict=True)):
            phase += math.sqrt(2 + k) * (x - whole.min()) / (np.ptp(whole) or 1.0)
        if self.species:
            phase += self.by_species(np.arange(len(self.species), dtype=float))
        return np.asarray(np.cos(_SCRAMBLE * (1 + phase) ** 2))

    @cached_property
    def stiffness(self) -> float:
        """About the fastest rate of A, which sets the rounding error of its products."""
        return self._stiffnesses[0]

    @cached_property
    def mean_stiffness(self) -> float:
        """The same as the whole domain feels it, in which tiny cells count for little."""
        return self._stiffnesses[1]

    @cached_property
    def _stiffnesses(self) -> tuple[float, float]:
        rates = np.abs(self.apply(self.scattered)) / self.mass_diagonal
        rates.put(self.fixed, 0.0)
        fastest = self.comm.max(float(rates.max()))
        if not isinstance(self.grid, StructuredGrid) or all(a.even for a in self.grid.axes):
            return fastest, fastest
        weights = self.grid.weights.ravel()
        mean = float((self._rows(rates) @ weights).max() / weights.sum())
        return fastest, min(_PEAK_OVER_MEAN * mean, fastest)

    def neighbour_max(self, u: Array) -> Array:
        """Return the largest value at each node and the nodes next to it."""
        if not isinstance(self.grid, StructuredGrid):
            links = (self._last_linearization or self)._links  # a nonlinear operator has no matrix
            return np.maximum.reduceat(u.take(links.indices), links.indptr[:-1]).reshape(u.shape)
        largest, shape = u.copy(), self.grid.shape
        for found, field in zip(largest.reshape(-1, *shape), u.reshape(-1, *shape), strict=True):
            for k, axis in enumerate(self.grid.axes):
                if axis.periodic or self.comm.distributed:
                    padded = self.comm.pad(field, k, axis.periodic)
                    pairs = (found, padded[cut(k, None, -2)]), (found, padded[cut(k, 2, None)])
                else:
                    lower, upper = cut(k, None, -1), cut(k, 1, None)
                    pairs = (found[lower], field[upper]), (found[upper], field[lower])
                for ours, theirs in pairs:
                    np.maximum(ours, theirs, out=ours)
        return largest

    @cached_property
    def _links(self) -> sparse.csr_array:
        """The neighbours of each node within its species, itself included."""
        entries, nodes = sparse.coo_array(self.matrix), math.prod(self.grid.shape)
        alike = entries.row // nodes == entries.col // nodes
        links = sparse.csr_array((alike * 1.0, (entries.row, entries.col)), shape=entries.shape)
        return sparse.csr_array(links + sparse.eye_array(entries.shape[0]))
