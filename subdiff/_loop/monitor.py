"""Telling when Newton's iteration has converged."""

from __future__ import annotations

import math

import numpy as np

from subdiff._loop.equation import Slope
from subdiff._types import Array
from subdiff.space.team import Team


class Monitor:
    """Estimates the error left in an iteration from the rate at which its corrections shrink."""

    def __init__(self, team: Team, linear: bool, steady: bool) -> None:
        self._team, self._linear, self._steady = team, linear, steady
        self._changes: list[float] = []  # in units of the goal
        self.rate, self.diverges = 1.0, False
        self._slope: Slope | None = None
        self._settled = True

    @property
    def wants_slope(self) -> bool:
        """Whether a Jacobian that stages share should be evaluated again."""
        return len(self._changes) < 2 or self.rate > 0.1 or not self._settled

    def watch(self, slope: Slope, shift: float) -> None:
        """Note the Jacobian of this iteration.

        Where f′ is steep, corrections start small and grow. So being small proves nothing while
        the matrix still changes by a good part of itself, if only at one node.
        """
        (new, (low, high)), (old, (least, most)) = slope, self._slope or slope
        self._slope, self._settled = slope, True
        # The limit on iterations is for a kink in f, across which rounding can move u for ever.
        swing = max(high, most) - min(low, least)
        if new is not None and old is not None and swing > shift / 2 and len(self._changes) < 7:
            self._settled = not self._team.max((2 * np.abs(new - old) > shift + np.abs(new)).any())

    def converged(self, sizes: Array, peaks: Array, goal: Array, enough: Array) -> bool:
        """Judge a correction, given its size and that of the solution for each species."""
        change, earlier = float((sizes / goal).max()), self._changes
        count, self._changes = len(earlier), [*earlier, change]
        self.rate = rate = change / earlier[-1] if count else 1.0
        self.diverges = not change < math.inf or (count > 4 and rate > (4 if self._steady else 40))
        if change and not self._linear and (not count or not self._settled):
            return False
        noise = 1e-8 if self._linear or count > 12 else 1e-11
        if change == 0 or (count > 2 and rate > 0.8 and sizes.max() < noise * peaks.max()):
            return True
        if count == 1:  # the first correction is mostly linear, so the first rate flatters
            rate = max(rate, 0.1)
        left = change * rate / (1 - rate) if self._steady and rate < 0.5 else change
        return left <= (1 if count < 5 else float((enough / goal).min()))
