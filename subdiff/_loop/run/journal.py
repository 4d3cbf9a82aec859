"""What the observers of a run leave behind."""

from __future__ import annotations

import array
import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff._snapshot import Snapshot, part_of
from subdiff._types import Array, Shape
from subdiff.errors import ArgumentError
from subdiff.solution import TimeSeries


class Journal:
    """The time series of a run, packed as doubles."""

    def __init__(self) -> None:
        self.by_species: set[str] = set()  # the series whose second axis is species
        self._labels: dict[str, tuple[str, ...]] = {}
        self._orders: dict[str, Array] = {}
        self._series: dict[str, tuple[Shape, array.array[float], array.array[float]]] = {}

    def record(self, name: str, t: float, value: object) -> None:
        """Append a value; one for the same time as the last replaces it."""
        values = check.floats(f"the value recorded as {name!r}", value)
        if name not in self._series or not self._series[name][1]:
            check.instance("name", name, str, '"peak"')
            self._series[name] = values.shape, array.array("d"), array.array("d")
        shape, times, packed = self._series[name]
        if values.shape != shape:
            raise ArgumentError(
                f"the value recorded as {name!r} has shape {values.shape}, but earlier ones have "
                f"{shape}; use another name."
            )
        if times and times[-1] == t:
            del times[-1], packed[len(packed) - values.size :]
        packed.frombytes(values.tobytes())
        times.append(t)

    def declare(self, name: str, labels: Sequence[str]) -> None:
        """Have a series exist, though it may stay empty, with labels for its last axis."""
        self._series.setdefault(name, ((), array.array("d"), array.array("d")))
        self._labels[name] = tuple(labels)

    def arrange(self, name: str, times: object) -> None:
        """Have `series` give the entries of one for these times, if they do not simply increase."""
        order = check.times("times", times)
        if (order[1:] <= order[:-1]).any():
            self._orders[name] = order

    @cached_property
    def between(self) -> Journal:
        """The values within the steps, which only serve pictures, and go into no checkpoint."""
        return Journal()

    def times(self, name: str) -> Array:
        """Return the times of a series so far."""
        return np.array(self._series[name][1] if name in self._series else ())

    def drop_after(self, t: float) -> None:
        """Forget what was recorded for later times."""
        for shape, times, packed in self._series.values():
            while times and times[-1] > t:
                del times[-1], packed[len(packed) - math.prod(shape) :]

    def series(self, species: tuple[str, ...] = ()) -> dict[str, TimeSeries]:
        """Return copies of the series so far, in the order that was asked for."""
        found = self._as_recorded(species)
        for name in self._orders.keys() & found.keys():
            found[name] = _in_order(found[name], self._orders[name])
        return found

    def _as_recorded(self, species: tuple[str, ...] = ()) -> dict[str, TimeSeries]:
        inner = self.between.series(species) if "between" in vars(self) else {}
        return {
            name: TimeSeries(
                name=name,
                t=np.array(times),
                values=np.array(packed).reshape(len(times), *shape),
                species=species if name in self.by_species else (),
                labels=self._labels.get(name, ()),
                between=inner.get(name),
            )
            for name, (shape, times, packed) in self._series.items()
        }

    def snapshot(self) -> Snapshot:
        """Return the state for a checkpoint."""
        series = self._as_recorded().values()
        return Snapshot(
            {f"t/{s.name}": s.t for s in series} | {f"values/{s.name}": s.values for s in series}
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Take over the series of a checkpoint."""
        for name, times in part_of(snapshot, "t").numbers.items():
            values = snapshot.numbers[f"values/{name}"]
            packed = (array.array("d", part.tobytes()) for part in (times, values))
            self._series[name] = values.shape[1:], next(packed), next(packed)


def _in_order(series: TimeSeries, times: Array) -> TimeSeries:
    others = np.flatnonzero(~np.isin(series.t, times))  # as a resumed run has from before
    ranked = np.argsort(series.t)
    places = series.t[ranked].searchsorted(times[np.isin(times, series.t)])
    rows = np.concatenate([others, ranked[places]])
    return attrs.evolve(series, t=series.t[rows], values=series.values[rows])
