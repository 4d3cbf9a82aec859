"""The time meshes of a search's own runs."""

from __future__ import annotations

import math

import attrs
import numpy as np

from subdiff._types import Array
from subdiff.meshes.base import StepController, TimeMesh, Trial
from subdiff.meshes.fixed import CustomMesh

_GROWTH = 3.0  # of the first steps of a sketch, in which a layer thickens by less than twice
_LATER = 0.05  # of the last step
_APART = 1e-9  # levels that are closer than this share of themselves are one


def sketch_mesh(breakpoints: Array, first: float, steps: int) -> CustomMesh:
    """Return so many equal steps, after some that grow from before the time ``first``."""
    t_end = float(breakpoints[-1])
    count = max(math.ceil(math.log(t_end / steps / first, _GROWTH)), 0) + 2
    levels = [first * _GROWTH ** np.arange(-1.0, count - 1), np.linspace(0, t_end, steps + 1)]
    # A pulse between two breakpoints must be seen.
    middles = ((breakpoints[1:] + breakpoints[:-1]) / 2)[:steps]
    times = np.unique(np.concatenate([*levels, middles]).clip(max=t_end))
    return CustomMesh(times[np.append(np.diff(times) > _APART * times[1:], True)])


@attrs.frozen(slots=False, eq=False)
class Replay(TimeMesh):
    """The levels that an adaptive mesh took, with its way of seeing data that jump."""

    levels: Array
    original: TimeMesh

    @property
    def times(self) -> Array:
        t_end, (*earlier, last) = self.original.times[-1], self.levels.tolist()
        if last == t_end:
            return self.levels
        # An event has ended the run, and may come a little later on another grid.
        beyond = min(last + _LATER * (last - earlier[-1]) + math.ulp(last), t_end)
        return np.unique([*earlier, beyond, t_end])

    def step_controller(self) -> StepController | None:
        if (own := self.original.step_controller()) is None:
            return None
        return _Obedient(own.rtol, own.atol, max_steps=2 * len(self.times) + own.max_steps)


class _Obedient(StepController):
    def propose(self, t: float, room: float) -> float:
        return room

    def accept(self, trial: Trial) -> bool:
        return True
