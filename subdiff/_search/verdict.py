"""What a search has found out about its last run, in a form that checkpoints keep."""

from __future__ import annotations

from typing import Self

import attrs
import numpy as np

from subdiff._output.checkpoint import SEARCH
from subdiff._search.outputs import Difference
from subdiff._snapshot import Snapshot, include, part_of
from subdiff._types import Array
from subdiff.observers.base import Observer, State


@attrs.frozen(slots=False, eq=False)
class Verdict(Observer):
    """The estimate of a run's error at the times ``covered``; it leaves that in the run's notes."""

    difference: Difference
    covered: Array

    def on_start(self, state: State) -> None:
        ours = Snapshot({"error": np.array([self.difference.size]), "times": self.covered})
        entries = {name: np.array(entry) for name, entry in self.difference.entries.items()}
        include(ours, "series", Snapshot(entries))
        include(Snapshot(state.notes), SEARCH, ours)

    @classmethod
    def from_notes(cls, notes: Snapshot) -> Self | None:
        """Return what `on_start` has left there, if it has."""
        ours = part_of(notes, SEARCH)
        if not ours.numbers:
            return None
        entries = {
            name: (rows[0], rows[1]) for name, rows in part_of(ours, "series").numbers.items()
        }
        difference = Difference(ours.numbers["error"].item(), "the stored run", entries)
        return cls(difference, ours.numbers["times"])
