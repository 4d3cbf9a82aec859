"""The fields that a run keeps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subdiff._snapshot import Snapshot
from subdiff._types import Array, Shape
from subdiff.errors import ArgumentError


class Frames:
    """Collects the solution at the times of ``save_at``, or at none but the last."""

    def __init__(self, save_at: Array | None, shape: Shape) -> None:
        self._asked, self._shape, self._count = save_at, shape, 0
        self._plan(np.empty(0) if save_at is None else save_at)

    def _plan(self, times: Array) -> None:
        self._times, self._fields = times, np.empty((len(times), *self._shape))
        self._look_ahead()

    def _look_ahead(self) -> None:
        self.next_time = self._times.item(self._count) if self._count < len(self._times) else np.inf

    def collect(self, t: float, field_at: Callable[[float], Array]) -> None:
        """Save the frames that are due by the time t."""
        while self.next_time <= t:
            self._fields[self._count] = field_at(self.next_time)
            self._count += 1
            self._look_ahead()

    def result(self, t: float, u: Array) -> tuple[Array, Array]:
        """Return the times and the frames of a run that has reached u at t."""
        if self._asked is None:
            return np.array([t]), u[None].copy()
        return self._times[: self._count].copy(), self._fields[: self._count]

    def snapshot(self) -> Snapshot:
        """Return the state for a checkpoint."""
        if self._asked is None:
            return Snapshot()
        return Snapshot({"times": self._times}, {"fields": self._fields[: self._count]})

    def restore(self, snapshot: Snapshot, t: float) -> None:
        """Go on from a checkpoint at time t, with its times and the ones asked for now."""
        stored = snapshot.numbers.get("times", np.empty(0))
        fields = snapshot.fields.get("fields", np.empty((0, *self._shape)))
        new = np.setdiff1d(self._times, stored)
        if new.size and new[0] < t:
            raise ArgumentError(
                f"save_at holds {new[0]}, which the checkpoint at t={t} has passed unsaved; "
                "drop it. The frames that it did save are kept anyway."
            )
        self._count = len(fields)
        self._plan(np.union1d(stored, new))
        self._fields[: self._count] = fields
        if snapshot.numbers:
            self._asked = self._times
