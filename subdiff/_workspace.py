"""What components keep during one run, and what of it a checkpoint holds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import attrs

from subdiff._types import Array

T = TypeVar("T")


@attrs.frozen(eq=False)
class Snapshot:
    """The state of a `Memory`, as a checkpoint stores it.

    Attributes
    ----------
    numbers : dict of str to array
        Small arrays, the same on every MPI rank.
    fields : dict of str to array
        Arrays whose last axes are those of the grid.
    """

    numbers: dict[str, Array] = attrs.field(factory=dict)
    fields: dict[str, Array] = attrs.field(factory=dict)

    def _include(self, prefix: str, part: Snapshot) -> None:
        self.numbers.update({f"{prefix}/{k}": v for k, v in part.numbers.items()})
        self.fields.update({f"{prefix}/{k}": v for k, v in part.fields.items()})

    def _part(self, prefix: str) -> Snapshot:
        def under(arrays: dict[str, Array]) -> dict[str, Array]:
            head = prefix + "/"
            return {k.removeprefix(head): v for k, v in arrays.items() if k.startswith(head)}

        return Snapshot(under(self.numbers), under(self.fields))


class Workspace:
    """The scratch space and the work counters of one run."""

    def __init__(self) -> None:
        self._cache: dict[object, Any] = {}
        # Notes go into checkpoints: what a cache needs to be rebuilt exactly as it was.
        self.notes: dict[str, Array] = {}
        self.cleanup = ExitStack()  # for what the garbage collector cannot be left to free
        self.species_sizes: Array | None = None  # so that solvers can be fair to the small ones
        self.steps = 0
        self.rejected_steps = 0
        self.newton_iterations = 0
        self.linear_solves = 0
        self.linear_iterations = 0
        self.factorizations = 0

    def get(self, key: object, build: Callable[[], T]) -> T:
        """Return what ``build`` gave when this key was first asked for."""
        if key not in self._cache:
            self._cache[key] = build()
        found: T = self._cache[key]
        return found

    def close(self) -> None:
        """Let go of all that was cached."""
        self.cleanup.close()
        self._cache.clear()
