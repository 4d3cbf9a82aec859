"""The solution within one step."""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import ArrayLike

from subdiff._types import Array
from subdiff.caputo.base import lagrange_weights, offsets_of, point_of


@attrs.frozen(eq=False, repr=False)
class StepPolynomial:
    """The polynomial of one step, which stays valid after the run has moved on.

    Call it with a time of the step for the field there, or with an array of times for a stack.
    """

    _start: float
    _length: float
    _nodes: tuple[float, ...]
    _power: float
    _u: Array
    _increments: Array
    _origin: float = attrs.field(default=0.0, kw_only=True, alias="_origin")

    @property
    def times(self) -> Array:
        """The times of the stages."""
        offsets = offsets_of(self._nodes, self._start - self._origin, self._length, self._power)
        return np.array([self._start + offset for offset in offsets])

    def __call__(self, t: ArrayLike) -> Array:
        points = point_of(
            np.asarray(t, float) - self._start,
            self._start - self._origin,
            self._length,
            self._power,
        )
        weights = lagrange_weights(self._nodes, points)
        return np.asarray(self._u + np.tensordot(weights, self._increments, 1))

    def __repr__(self) -> str:
        return f"StepPolynomial(from t={self._start:g} to {self._start + self._length:g})"
