"""What a run hands out: linear functions of the field, each at its own times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from subdiff._linear.inputs import Input
from subdiff._types import Array, Complex
from subdiff.observers.series import Flux, Integral, Probes, measure_of
from subdiff.space.operators.base import SpatialOperator


class Reading:
    """The whole field. Values have three axes: rows, species, and nodes or points.

    Attributes
    ----------
    times : array
        When it is wanted, in increasing order.
    unit : array or float
        What it gives for a smooth field of size 1.
    """

    def __init__(self, operator: SpatialOperator, times: Array) -> None:
        self.operator, self.times, self.count = operator, times, max(len(operator.species), 1)
        self.unit: Array | float = 1.0

    def of_fields(self, fields: Array, storage: Callable[[], Array]) -> Array:
        """Return its linear part for a stack of fields, given a way to their storage."""
        return fields.reshape(len(fields), self.count, -1)

    def of_transforms(self, fields: Complex, storage: Callable[[], Complex]) -> Array:
        """Return `of_fields` for the imaginary parts of a stack, and then for the real ones."""
        return self.of_fields(_parts(fields), cache(lambda: _parts(storage())))

    def of_data(self, inputs: Sequence[Input]) -> Array | float:
        """Return at each of its times what it would be for u = 0."""
        return 0.0


def _parts(fields: Complex) -> Array:
    return np.concatenate([fields.imag, fields.real])


class Series(Reading):
    """What `Probes`, an `Integral` or an `Average` records."""

    def __init__(
        self, operator: SpatialOperator, times: Array, recorder: Probes | Integral
    ) -> None:
        super().__init__(operator, times)
        self._measure = measure_of(recorder, operator)
        if isinstance(recorder, Integral):
            ones = np.ones((1, *operator.shape))
            self.unit = np.abs(self.of_fields(ones, ones.copy)).max()

    def of_fields(self, fields: Array, storage: Callable[[], Array]) -> Array:
        rows = fields.reshape(-1, *self.operator.grid.shape)
        return np.asarray(self._measure(rows, 0.0, storage)).reshape(len(fields), self.count, -1)


class Outflows(Reading):
    """What a `Flux` records, which depends on the boundary data as well as on the field."""

    def __init__(self, operator: SpatialOperator, times: Array, recorder: Flux) -> None:
        super().__init__(operator, times)
        self._measure, zero = measure_of(recorder, operator), np.zeros(operator.shape)
        self._first = self._at(zero, 0.0, lambda: zero)
        ramp = zero + sum(np.exp((x - x.min()) / (np.ptp(x) or 1) - 1) for x in operator.grid.x)
        self.unit = np.abs(self.of_fields(ramp[None], lambda: zero[None])[0, :, 0])

    def _at(self, u: Array, t: float, storage: Callable[[], Array]) -> Array:
        rows = u.reshape(self.count, *self.operator.grid.shape)
        return np.asarray(self._measure(rows, t, storage)).reshape(self.count, 1)

    def of_fields(self, fields: Array, storage: Callable[[], Array]) -> Array:
        def one(k: int) -> Array:
            return self._at(fields[k], 0.0, lambda: storage()[k])

        return np.array([one(k) for k in range(len(fields))]) - self._first

    def of_data(self, inputs: Sequence[Input]) -> Array:
        zero = np.zeros(self.operator.shape)
        found = np.tile(self._first, (len(self.times), 1, 1))
        for each in inputs:
            if each.time is not None:
                change = self._at(zero, each.time, lambda: zero) - self._first
                found += each.signal.values(self.times)[:, None, None] * change
        return found
