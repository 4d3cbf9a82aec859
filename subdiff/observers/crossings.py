"""Telling the passages of a quantity through zero from the noise of one that has died away.

A change of sign counts at once if the quantity came at it briskly, or has never been far from zero.
If it has crept up to zero, as in a decay, the change is in doubt until the quantity stands clear of
the errors on the other side; if it comes back first, nothing has happened.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import attrs
import numpy as np

from subdiff._types import Array
from subdiff.observers.zeros import Curve, root

# In units of the blur, which is by how much the tolerance of the run can move the quantity:
_NEAR = 2.0  # one that was never further from zero has not decayed
_APPROACH = 100.0  # the approach is timed from here
_LEAST_CLEAR = 1e-3  # errors that no step shows, such as those of the history, stay below this
# The time for the rest of the way, over that for the first half of its decades: at least 1 for a
# decay, 0.1 for a straight line, and 0.46 for a parabola that touches zero.
_BRISK = 0.75
_ABOVE_ROUGHNESS = 10.0  # a value so many times the highest term of a step's polynomial is no noise
_NOT_FADING = 0.5  # of the largest value since the change of sign
_THINNING = 1.5  # of the values of the approach, one is kept for each such factor


@attrs.frozen
class Piece:
    """The quantity within one step.

    Attributes
    ----------
    value : callable
        As a function of time.
    times : list of float
        From the start of the step to its end, with at most one zero between neighbours.
    blur : callable
        By how much errors within the tolerance can move the value at a time.
    roughness : callable
        Returns the size of what the step does not resolve.
    """

    value: Curve
    times: list[float]
    blur: Curve
    roughness: Callable[[], float]


@attrs.define
class Crossings:
    """What is remembered of a quantity from step to step.

    Attributes
    ----------
    side : float
        While a change of sign is in doubt, the sign from before it; otherwise 0.
    since : float
        The time that the change will have if it is confirmed.
    resting : bool
        Whether a reset has left the quantity at zero, and it has not stood clear of that since.
    """

    side: float = 0.0
    since: float = 0.0
    resting: bool = False
    _excursion: float = 0.0  # the largest magnitude on the other side since the change
    _counted: float = -1.0  # the time of the last crossing
    _approach: list[tuple[float, float]] = attrs.Factory(list)  # times; magnitudes not seen since

    @classmethod
    def unpacked(cls, note: Array | None) -> Crossings:
        """Return what `packed` was given."""
        if note is None:
            return cls()
        side, since, resting, excursion, counted, *approach = note.tolist()
        pairs = list(zip(approach[::2], approach[1::2], strict=True))
        return cls(side, since, bool(resting), excursion, counted, pairs)

    def packed(self) -> Array:
        """Return the state as numbers, for a checkpoint."""
        numbers = self.side, self.since, self.resting, self._excursion, self._counted
        return np.append(numbers, self._approach)

    def within(self, piece: Piece) -> Iterator[tuple[float, float]]:
        """Yield the time of each crossing that this step settles, and 1 or -1 for rise or fall."""
        for a, b in pairwise(piece.times):
            self._remember(a, abs(piece.value(a)))
            if rise := self._counts(piece, a, b):
                self.side = 0.0
                self._counted = self.since
                yield self.since, rise

    def _counts(self, piece: Piece, a: float, b: float) -> float:
        """Return the direction of a crossing that is certain at b, or 0."""
        before, after = (float(np.sign(piece.value(t))) for t in (a, b))
        size = abs(piece.value(b))
        if self.resting:
            self.resting = size <= min(piece.blur(b), _ABOVE_ROUGHNESS * piece.roughness())
            return 0.0
        # A zero belongs to the interval that it ends; only the very first starts one.
        if a == 0 == before:
            return after
        if before != after and before and self.side in (0, before):
            self.side = before
            self.since = root(piece.value, a, b)
            self._excursion = 0.0
            if not self._has_crept(piece.blur(self.since)):
                return -before
        elif not self.side:
            return 0.0
        elif after == self.side:
            if size > piece.blur(piece.times[-1]):
                self.side = 0.0
            return 0.0
        elif size < abs(piece.value(a)):  # whatever takes it away from zero is still to come
            self.since = b
        self._excursion = max(self._excursion, size)
        blur = piece.blur(piece.times[-1])
        noise = max(_LEAST_CLEAR * blur, _NOT_FADING * self._excursion)
        clear = size > blur or (size > noise and size > _ABOVE_ROUGHNESS * piece.roughness())
        return -self.side if clear else 0.0

    def _remember(self, t: float, size: float) -> None:
        approach = self._approach
        while approach and approach[-1][1] <= size:
            approach.pop()
        if len(approach) > 1 and approach[-2][1] < _THINNING * size:
            approach.pop()
        approach.append((t, size))

    def _has_crept(self, blur: float) -> bool:
        """Tell whether the quantity has slowed down on its way to the zero at ``since``."""
        times, sizes = np.transpose([(self.since, 0.0), *reversed(self._approach)])
        if not blur or sizes[-1] <= _NEAR * blur:
            return False
        far = min(float(sizes[-1]), _APPROACH * blur)
        start, halfway = np.interp([far, math.sqrt(far) * math.sqrt(blur)], sizes, times)
        return bool(halfway < self._counted or self.since - halfway > _BRISK * (halfway - start))
