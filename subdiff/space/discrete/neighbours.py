"""The nodes next to each node."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from subdiff._types import Array
from subdiff.space.discrete.discretization import DiscreteOperator
from subdiff.space.discrete.probing import sparse_entries
from subdiff.space.grids.axis import cut
from subdiff.space.grids.structured import StructuredGrid


def neighbour_max(transport: DiscreteOperator, u: Array) -> Array:
    """Return the largest value at each node and those next to it; on a mesh, A tells which."""
    grid, comm = transport.operator.grid, transport.operator.grid.communicator
    if not isinstance(grid, StructuredGrid):
        links = transport.kept(_links)
        return np.maximum.reduceat(u.take(links.indices), links.indptr[:-1]).reshape(u.shape)
    largest = u.copy()
    for found, field in zip(
        largest.reshape(-1, *grid.shape), u.reshape(-1, *grid.shape), strict=True
    ):
        for k, axis in enumerate(grid.axes):
            if axis.periodic or comm.distributed:
                padded = comm.pad(field, k, axis.periodic)
                pairs = (found, padded[cut(k, None, -2)]), (found, padded[cut(k, 2, None)])
            else:
                lower, upper = cut(k, None, -1), cut(k, 1, None)
                pairs = (found[lower], field[upper]), (found[upper], field[lower])
            for ours, theirs in pairs:
                np.maximum(ours, theirs, out=ours)
    return largest


def _links(transport: DiscreteOperator) -> sparse.csr_array:
    """Return the neighbours of each node within its species, itself included."""
    matrix = transport.kept(sparse_entries)
    if matrix is None:  # an operator that reaches everywhere singles out no neighbours
        return sparse.csr_array(sparse.eye_array(math.prod(transport.operator.shape)))
    entries, nodes = sparse.coo_array(matrix), math.prod(transport.operator.grid.shape)
    alike = entries.row // nodes == entries.col // nodes
    links = sparse.csr_array((alike * 1.0, (entries.row, entries.col)), shape=entries.shape)
    return sparse.csr_array(links + sparse.eye_array(entries.shape[0]))
