"""Systems that share one shift, and nothing else."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.systems import LinearSystems
from subdiff._loop.stages.base import Correction, Inverse, StageMethod, plus_reactions
from subdiff._types import Array


class Independent(StageMethod):
    """W is a multiple of the identity, and there is one Jacobian.

    That holds for a single stage, and for the defects at several points of a step.
    """

    shared, exact = False, True

    def __init__(self, shift: float | Array, systems: LinearSystems) -> None:
        super().__init__(np.asarray(shift), systems)
        self.least_shift = shift

    def pointwise(self, jacobians: Sequence[Jacobian], z: Array) -> Array:
        values = jacobians[0].values
        if values is None or values.ndim >= z.ndim:
            return plus_reactions(-self.least_shift * z, jacobians, z)
        return (values - self.least_shift)[None] * z

    def solves(self, jacobians: Sequence[Jacobian], atol: float, rtol: float) -> Correction:
        shift, solve = self.least_shift, self.systems.solve
        if len(jacobians) == 1:  # which spares a copy
            return lambda residuals: solve(shift, jacobians[0], residuals[0], atol, rtol).real[None]
        return lambda residuals: np.array(
            [solve(shift, j, r, atol, rtol).real for j, r in zip(jacobians, residuals, strict=True)]
        )

    def inverse(self, jacobians: Sequence[Jacobian], atol: float, rtol: float) -> Inverse:
        shifts = [self.least_shift] * len(jacobians)
        found = self.systems.batch_inverse(shifts, jacobians[0], rtol, of_step=False)
        if found is None:
            return super().inverse(jacobians, atol, rtol)
        return Inverse(found.apply, found.error)
