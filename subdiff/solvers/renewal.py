"""When to renew a costly preconditioner, and what to note so that a restart can rebuild it."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from subdiff._types import Array, Vector
from subdiff.solvers.base import ShiftedSystem

_COST = 30.0  # iterations that take as long as a factorisation or a multigrid set-up


class Upkeep:
    """What a preconditioner has cost since it was made, its making included.

    It is due when the next use would cost more than the mean so far, which is the moment that makes
    that mean least. The rule counts iterations, not seconds, and keeps its state in the notes of
    the run, so runs repeat exactly.
    """

    def __init__(self, system: ShiftedSystem, name: str) -> None:
        self._notes, self._key = system.notes, f"{name}/cost"

    def is_due(self, expected: float | None = None) -> bool:
        """Tell whether to renew, if the next use takes so many iterations, or those of the last."""
        if self._key not in self._notes:
            return True
        spent, uses, last = self._notes[self._key].tolist()
        return bool((last if expected is None else expected) * max(uses, 1) >= spent)

    def renew(self) -> None:
        """Start again, with a new preconditioner."""
        self._notes[self._key] = np.array([_COST, 0.0, 0.0])

    def begin_use(self) -> None:
        """Count a further use."""
        spent, uses, _ = self._notes[self._key].tolist()
        self._notes[self._key] = np.array([spent, uses + 1, 0.0])

    def spend(self, iterations: int) -> None:
        """Add to the cost of this use. The first is as cheap as any, and no reason to renew."""
        spent, uses, last = self._notes[self._key].tolist()
        last = last + iterations if uses > 1 else 0.0
        self._notes[self._key] = np.array([spent + iterations, uses, last])


def jacobian_note(system: ShiftedSystem) -> Array:
    """Return a copy of the Jacobian, which is empty if there is none."""
    return np.array([] if system.jacobian is None else system.jacobian)


def noted_system(like: ShiftedSystem, shifts: Vector, jacobian: Array) -> ShiftedSystem:
    """Return the system with these shifts of the species, and with a `jacobian_note`."""
    column: Any = shifts.reshape(-1, *[1] * len(like.operator.grid.shape))
    return attrs.evolve(
        like,
        shift=shifts.item() if len(shifts) == 1 else column,
        jacobian=jacobian if jacobian.size else None,
    )
