"""Telling when Newton's iteration has converged.

The test is that of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8:
if corrections shrink at the rate θ, the error left is θ / (1 - θ) times the last of them.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from subdiff._checks import TINY
from subdiff._loop.equation.equation import Jacobian
from subdiff._types import Array
from subdiff.solvers.base import least_shift
from subdiff.space.grids.communicator import Communicator

_FIRST_RATE = 0.1  # the least rate believed at first: the first correction is mostly linear
_FAST_RATE = 0.1  # at a slower rate than this, a new Jacobian or mixing is worth its cost
_STAGNANT_RATE = 0.3  # corrections that are mere noise come at a slower one, every other time
_MOVED = 0.05  # of u: after a smaller correction, a new Jacobian is lost on an approximate inverse
_BELOW_NOTICE = 100.0  # corrections so many times smaller than the aim need not shrink any more
_STEADY = 0.5  # the share of itself by which the matrix may still change between iterations
_KINK = 7  # iterations after which such a change is taken for rounding across a kink in f
_PATIENT = 5  # iterations before a run may make do with less, or be said to diverge
_DIVERGING = 4.0  # the rate that ends an iteration
_DIVERGING_SWEEP = 40.0  # the same where corrections rise and fall on the way
# Corrections that no longer shrink are rounding below this share of u; and below the second where
# the system is nearly singular, as it must be if it is linear or has taken so many iterations.
_ROUNDING, _ILL_CONDITIONED, _MANY = 1e-11, 1e-8, 12


@attrs.define(eq=False)
class Goals:
    """For each species: its size, the error to aim at, and the error that is enough.

    Rounding is relative to ``rounded``.
    """

    sizes: Array
    aim: Array
    enough: Array
    rounded: Array


class ConvergenceTest:
    """Follows the corrections of one iteration.

    It is ``linear`` if the first correction would be the last, but for the error of the inverse.
    """

    def __init__(self, comm: Communicator, linear: bool, shift: float | Array) -> None:
        self._comm, self._linear = comm, linear
        self._shift = shift if isinstance(shift, float) else least_shift(shift)
        self._jacobian: Jacobian | None = None
        self._matrix_steady = self._monotone = True
        self.count, self._rate, self._leeway = 0, 1.0, 1.0
        self._change = self._share = math.nan  # the last correction over the aim, and over u
        self._error: float | None = None
        self._correction = np.zeros(1)

    def record(
        self, correction: Array, goals: Goals, jacobian: Jacobian, error: float | None, exact: bool
    ) -> None:
        """Note the size of a correction in each species, and what has given it.

        ``error`` is that of an approximate inverse, and None for solves. Unless the stages are
        ``exact``, corrections do not shrink at a steady rate.
        """
        self._matrix_steady = self.count >= _KINK or self._alike(
            jacobian, self._jacobian or jacobian
        )
        self._jacobian, self._error, self._monotone = jacobian, error, exact
        change = max((correction / goals.aim).tolist())
        before = max((self._correction / goals.aim).tolist())  # the goals may have changed
        self._rate = change / before if before else 1.0
        self._correction = correction
        self.count, self._change = self.count + 1, change if change == change else math.inf
        self._share = max((correction / (goals.sizes + TINY)).tolist())
        self._of_rounded = max((correction / goals.rounded).tolist())
        if self.count > _PATIENT and error is None:
            self._leeway = float((goals.enough / goals.aim).min())

    def _alike(self, jacobian: Jacobian, before: Jacobian) -> bool:
        """Tell whether the matrix has stopped changing, at every node.

        Where f′ is steep, corrections start small and grow: being small then proves nothing.
        """
        (new, low, high, _), (old, least, most, _) = jacobian, before
        swing = max(high, most) - min(low, least)
        if new is None or old is None or new is old or swing <= _STEADY * self._shift:
            return True
        return not self._comm.max((np.abs(new - old) > _STEADY * (self._shift + np.abs(new))).any())

    @property
    def slow(self) -> bool:
        """Whether the corrections shrink slowly."""
        return self.count > 1 and self._rate > _FAST_RATE

    @property
    def stagnates(self) -> bool:
        """Whether they hardly shrink at all."""
        return self.count > 1 and self._rate > _STAGNANT_RATE

    @property
    def wants_jacobian(self) -> bool:
        """Whether the Jacobian should be evaluated again."""
        if not self._matrix_steady:
            return True
        costly = self._jacobian is not None and self._jacobian.transport is not None
        if costly and self._error is not None and self._monotone:
            return self.count < 3 and self._share > _MOVED
        if self._error is not None and self._error > _FAST_RATE / 100:
            return (self.count < 3 and self._share > _MOVED) or (self.count == 1 and self._stiff)
        return self.count < 2 or self.slow or not self._monotone

    @property
    def _stiff(self) -> bool:
        return self._jacobian is not None and -self._jacobian.low > self._shift

    @property
    def diverges(self) -> bool:
        """Whether it is not worth going on."""
        limit = _DIVERGING if self._monotone else _DIVERGING_SWEEP
        return self._change == math.inf or (self.count > _PATIENT and self._rate > limit)

    def converged(self, hidden: float = 0.0) -> bool:
        """Tell whether the error left is small enough.

        ``hidden`` is the factor by which it may exceed the last correction whatever the rate, for
        a matrix that is so much larger than it should be.
        """
        if self._change == 0:
            return True
        if self.count == 1:
            return self._linear and self._change * max(self._error or 0.0, 1.0) <= 1
        if not self._matrix_steady:
            return False
        noise = _ILL_CONDITIONED if self._linear or self.count > _MANY else _ROUNDING
        if self.count > 3 and self._rate >= 1 and self._of_rounded * max(hidden, 1) < noise:
            return True
        rate = max(self._rate, _FIRST_RATE) if self.count == 2 and not self._linear else self._rate
        factor = rate / (1 - rate) if rate < 1 else _BELOW_NOTICE
        # Mixing shrinks corrections faster than the last of them, unmixed, shrinks the error.
        least = max(hidden, self._error or 0.0, 0 if self._monotone else 1)
        return self._change * max(factor, least) <= self._leeway
