"""Downstream code that mypy and pyright must accept; `nox -s package` checks it."""

from typing import assert_type

import attrs
import numpy as np
from scipy import sparse

import subdiff as sd

LINE = sd.Grid([(0, 1)], 4)


class WithProperty(sd.SpatialOperator):
    @property
    def grid(self) -> sd.Grid:
        return LINE

    def matrix(self) -> sd.Matrix:
        return sparse.coo_matrix(-np.eye(5))


class WithAttribute(sd.SpatialOperator):
    grid: sd.Grid

    def __init__(self, grid: sd.Grid, entries: sparse.sparray) -> None:
        self.grid = grid
        self.entries = entries

    def matrix(self) -> sparse.sparray:
        return self.entries


@attrs.frozen
class WithField(sd.SpatialOperator):
    grid: sd.Grid

    def matrix(self) -> sd.Matrix:
        return sparse.diags_array(-np.ones(5) / self.grid.spacing[0])


class WithConstant(sd.SpatialOperator):
    grid = LINE

    def apply(self, u: sd.Array) -> sd.Array:
        return -u


def product(operator: sd.SpatialOperator, v: sd.Array) -> sd.Array:
    assert_type(operator.grid, sd.Domain)
    return operator.matrix() @ v


def dense(operator: sd.SpatialOperator) -> sd.Array:
    return operator.matrix().toarray()


shifted = sd.Laplacian(LINE).matrix() - 2 * sparse.eye_array(5)
traces = [
    product(operator, np.ones(5)).sum() - dense(operator).trace()
    for operator in (WithProperty(), WithField(LINE), WithAttribute(LINE, sparse.eye_array(5)))
]
