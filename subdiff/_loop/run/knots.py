"""Fitting the time levels of a run to the tables among its data."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from subdiff._types import Array
from subdiff.errors import warn_accuracy
from subdiff.table import Table, pieces

_STRAIGHT = 1e-12  # a change of slope below this share of it is rounding, and no kink
_MISSED = 0.25  # of a table's range: a peak that stands out so far between two levels is missed


def kinks(tables: Iterable[Table], t: float, t_end: float) -> Array:
    """Return the times between t and t_end at which a table jumps or changes its slope.

    Raises
    ------
    ArgumentError
        If a table does not cover that span.
    """
    found = [np.empty(0)]
    for table in tables:
        table((), t), table((), t_end)
        times, starts, ends = pieces(table)
        slopes = _rows(ends - starts) / np.diff(times)[:, None]
        bends = np.abs(np.diff(slopes, axis=0)) > _STRAIGHT * np.abs(slopes[1:])
        jumps = _rows(starts)[1:] != _rows(ends)[:-1]
        found.append(times[1:-1][(bends | jumps).any(axis=1)])
    times = np.unique(np.concatenate(found))
    return times[(times > t) & (times < t_end)]


def warn_of_missed_peaks(tables: Iterable[Table], levels: Array) -> None:
    """Warn if fixed time levels step over a peak of a table."""
    for table in tables:
        inside = (table.times > levels[0]) & (table.times < levels[-1])
        times, values = table.times[inside], _rows(table.values)[inside]
        limit = _MISSED * np.ptp(_rows(table.values), axis=0)
        # A held value belongs to the step that starts at its time.
        steps = levels.searchsorted(times, "right" if table.kind == "previous" else "left")
        for t, value, k in zip(times, values, steps, strict=True):
            ends = _rows(np.array([table((), level) for level in levels[k - 1 : k + 1]]))
            beyond = np.maximum(value - ends.max(axis=0), ends.min(axis=0) - value)
            if (beyond > limit).any():
                warn_accuracy(
                    f"the step from t={levels[k - 1]:g} to {levels[k]:g} passes over a peak of a "
                    f"Table, at t={t:g}. Use AdaptiveMesh, or a CustomMesh with the table's times."
                )
                return


def _rows(values: Array) -> Array:
    return values.reshape(len(values), -1)
