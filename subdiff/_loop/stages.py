"""Reducing the coupled linear system of several stages to shifted systems."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subdiff._loop.step import combine
from subdiff._types import Array, Vector
from subdiff.space.base import SpatialOperator

Solve = Callable[[complex | Array, Vector, int], Vector]
"""Solves with a shift, a right-hand side and the number of the slot."""


class Diagonal:
    """In the eigenvectors of W the stages decouple; of a conjugate pair, one is enough."""

    exact = True

    def __init__(self, weights: Array) -> None:
        scale = float(np.abs(weights).max())
        values, vectors = np.linalg.eig(weights / scale)
        kept = [k for k in np.argsort(np.abs(values)) if values[k].imag >= 0]
        self._shifts = (scale * values[kept].astype(complex)).tolist()
        self._into = np.linalg.inv(vectors)[kept]
        self._back = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
        self.least_shift: float | Array = abs(self._shifts[0])

    def solve(self, residuals: Array, solve: Solve) -> Array:
        """Return the stage corrections."""
        shape = residuals.shape[1:]
        parts = self._into @ residuals.reshape(len(residuals), -1)
        for k, shift in enumerate(self._shifts):
            part = parts[k].reshape(shape)
            found = solve(shift, part, k) if shift.imag else solve(shift.real, part.real.copy(), k)
            parts[k] = found.ravel()
        return np.ascontiguousarray((self._back @ parts).real).reshape(residuals.shape)


class Sweep:
    """Forward substitution with L from W = L U, where U has a unit diagonal.

    For one stage that is exact. For more, Newton's iteration makes up for U, at a rate that
    stiffness does not harm. It is slower than `Diagonal`, but each stage has its own Jacobian, and
    it serves species of different orders, whose W share no eigenvectors.
    """

    def __init__(self, weights: Array, operator: SpatialOperator) -> None:
        self._operator, stages = operator, weights.shape[-1]
        self.exact = stages == 1
        lower = weights.copy()
        for k in range(stages - 1):
            ratios = lower[..., k : k + 1, k + 1 :] / lower[..., k : k + 1, k : k + 1]
            lower[..., k + 1 :] -= lower[..., k : k + 1] * ratios
        self._lower = lower
        self._shifts = [as_shift(lower[..., k, k], operator) for k in range(stages)]
        least = lower.diagonal(axis1=-2, axis2=-1).min(axis=-1)
        self.least_shift = as_shift(least, operator)

    def solve(self, residuals: Array, solve: Solve) -> Array:
        """Return the stage corrections."""
        z = np.empty_like(residuals)
        for k, shift in enumerate(self._shifts):
            rhs = residuals[k]
            if k:
                rhs = (
                    rhs
                    - self._operator._weigh(combine(self._lower[..., k : k + 1, :k], z[:k])[0]).real
                )
                rhs.put(self._operator._fixed, 0.0)
            z[k] = solve(shift, rhs, k)
        return z


def as_shift(weight: Array, operator: SpatialOperator) -> float | Array:
    """Return one weight as a number, or one per species so that it broadcasts to a field."""
    return (
        weight.item() if weight.size == 1 else weight.reshape(-1, *[1] * len(operator.grid.shape))
    )
