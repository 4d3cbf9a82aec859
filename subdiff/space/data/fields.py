"""Values of u that users give, such as initial data and doses, on the nodes of an operator."""

from __future__ import annotations

from functools import partial

import numpy as np

from subdiff import _data
from subdiff._types import Array
from subdiff.space.data.interfaces import Interfaces, jumping_axes
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.operators.base import SpatialOperator


def on_nodes(name: str, kept: object, operator: SpatialOperator) -> Array:
    """Return kept data as a field; where they jump on a node, the mean that keeps their amount."""
    grid = operator.grid
    sample = partial(_data.sample, name, kept, shape=grid.shape, species=operator.species)
    if isinstance(grid, StructuredGrid) and _data.varies(kept):
        across, capacities = jumping_axes(grid.axes, grid.x, sample), operator.capacity_field()
        interfaces = Interfaces(grid.axes, across, grid.x)
        if across and capacities is not None:
            return interfaces.weighted_mean(sample, np.broadcast_to(capacities, operator.shape))
        return interfaces.mean(sample)
    return sample(grid.x)
