"""What an event that changes the solution remembers of its resets."""

from __future__ import annotations

import math

import numpy as np

from subdiff._types import Array
from subdiff.failures import StepError

# Resets pile up if so many in a row come within this share of the time after the one before. At
# that pace a million would be needed to double the time.
_IN_A_ROW, _CLOSE = 5, 1e-6
_CLEAR = 2.0  # times what was taken for zero: from here on, zero is zero again


class Resets:
    """Keeps its numbers among the notes of a run, and so in its checkpoints.

    A step that is cut short at a crossing misses the zero by its error. So the crossing is taken
    to be at its end, and the value there stands for zero until the function has moved away.

    Attributes
    ----------
    due : tuple or None
        The time and the direction of a crossing at which a step is to end.
    """

    def __init__(self, name: str, notes: dict[str, Array]) -> None:
        self._name, self._notes, self._key = name, notes, f"resets/{name}"
        stored = notes.get(self._key, np.array([0.0, -1.0, 0.0]))
        self.zero: float = stored.item(0)
        self._last, self._close = stored.item(1), stored.item(2)
        self.due: tuple[float, float] | None = None
        self._at_crossing = math.nan  # the time of one whose own jump is still to be seen

    def _keep(self) -> None:
        self._notes[self._key] = np.array([self.zero, self._last, self._close])

    def settle(
        self, t: float, value: float, found: tuple[float, float] | None
    ) -> tuple[float, float] | None:
        """Return the crossing of the step that ends at t with this value, given what it shows."""
        crossing = self.due if self.due is not None and self.due[0] == t else found
        self.due = None
        if crossing is not None:
            self._at_crossing = t
        if abs(value) > _CLEAR * abs(self.zero):
            self.zero = 0.0
        self._keep()
        return crossing

    def absorbs(self, t: float, before: float, after: float) -> bool:
        """Tell whether a jump in the value starts from the event's own crossing, and so is none."""
        own, self._at_crossing = t == self._at_crossing, math.nan
        if own or (self.zero and after != before):
            self.zero = after if own and abs(after) <= abs(before) else 0.0
            self._keep()
        return own

    def count(self, t: float) -> None:
        """Note a reset, and raise if they pile up."""
        self._close = self._close + 1 if t - self._last <= _CLOSE * t else 0
        gap, self._last = t - self._last, t
        self._keep()
        if self._close >= _IN_A_ROW:
            raise StepError(
                f"the resets of {self._name!r} pile up at t={t:.9g}, the last {gap:.2g} after the "
                "one before. Have a reset move the solution clear of the threshold, as two "
                "thresholds for on and off do, or end the run there with terminal."
            )
