"""What `solve_ivp` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from subdiff import _checks as check
from subdiff._ivp.functions import Functions
from subdiff._types import Array, Vector
from subdiff.errors import ArgumentError
from subdiff.observers.base import Observer, State
from subdiff.observers.event import Event, in_doubt
from subdiff.observers.polynomial import StepPolynomial
from subdiff.solution import Stats


@attrs.frozen(eq=False, repr=False, kw_only=True)
class IvpSolution(Mapping[str, Any]):
    """The results of `solve_ivp`, under the names that SciPy gives them, as attributes or as keys.

    Attributes
    ----------
    t : array
        The times of ``t_eval`` that were reached, in its order, or else those of the steps.
    y : array
        The solution, with a row for each component and a column for each time.
    sol : callable or None
        With ``dense_output``, the solution as a function of a time or of an array of times,
        from its ``t_min`` to its ``t_max``.
    t_events, y_events : list of array, or None
        For each event the times at which it happened, and the solution there in rows.
    status : int
        0 if the end was reached, and 1 after a terminal event. A failure raises `StepError`, whose
        ``solution`` has the status -1.
    nfev, njev : int
        The evaluations of ``fun`` and of ``jac``.
    stats : Stats
        The other work counters.
    """

    t: Array
    y: Vector
    sol: DenseOutput | None
    t_events: list[Array] | None
    y_events: list[Vector] | None
    status: int
    nfev: int
    njev: int
    stats: Stats

    @property
    def success(self) -> bool:
        """Whether the run ended without a failure."""
        return self.status >= 0

    @property
    def message(self) -> str:
        """The status in words."""
        return ("The end was reached.", "A terminal event happened.", "A step failed.")[self.status]

    @property
    def nlu(self) -> int:
        """The number of factorisations."""
        return self.stats.factorizations

    def __getitem__(self, key: str) -> Any:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    # A mapping would compare its arrays, and have no hash.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return (
            f"IvpSolution(y of shape {self.y.shape} after {self.stats.steps} steps: {self.message})"
        )


_KEYS = (*attrs.fields_dict(IvpSolution), "success", "message", "nlu")


@attrs.frozen(eq=False)
class DenseOutput:
    """The polynomials of all steps, as one function of the user's time."""

    ts: Array  # the levels, in the user's time
    ends: Array  # of the steps, from the start
    steps: Sequence[StepPolynomial]
    y0: Vector
    at_ends: Mapping[float, Array] = attrs.Factory(dict)  # the values there, after any jumps

    @property
    def t_min(self) -> float:
        """The start of the span."""
        return self.ts.item(0)

    @property
    def t_max(self) -> float:
        """The last time that was reached."""
        return self.ts.item(-1)

    def __call__(self, t: ArrayLike) -> Vector:
        times = check.array("t", t)
        elapsed, end = times.ravel() - self.t_min, self.ends[-1]
        slack = check.SAME_TIME * (abs(self.t_min) + end)
        if elapsed.size and not (elapsed.min() >= -slack and elapsed.max() <= end + slack):
            raise ArgumentError(
                f"t holds {check.show(times)}, outside the solution's span from {self.t_min} to "
                f"{self.t_max}; solve over a longer one."
            )
        elapsed = elapsed.clip(0, end)
        numbers = self.ends.searchsorted(elapsed)
        rows = np.tile(self.y0, (len(elapsed), 1))
        for k in np.unique(numbers) if self.steps else ():
            rows.view(float)[numbers == k] = self.steps[k](elapsed[numbers == k])[..., 0]
        for t in self.at_ends.keys() & set(elapsed.tolist()) if self.at_ends else ():
            rows.view(float)[elapsed == t] = self.at_ends[t]
        return rows.T.reshape(len(self.y0), *times.shape)


class Recorder(Observer):
    """Keeps the solution at the steps or at given times, at events, and as polynomials."""

    def __init__(
        self, functions: Functions, asked: Array | None, dense: bool, events: Sequence[Event]
    ) -> None:
        self._functions, self._asked, self._dense = functions, asked, dense
        self.rows: list[Array] = []
        self.steps: list[StepPolynomial] = []
        self.at_events: dict[str, list[Array]] = {event.name: [] for event in events}
        self.at_ends: dict[float, Array] = {}
        self._resetting = {event.name for event in events if event.reset is not None}
        self._in_doubt: dict[str, Array] = {}  # at a crossing that a later step may confirm

    def on_start(self, state: State) -> None:
        count = 1 if self._asked is None else int(self._asked.searchsorted(0.0, "right"))
        self.rows.append(np.repeat(state.u.T, count, axis=0))

    def on_step(self, state: State) -> None:
        if self._asked is None:
            self.rows.append(state.u.T)
        else:
            due = self._asked[
                slice(*self._asked.searchsorted((state.t_previous, state.t), "right"))
            ]
            if due.size:
                state.interpolate(due.item(0))  # for the warnings that are due in this step
                self.rows.append(state.polynomial()(due)[..., 0])
                self.rows[-1][due == state.t] = state.u[:, 0]  # it may have jumped
        if self._dense:
            self.steps.append(state.polynomial())
            self.at_ends[state.t] = state.u[:, 0]
        for name, found in self.at_events.items():
            for t in state.recorded(name)[len(found) :].tolist():
                if t < state.t_previous:
                    found.append(self._in_doubt[name])
                elif t == state.t and name not in self._resetting:
                    found.append(state.u[:, 0])
                else:
                    found.append(state.polynomial()(t)[:, 0])
            if (since := in_doubt(state, name)) is not None and since >= state.t_previous:
                self._in_doubt[name] = state.polynomial()(since)[:, 0]
