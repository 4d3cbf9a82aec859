"""When an observer acts, apart from what it does."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _fields
from subdiff._types import Array, Values
from subdiff.errors import ArgumentError
from subdiff.observers.base import Observer, State


@attrs.frozen(slots=False, eq=False, repr=False, kw_only=True)
class Scheduled(Observer):
    """An observer that acts every so many steps and at both ends of the mesh, or at given times."""

    every: int = attrs.field(default=1, converter=_fields.whole)
    at: Values | None = None

    def __attrs_post_init__(self) -> None:
        check.store(self, every=check.integer("every", self.every, 1))
        if self.at is not None:
            check.store(self, at=check.times("at", self.at))
            if self.every != 1:
                raise ArgumentError(f"both every={self.every} and at were given; drop one.")

    def on_prepare(self, state: State) -> None:
        _times(self, state)


def distinct_times(observer: Scheduled, t_end: float) -> Array:
    """Return the times of ``at`` in order and once each, checked against a run to t_end."""
    given = np.unique(np.asarray(() if observer.at is None else observer.at, float))
    return np.unique(check.within_run("at", given, t_end))


def _times(observer: Scheduled, state: State) -> Array:
    return state.cache((observer, "at"), lambda: distinct_times(observer, state.t_end))


def due(observer: Scheduled, state: State) -> Iterator[tuple[float, Array]]:
    """Yield the times and fields that this state brings; call it from `on_start` too."""
    fresh = state.t > state.t_previous or not state.resumed
    if observer.at is None:
        if fresh and (state.step % observer.every == 0 or state.t == state.t_end):
            yield state.t, state.u
        return
    times = _times(observer, state)
    start = times.searchsorted(state.t_previous, "right") if state.step or not fresh else 0
    for t in times[start : times.searchsorted(state.t, "right")].tolist():
        yield t, state.interpolate(t)
