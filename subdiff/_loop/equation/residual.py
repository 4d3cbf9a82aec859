"""The equations of a step at some of its points."""

from __future__ import annotations

import math

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.equation import Equation
from subdiff._loop.equation.step import Attempt, combine
from subdiff._types import Array
from subdiff.caputo.base import StepRule


class Residual:
    """A (u + z_i) + b + M (f + g - Σ_j W_ij z_j - history_i), at the points of a rule.

    All that does not depend on z is found once. That includes a linear A u: kept apart from A z,
    its rounding error is the same in every iteration.
    """

    def __init__(self, equation: Equation, attempt: Attempt, rule: StepRule) -> None:
        self._equation, self._u, self._weights = equation, attempt.u, rule.weights
        self.times, space = attempt.times(rule.nodes), equation.space
        if attempt.diffusion is None and equation.nonlinear is None:
            attempt.diffusion = space.apply(attempt.u)
        known = -rule.history
        if equation.source is not None:
            for row, t in zip(known, self.times, strict=True):
                row += equation.g(t)
        known = space.weigh_each(known)
        if attempt.diffusion is not None:
            known += attempt.diffusion
        for row, t in zip(known, self.times, strict=True):
            if (load := equation.operator.load(t)) is not None:
                row += load
        self._known = known

    def __call__(self, z: Array | None, offsets: Array | None = None) -> Array:
        """Return the residuals for the increments z, which are zero if they are None.

        At points other than the stages, give the increments there too, as ``offsets``.
        """
        equation, space = self._equation, self._equation.space
        offsets = z if offsets is None else offsets
        left = np.zeros(self._known.shape) if z is None else combine(-self._weights, z)
        if equation.in_batches:
            fields = self._u + (np.zeros(left.shape) if offsets is None else offsets)
            left += equation.f_each(fields, self.times)
        elif equation.nonlinearity is not None:
            for i, t in enumerate(self.times):
                left[i] += equation.f(
                    self._u if offsets is None else check.locked(self._u + offsets[i]), t
                )
        left = space.weigh_each(left)
        if equation.nonlinear is not None:
            fields = self._u + (np.zeros(left.shape) if offsets is None else offsets)
            left += equation.nonlinear.evaluate_each(check.locked(fields), self.times)
        elif offsets is not None:
            space.add_products(left, offsets)
        left += self._known
        left.reshape(len(left), -1)[:, space.fixed] = 0.0
        if not space.comm.norm(left) < math.inf:
            i = int(np.argmax([not space.comm.norm(row) < math.inf for row in left]))
            raise equation.fault(
                self._u if offsets is None else self._u + offsets[i], self.times[i]
            )
        return left
