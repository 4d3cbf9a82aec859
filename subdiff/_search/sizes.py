"""The sizes against which the errors of a trial run are measured."""

from __future__ import annotations

import numpy as np

from subdiff._checks import TINY
from subdiff._loop.equation.equation import Equation
from subdiff._loop.tolerances.feeding import fed_sizes
from subdiff._types import Array

_FOLLOWED = 1e-3  # as for the tolerance in time: three decades of decay are followed
# A species that starts at zero may be mere noise of those that feed it. It is measured against at
# least this share of the size to which they could bring it, whatever its units.
_OF_FED = 1e-7
_UNBORN = 1e-12  # of its own later size: a species that is smaller has not set in


class Sizes:
    """Follows each species; ``expected`` are the largest magnitudes of an earlier run, or zeros.

    ``noise`` is the share of what feeds a species that may be wrong, over the tolerance.

    Attributes
    ----------
    largest : array
        The largest magnitude of each species so far.
    """

    def __init__(self, equation: Equation, expected: Array, noise: float) -> None:
        self._equation, self._space, self._expected = equation, equation.space, expected
        self._share = max(_OF_FED, noise)
        self.largest = np.zeros(self._space.count)
        self._fed = np.zeros(self._space.count)
        self._from_zero = np.zeros(self._space.count, bool)
        self._late = np.zeros(self._space.count, bool)  # still zero after a step
        self._first_seen = np.full(self._space.count, np.inf)  # the least size that was looked at

    def begin(self, u: Array) -> None:
        """Take in the initial field."""
        self._from_zero = self._space.max_norms(u) == 0

    def note_look(self, u: Array, t: float, rates: Array) -> None:
        """Take in a field whose cells are about to be judged; ``rates`` are those of its age."""
        largest = np.maximum(self.largest, self._space.max_norms(u))
        self._first_seen = np.minimum(self._first_seen, np.where(largest > 0, largest, np.inf))
        if self._space.count > 1 and self._from_zero.any():
            fed = fed_sizes(self._space, self._equation.jacobian(u, t), largest, rates, rates)
            self._fed = np.maximum(self._fed, fed)

    def of(self, u: Array, t: float) -> Array:
        """Return the size against which each species of a field is measured."""
        norms = self._space.max_norms(u)
        self.largest = np.maximum(self.largest, norms)
        self._late |= (self.largest == 0) & (t > 0)
        # A step that was tried into a pulse leaves rounding in the shorter one that ends before it.
        waiting = self._late & (self.largest <= _UNBORN * self._expected)
        floor = np.where(waiting, self._expected, self._share * self._fed * self._from_zero)
        return np.asarray(norms + np.maximum(_FOLLOWED * self.largest, floor) + TINY)

    @property
    def doubtful(self) -> bool:
        """Whether a species has set in late, and it is not known if it is more than rounding."""
        return bool((self._late & (self.largest > 0) & (self._expected == 0)).any())

    @property
    def misled(self) -> bool:
        """Whether what was taken for a species has turned out to be rounding."""
        unknown = self._late & (self._first_seen > _UNBORN * self._expected)
        return bool((unknown & (self._first_seen <= _UNBORN * self.largest)).any())
