"""Foreseeing the size of a solution that data raise from rest.

The default atol follows the largest magnitude so far. Behind a source that sets in smoothly, that
is next to nothing for a long while, and would be resolved to rtol for no one. So while the solution
shoots up, it is measured against what the data of the near future will make of it.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from subdiff._loop.equation.equation import Equation
from subdiff._types import Array

_SAMPLES, _AHEAD = 256, 32  # times in a run at which the data are sampled, and those looked ahead
_MOST = 1e100  # of a factor, which then stays finite in any units


class Onset:
    """Tells by what factor the data are about to grow."""

    def __init__(self, equation: Equation, t_end: float) -> None:
        self._equation, self._space, self._spacing = equation, equation.space, t_end / _SAMPLES
        self._sizes: dict[int, Array] = {}

    def factors(self, t: float) -> Array:
        """Return for each species the least factor among its source, load and Dirichlet data."""
        first = math.ceil(t / self._spacing)
        for k in range(first, min(first + _AHEAD, _SAMPLES)):
            if k not in self._sizes:
                self._sizes[k] = self._measure(k * self._spacing)
        now = self._measure(t)
        soon = np.max(
            [now, *(self._sizes.get(k, now) for k in range(first, first + _AHEAD))], axis=0
        )
        least = np.where(now > 0, np.minimum(soon / now, _MOST), np.inf).min(axis=0)
        return np.where(least < np.inf, least, 1.0)

    def _measure(self, t: float) -> Array:
        """Return the largest magnitude of each term, for each species."""
        space = self._space
        data = [term for term in self._equation.inputs if not term.reads_u]
        samples = np.zeros((len(data), 1, *space.shape))
        # The run may stop before this time, so the data have every right to refuse it.
        with suppress(Exception):
            for term, rows in zip(data, samples, strict=True):
                term.add_samples(rows, rows.copy(), [t])
        return np.array(
            [space.max_norms(rows) for rows in np.nan_to_num(samples, posinf=0, neginf=0)]
        )
