"""Finding when something happens."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _data, _fields
from subdiff._types import Array, Coordinates, Real
from subdiff.errors import ArgumentError
from subdiff.observers.base import Observer, State
from subdiff.space.domain import Domain

_ROUNDING = 4 * float(np.finfo(float).eps)  # the least relative tolerance that brentq takes
_MOST_ITERATIONS = 1500  # enough to bisect down to the shortest step, as a jump at its start needs


@attrs.frozen(slots=False, eq=False, repr=False)
class Event(Observer):
    """Records the times at which a function of the solution passes through zero.

    They are found on the polynomial of the step, and so to the tolerance of the run. The series has
    them as its times, and as its values 1 for a rise and -1 for a fall.

    Parameters
    ----------
    function : callable
        ``function(u, x, t)``, which returns one number; SciPy's form ``function(t, u)`` will do.
    terminal : bool or int
        Whether the solution ends at the first such time; or the number of the one at which it does.
    direction : float
        If positive, only rises count; if negative, only falls.
    name : str
        The key in `Solution.series`.

    Examples
    --------
    >>> slab = sd.Grid([(0, 1)], cells=4, degree=8)
    >>> half = sd.Event(lambda u, x, t: slab.integrate(u) - 0.5, terminal=True)
    >>> solution = sd.solve(sd.Laplacian(slab), 1, alpha=1, t_end=1, observers=[half])
    >>> solution.series["event"].t.round(5)
    array([0.04918])
    """

    function: Callable[[Array, Coordinates, float], Real] | Callable[[float, Array], Real]
    terminal: bool | int = attrs.field(default=False, converter=_fields.whole)
    direction: float = attrs.field(default=0.0, converter=_fields.real)
    name: str = attrs.field(default="event", kw_only=True)
    output_kind: ClassVar[Literal["event"]] = "event"

    def __attrs_post_init__(self) -> None:
        check.function("function", self.function, "(u, x, t)")
        if not (short := _has_two_parameters(self.function)):
            _data.keep("function", self.function, "u, x, t")
        terminal = (
            int(self.terminal) if isinstance(self.terminal, bool | np.bool_) else self.terminal
        )
        check.store(
            self,
            _short=short,
            terminal=check.integer("terminal", terminal, 0),
            direction=check.real("direction", self.direction),
        )

    def _value(self, u: Array, grid: Domain, t: float) -> float:
        short: str = vars(self)["_short"]
        arguments: Any = {"": (u, grid.x, t), "t, u": (t, u), "u, t": (u, t)}[short]
        value = check.floats(f"the function of {self.name!r}", self.function(*arguments))
        if value.size != 1 or not np.isfinite(value).all():
            raise ArgumentError(
                f"the function of {self.name!r} returned {check.show(value)} at t={t:g}; it must "
                "return one finite number, such as grid.integrate(u) - 0.5."
            )
        if len(set(grid.communicator.allgather(value.item()))) > 1:
            raise ArgumentError(
                f"the function of {self.name!r} differs between the ranks at t={t:g}, as u is only "
                "a rank's own part; use grid.integrate, grid.interpolate or grid.communicator.max."
            )
        return value.item()

    def on_prepare(self, state: State) -> None:
        if state.cache(("series", self.name), lambda: self) is not self:
            raise ArgumentError(f"two observers have name={self.name!r}; give each its own.")
        state.cache(self, lambda: [self._value(state.u, state.operator.grid, state.t)])

    def on_start(self, state: State) -> None:
        state.declare(self.name)

    def on_step(self, state: State) -> None:
        for t, rise in self._crossings(state):
            state.interpolate(t)  # for the warnings that are due at this time
            state.record(self.name, rise, t)
            count = state.notes[f"events/{self.name}"] = (
                state.notes.get(f"events/{self.name}", np.zeros(1)) + 1
            )
            if count.item() == self.terminal:
                state.stop(t)
                return

    def _crossings(self, state: State) -> Iterator[tuple[float, float]]:
        """Look at the stages and between them, where a polynomial of high degree can turn."""
        step, grid = state.polynomial(), state.operator.grid
        last: list[float] = state.cache(self, list)
        stages = np.concatenate([[state.t_previous], step.times, [state.t]])
        times = np.append(stages, (stages[1:] + stages[:-1]) / 2) if len(stages) > 3 else stages
        times = np.unique(times[(state.t_previous < times) & (times <= state.t)]).tolist()
        values = {state.t_previous: last[0], state.t: self._value(state.u, grid, state.t)}

        def value(t: float) -> float:
            if t not in values:
                values[t] = self._value(check.locked(step(t)), grid, t)
            return values[t]

        last[0] = values[state.t]
        for a, b in pairwise([state.t_previous, *times]):
            before, after = np.sign(value(a)), np.sign(value(b))
            # A zero belongs to the interval that it ends; only the very first starts one.
            if before != after and (before or a == 0) and (after - before) * self.direction >= 0:
                from scipy.optimize import brentq  # slow to import

                root = brentq(
                    value, a, b, xtol=check.TINY, rtol=_ROUNDING, maxiter=_MOST_ITERATIONS
                )
                yield float(root), float(np.sign(after - before))


def _has_two_parameters(function: Callable[..., object]) -> str:
    """Return their meaning if a function cannot take three arguments but two, and else ""."""
    with suppress(TypeError, ValueError):
        signature = inspect.signature(function)
        needed = [name for name, p in signature.parameters.items() if p.default is p.empty]
        if len(needed) == 2 and signature.bind(0, 0):
            return "u, t" if needed[1] in ("t", "time") else "t, u"
    return ""
