"""Measured series, as sources or boundary data."""

from __future__ import annotations

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff._describe import brief
from subdiff._types import Array, Coordinates, Values
from subdiff.errors import ArgumentError


def _times(times: Values) -> Array:
    return check.increasing("times", times)


def _values(values: Values) -> Array:
    return check.array("values", values)


@attrs.frozen(slots=False, eq=False, repr=False)
class Table:
    """Values at given times, joined by straight lines: a function ``g(x, t)``.

    Given as a source or as boundary data, it makes an adaptive run land on every time at which its
    slope changes. It must cover the whole run.

    Parameters
    ----------
    times : array_like
        At least two strictly increasing times.
    values : array_like
        One entry per time: a number, or whatever else a source or boundary data may be, such as a
        field or a number for each species.

    Examples
    --------
    >>> rain = sd.Table([0, 10, 11, 12, 30], [0, 0, 5, 0, 0])
    >>> soil = sd.Laplacian(sd.Grid([(0, 1)], 10), boundary=sd.Neumann(0))
    >>> round(float(sd.solve(soil, 0, alpha=1, t_end=30, source=rain).final.mean()), 9)
    5.0
    """

    times: Array = attrs.field(converter=_times)
    values: Array = attrs.field(converter=_values)
    __repr__ = brief

    def __attrs_post_init__(self) -> None:
        if len(self.times) < 2 or self.values.shape[:1] != self.times.shape:
            raise ArgumentError(
                f"values has shape {self.values.shape} for {len(self.times)} times; "
                "give at least two times, and one entry per time along the first axis."
            )

    def __call__(self, x: Coordinates | float, t: float | None = None) -> Array:
        """Return the value at a time, as ``table(t)``, or as ``table(x, t)`` as other data do."""
        times, t = self.times, check.real("t", x) if t is None else t
        slack = check.SAME_TIME * max(-times[0], times[-1])
        if not times[0] - slack <= t <= times[-1] + slack:
            raise ArgumentError(
                f"a Table with times from {times[0]:g} to {times[-1]:g} has no value at t={t:g}; "
                "add entries so that it covers the run, from 0 to t_end."
            )
        k = min(max(int(times.searchsorted(t, "right")), 1), len(times) - 1)
        share = (t - times[k - 1]) / (times[k] - times[k - 1])
        return np.asarray(self.values[k - 1] + share * (self.values[k] - self.values[k - 1]))


def tables_in(*data: object) -> tuple[Table, ...]:
    """Return the tables among data, which may be given per species."""
    found = (tables_in(*d) if isinstance(d, tuple) else [d] for d in data)
    return tuple(item for items in found for item in items if isinstance(item, Table))
