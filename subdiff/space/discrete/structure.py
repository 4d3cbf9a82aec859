"""The structures of a linear operator that make its systems cheap to solve."""

from __future__ import annotations

import logging

import numpy as np
from scipy import sparse

from subdiff._precision import OF_PRODUCTS
from subdiff._types import Mask
from subdiff.space.discrete.discretization import DiscreteOperator
from subdiff.space.discrete.separable import (
    Factor,
    apply_along,
    eigenvectors,
    free_planes,
    second_difference,
)
from subdiff.space.grids.structured import StructuredGrid, degree_of
from subdiff.space.operators.base import species_count, square_matrix

logger = logging.getLogger("subdiff")


def is_banded(transport: DiscreteOperator) -> bool:
    """Tell whether the nodes form a line, with no mass matrix and no coupling beyond a cell."""
    grid = transport.operator.grid
    if len(grid.shape) > 1 or transport.mass is not None or not transport.has_matrix:
        return False
    matrix, nodes = transport.matrix, grid.shape[0]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    reach = np.abs(rows % nodes - matrix.indices % nodes)
    return bool(np.all((reach <= degree_of(grid)) | (matrix.data == 0)))


def axis_factors(transport: DiscreteOperator) -> list[list[Factor]] | None:
    """Return for each species the operator of each axis, if A is the sum of these."""
    operator, grid = transport.operator, transport.operator.grid
    if transport.mass is not None or not transport.lasting:
        return None
    if grid.communicator.distributed or grid.shape == (1,):
        return None
    given = [operator.axis_matrices(i) for i in range(species_count(operator))]
    if any(matrices is None for matrices in given):
        return None
    fixed = ~transport.free.reshape(-1, *grid.shape)
    trial = np.where(fixed, 0.0, transport.scattered.reshape(fixed.shape))
    image = transport.apply(trial.reshape(operator.shape)).reshape(fixed.shape)
    found = []
    for matrices, mask, field, expected in zip(given, fixed, trial, image, strict=True):
        if matrices is None or (free := free_planes(mask)) is None:
            return None
        name = f"{type(operator).__name__}.axis_matrices()"
        each = [square_matrix(name, m, len(f)) for m, f in zip(matrices, free, strict=True)]
        error = expected - sum(apply_along(m, field, k) for k, m in enumerate(each))
        if np.abs(error[~mask]).max() > OF_PRODUCTS * sum(abs(m.data).max(initial=0) for m in each):
            logger.info("%s do not add up to its matrix, and are not used", name)
            return None
        factors = [_factor(transport, k, each[k], free[k]) for k in range(len(each))]
        if None in factors:
            return None
        found.append([factor for factor in factors if factor is not None])
    return found


def _factor(
    transport: DiscreteOperator, k: int, matrix: sparse.csr_array, free: Mask
) -> Factor | None:
    if found := second_difference(matrix, free):
        return found
    if transport.kept(is_banded):  # elimination beats any eigenvectors there
        return None
    grid = transport.operator.grid
    volumes = grid.axes[k].volumes() if isinstance(grid, StructuredGrid) else np.ones(grid.shape[k])
    return eigenvectors(matrix, free, volumes)
