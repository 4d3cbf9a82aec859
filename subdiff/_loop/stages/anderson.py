"""Anderson's mixing, which makes a fixed-point iteration about as fast as GMRES.

The form is that of Walker and Ni, Anderson acceleration for fixed-point iterations, SIAM Journal on
Numerical Analysis 49 (2011), with the least-squares problem solved by its normal equations.
"""

from __future__ import annotations

import numpy as np

from subdiff._types import Array
from subdiff.space.grids.communicator import Communicator

_DEPTH = 4  # earlier corrections that are kept; more save no sweep on the everyday problems
_RIDGE = 1e-10  # on the scaled normal equations, for corrections that are nearly dependent


class Anderson:
    """Combines the latest corrections into the step that would leave the least of a new one."""

    def __init__(self, comm: Communicator, weights: Array | float) -> None:
        self._comm, self._weights, self._count = comm, weights, 0
        self._last: tuple[Array, Array] | None = None  # the last correction, and the step taken
        self._changes = self._moves = np.empty((0, 0))
        self._gram = np.zeros((_DEPTH, _DEPTH))

    def step(self, correction: Array, mix: bool, restart: bool) -> Array:
        """Return the step to take; without ``mix`` that is the correction, which is only noted.

        With ``restart``, the next correction comes from another inverse, and all are forgotten.
        """
        if restart:
            self._last, self._count = None, 0
            return correction
        if self._last is None or not (mix or self._count):
            self._last = correction, correction
            return correction
        if not self._count:
            self._changes, self._moves = np.empty((2, _DEPTH, *correction.shape))
        (before, taken), row = self._last, self._count % _DEPTH
        np.subtract(correction, before, out=self._changes[row])
        np.add(taken, self._changes[row], out=self._moves[row])
        self._changes[row] *= self._weights
        self._count += 1
        size = min(self._count, _DEPTH)
        changes = self._changes[:size].reshape(size, -1)
        both = [changes @ changes[row], changes @ (correction * self._weights).ravel()]
        self._gram[row, :size], target = self._comm.sum(np.array(both))
        self._gram[:size, row] = self._gram[row, :size]
        gram = self._gram[:size, :size]
        if not np.isfinite(gram).all():  # a species has outgrown its weight beyond all range
            return self.step(correction, mix, restart=True)
        shares = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + _RIDGE**2), target)
        step = correction - (shares @ self._moves[:size].reshape(size, -1)).reshape(
            correction.shape
        )
        self._last = correction, step
        return step
