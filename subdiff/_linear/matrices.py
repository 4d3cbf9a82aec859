"""A plain square matrix as the operator: each of its components is a species at a single node."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from subdiff import _checks as check
from subdiff._ivp.parts import Point
from subdiff._types import Array, Coordinates, Matrix, Shape
from subdiff.errors import ArgumentError, ArgumentTypeError
from subdiff.solution import Solution
from subdiff.solvers.banded import BandedSolver
from subdiff.solvers.base import LinearSolver
from subdiff.solvers.direct import SparseLU
from subdiff.space.grids.domain import Domain
from subdiff.space.operators.base import SpatialOperator, square_matrix

_WIDEST_BAND = 40  # diagonals on each side; beyond them sparse factors are cheaper


@attrs.frozen(slots=False, eq=False, repr=False)
class PlainMatrix(SpatialOperator):
    """The A of D^α y = A y + g."""

    entries: sparse.csr_array
    grid = Point()

    @cached_property
    def species(self) -> tuple[str, ...]:
        return tuple(f"y[{i}]" for i in range(self.entries.shape[0]))

    def matrix(self) -> Matrix:
        return self.entries

    def default_solver(self) -> LinearSolver:
        """Return the solver for its band."""
        rows, columns = self.entries.nonzero()
        narrow = max(len(self.species) - 1, np.abs(rows - columns).max(initial=0)) <= _WIDEST_BAND
        return BandedSolver() if narrow else SparseLU()


def as_operator(matrix: object) -> PlainMatrix:
    """Return a user's matrix as an operator."""
    if not sparse.issparse(matrix):
        if callable(matrix) or isinstance(matrix, Domain | str | None):
            raise ArgumentTypeError(
                "operator must be a SpatialOperator, such as Laplacian(grid), or a square matrix; "
                f"got {check.show(matrix)}."
            )
        matrix = np.atleast_2d(check.floats("operator", matrix))
    shape: Shape = getattr(matrix, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ArgumentError(
            f"operator has shape {shape}; give a square matrix, with a row for each entry of u0."
        )
    return PlainMatrix(square_matrix("operator", matrix, None))


@attrs.frozen(slots=False)
class Entries(Domain):
    """The components of a system with no space, as nodes that are numbered from 0."""

    count: int

    @property
    def x(self) -> Coordinates:
        return (np.arange(float(self.count)),)

    @property
    def weights(self) -> Array:
        return np.ones(self.count)


def with_plain_vectors(solution: Solution) -> Solution:
    """Return the solution for a `PlainMatrix` with no axis for its one node."""
    return attrs.evolve(
        solution,
        u=solution.u[..., 0],
        final=solution.final[..., 0],
        grid=Entries(len(solution.species)),
        species=(),
    )
