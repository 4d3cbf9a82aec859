"""The terms that do not depend on u: the source, and the data of the boundary."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import repeat
from operator import is_

import numpy as np

from subdiff import _checks as check
from subdiff import _data
from subdiff._loop.equation.term import Term
from subdiff._types import Array, Coordinates
from subdiff.space.data.interfaces import Interfaces, inner_edges
from subdiff.space.discrete.field_space import FieldSpace
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.operators.base import SpatialOperator, is_constant, species_shape
from subdiff.table import Table, tables_in


def inverse_capacities(operator: SpatialOperator) -> Array | None:
    """Return the field by which f and g are multiplied, or None for 1."""
    if (capacities := operator.capacity_field()) is None:
        return None
    shape, lead = operator.grid.shape, species_shape(operator)
    return 1 / check.field("capacity_field()", capacities, shape, lead)


def both_sides(space: FieldSpace, varies: bool) -> Interfaces:
    """Return the way to evaluate a function, which may jump on edges if it ``varies`` with x."""
    axes = space.grid.axes if isinstance(space.grid, StructuredGrid) else ()
    return Interfaces(axes, inner_edges(axes) if varies else (), space.grid.x)


class Source(Term):
    """The source g(x, t)."""

    name, pointwise, reads_u = "the source", True, False

    def __init__(self, space: FieldSpace, operator: SpatialOperator, source: object) -> None:
        super().__init__(space)
        self._source, self._lead = source, species_shape(operator)
        self.timed = _data.varies(source)
        self._interfaces = both_sides(space, self.timed)
        self._shares = inverse_capacities(operator)
        self._steady = None if self.timed else self._evaluate(0.0)

    def _as_given(self, t: float, x: Coordinates) -> Array:
        value = _data.evaluate(self._source, x, t, name="source", species=self.space.species)
        return check.field("source", value, self.space.grid.shape, self._lead)

    def _evaluate(self, t: float) -> Array:
        g = self._interfaces.mean(self._as_given, t)
        return g if self._shares is None else g * self._shares

    def value(self, u: Array, t: float) -> Array:
        return self._evaluate(t) if self._steady is None else self._steady

    def add_samples(self, rows: Array, fields: Array, times: Sequence[float]) -> None:
        for row, t in zip(rows, times, strict=True):
            row += self._as_given(t, self.space.grid.x)
        self.space.dirichlet.clear(rows)

    def tables(self) -> tuple[Table, ...]:
        return tables_in(self._source)


def _one_object(data: Callable[[float], object], times: Sequence[float]) -> bool:
    """Tell whether an operator's method returns one and the same constant at all these times."""
    if getattr(data, "__func__", None) in (SpatialOperator.load, SpatialOperator.fixed_values):
        return True  # the operator has no such data
    values = map(data, times)
    first = next(values, None)
    return is_constant(first) and all(map(is_, values, repeat(first)))


class Load(Term):
    """What flows in through the boundary: b(t)."""

    name, pointwise, reads_u, timed = "the Neumann or Robin data", False, False, True

    def __init__(self, space: FieldSpace, operator: SpatialOperator) -> None:
        super().__init__(space)
        self._operator = operator

    def value(self, u: Array, t: float) -> Array | None:
        return self._operator.load(t)

    def add_known(self, rows: Array, u: Array, times: Sequence[float]) -> None:
        for row, t in zip(rows, times, strict=True):
            if (load := self._operator.load(t)) is not None:
                row += load

    def is_constant(self, times: Sequence[float]) -> bool:
        return _one_object(self._operator.load, times)

    def validate(self, u: Array, t: float) -> None:
        if (load := self._operator.load(t)) is not None:
            check.field("load", load, self.space.grid.shape, species_shape(self._operator))

    def tables(self) -> tuple[Table, ...]:
        return self._operator.data_tables()


class DirichletValues(Term):
    """The right side at the fixed nodes, where the equation is u = data."""

    name, pointwise, reads_u, timed = "the Dirichlet data", False, False, True

    def __init__(self, space: FieldSpace, operator: SpatialOperator) -> None:
        super().__init__(space)
        self._operator = operator

    def value(self, u: Array, t: float) -> Array:
        return self.space.dirichlet.impose(np.zeros(self.space.shape), t)

    def add_samples(self, rows: Array, fields: Array, times: Sequence[float]) -> None:
        self.add_values(rows, fields, times)

    def is_constant(self, times: Sequence[float]) -> bool:
        return _one_object(self._operator.fixed_values, times)

    def validate(self, u: Array, t: float) -> None:
        check.field("fixed_values", self._operator.fixed_values(t), self.space.dirichlet.shape)
