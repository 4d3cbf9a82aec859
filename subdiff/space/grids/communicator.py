"""The processes that share a field. In a serial run there is one."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import numpy as np

from subdiff._checks import FLOAT
from subdiff._types import Array, Shape, Vector

T = TypeVar("T")


class Communicator:
    """The reductions and transfers between the processes that share a `Domain`.

    This class is for one process, where all are trivial; `subdiff.petsc` has one for MPI. Every
    process must make the same calls in the same order.

    Attributes
    ----------
    distributed : bool
        Whether fields are split over MPI ranks.
    is_root : bool
        Whether this is the process that prints and writes files.
    """

    distributed = False
    is_root = True

    def sum(self, values: Array) -> Array:
        """Add up a small array over all processes."""
        return values

    def max(self, value: float | np.bool_) -> float:
        """Return the largest value on any process, or NaN if one has that."""
        return float(value)

    def norm(self, values: Vector) -> float:
        """Return the Euclidean norm of a whole field."""
        flat = values.ravel()
        return math.sqrt(flat.dot(flat) if flat.dtype is FLOAT else np.vdot(flat, flat).real)

    def allgather(self, value: T) -> list[T]:
        """Return a small value from each process."""
        return [value]

    def together(self) -> AbstractContextManager[None]:
        """Return a context in which an exception on one process is raised on all."""
        return nullcontext()

    def whole_shape(self, shape: Shape) -> Shape:
        """Return the shape of a whole field, given that of this process's part."""
        return shape

    def pad(self, field: Array, axis: int, periodic: bool) -> Array:
        """Add the neighbouring plane at both ends of an axis; at a boundary, repeat the last."""
        ends = (-1, 0) if periodic else (0, -1)
        return np.concatenate([field.take(ends[:1], axis), field, field.take(ends[1:], axis)], axis)

    def gather(self, field: Array) -> Array | None:
        """Return the whole of one field on the root, and None elsewhere."""
        return field

    def scatter(self, whole: Array) -> Array:
        """Return this process's part of a field that the root has; others pass any array."""
        return whole


SERIAL = Communicator()
