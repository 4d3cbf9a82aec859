"""Systems that share one shift, and nothing else."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.systems import LinearSystems
from subdiff._loop.stages.base import Correction, Inverse, StageMethod
from subdiff._types import Array


class Independent(StageMethod):
    """W is a multiple of the identity: for a single stage, or for the defects at several points."""

    shared, exact = False, True

    def __init__(self, shift: float | Array, systems: LinearSystems) -> None:
        super().__init__(np.asarray(shift), systems)
        self.least_shift = shift

    def minus_derivative(self, z: Array) -> Array:
        return -self.least_shift * z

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
