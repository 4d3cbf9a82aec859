"""How fast a linear operator damps its slowest modes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from subdiff._precision import OF_PRODUCTS
from subdiff._types import Array
from subdiff.space.discrete.discretization import Discretization
from subdiff.space.discrete.structure import axis_factors


class Decay:
    """Rates at which all modes decay at least; below 0 if some may grow."""

    def __init__(self, transport: Discretization) -> None:
        self._transport, self._space = transport, transport.space

    @cached_property
    def rates(self) -> Array:
        """That of each species."""
        if (factors := self._transport.kept(axis_factors)) is None:
            return self._by_sums
        return np.array([sum(axis.rates.min() for axis in axes) for axes in factors])

    @cached_property
    def least(self) -> float:
        """The least of the `rates`."""
        return float(self.rates.min())

    @cached_property
    def sure(self) -> float:
        """A bound like `least` that costs next to nothing, unless some modes may grow."""
        return self.least if self._by_sums.any() else 0.0

    def exceeds(self, rate: float) -> bool:
        """Tell whether all modes are known to decay faster than at this rate."""
        return self.sure > rate or self.least > rate

    @cached_property
    def _by_sums(self) -> Array:
        """A bound that is never above 0, from the sums of the rows of A or its weighted columns."""
        transport, space = self._transport, self._space
        if transport.dissipative:
            return np.zeros(space.count)
        sums = transport.apply(np.ones(space.shape))
        space.dirichlet.clear(sums)
        if not space.anywhere(sums > 0):
            return np.zeros(space.count)
        growth = self._highest(sums)
        if growth.any() and not space.comm.distributed:
            weights = np.broadcast_to(
                space.grid.weights if space.mass is None else 1.0, space.shape
            )
            if (capacities := transport.operator.capacity_field()) is not None:
                weights = weights * capacities
            columns = (weights.ravel() @ transport.matrix).reshape(space.shape) / weights
            growth = np.minimum(growth, self._highest(columns))
        return -growth

    def _highest(self, sums: Array) -> Array:
        space = self._space
        rates = np.maximum(
            sums / space.mass_diagonal - OF_PRODUCTS * self._transport.stiffness, 0.0
        )
        space.dirichlet.clear(rates)
        return space.max_norms(rates)
