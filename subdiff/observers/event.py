"""Finding when something happens."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import ClassVar, Literal

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _data, _fields
from subdiff._probing import may_read
from subdiff._types import Array, Real
from subdiff.errors import ArgumentError
from subdiff.meshes.base import COMB
from subdiff.observers.base import Observer, State
from subdiff.observers.polynomial import StepPolynomial
from subdiff.space.domain import Domain

_ROUNDING = 4 * float(np.finfo(float).eps)  # the least relative tolerance that brentq takes
_MOST_ITERATIONS = 1500  # enough to bisect down to the shortest step, as a jump at its start needs
_USUAL = "u", "x", "t"
# Shares of the first interval at which a function that starts at zero is looked at, and the share
# of its value at the end by which it must have gone the other way.
_EARLY, _EXCURSION = [4.0**-k for k in range(1, 14)], 1e-9
_JUST_BEFORE = 1e-6  # of an interval


@attrs.frozen(slots=False, eq=False, repr=False)
class Event(Observer):
    """Records the times at which a function of the solution passes through zero.

    They are found on the polynomial of the step, and so to the tolerance of the run. The series has
    them as its times, and as its values 1 for a rise and -1 for a fall.

    Parameters
    ----------
    function : callable
        ``function(u, x, t)``, which returns one number; SciPy's form ``function(t, u)`` will do.
        A further parameter named ``grid`` gets the grid of the run, which ``space_rtol`` chooses;
        with it, ``function(u, grid)`` will do too.
    terminal : bool or int
        Whether the solution ends at the first such time; or the number of the one at which it does.
    direction : float
        If positive, only rises count; if negative, only falls.
    name : str
        The key in `Solution.series`.

    Examples
    --------
    >>> slab = sd.Laplacian(sd.Grid([(0, 1)], cells=20))
    >>> half = sd.Event(lambda u, grid: grid.integrate(u) - 0.5, terminal=True)
    >>> solution = sd.solve(slab, 1, alpha=1, t_end=1, observers=[half], space_rtol=1e-6)
    >>> solution.series["event"].t.round(5)
    array([0.04918])
    """

    function: Callable[..., Real]
    terminal: bool | int = attrs.field(default=False, converter=_fields.whole)
    direction: float = attrs.field(default=0.0, converter=_fields.real)
    name: str = attrs.field(default="event", kw_only=True)
    output_kind: ClassVar[Literal["event"]] = "event"

    def __attrs_post_init__(self) -> None:
        check.function("function", self.function, "(u, x, t)")
        parameters = _parameters(self.function)
        if parameters == _USUAL:
            _data.keep("function", self.function, "u, x, t")
        terminal = (
            int(self.terminal) if isinstance(self.terminal, bool | np.bool_) else self.terminal
        )
        check.store(
            self,
            _parameters=parameters,
            terminal=check.integer("terminal", terminal, 0),
            direction=check.real("direction", self.direction),
        )

    def on_prepare(self, state: State) -> None:
        if state.cache(("series", self.name), lambda: self) is not self:
            raise ArgumentError(f"two observers have name={self.name!r}; give each its own.")
        state.cache(self, lambda: [value_of(self, state.u, state.operator.grid, state.t)])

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

    def _samples(self, state: State, step: StepPolynomial) -> list[float]:
        """Return the stages, and times between them, where a polynomial or t itself can turn."""
        stages = np.concatenate([[state.t_previous], step.times, [state.t]])
        times = np.append(stages, (stages[1:] + stages[:-1]) / 2) if len(stages) > 3 else stages
        parameters = vars(self)["_parameters"]
        if "t" in parameters and may_read(self.function, parameters.index("t")):
            spacing = state.t_end / COMB
            teeth = np.arange(state.t_previous // spacing, state.t / spacing)
            times = np.append(times, (teeth + 0.5) * spacing)
        return list(np.unique(times[(state.t_previous < times) & (times <= state.t)]).tolist())

    def _crossings(self, state: State) -> Iterator[tuple[float, float]]:
        step, grid = state.polynomial(), state.operator.grid
        last: list[float] = state.cache(self, list)
        values = {state.t_previous: last[0], state.t: value_of(self, state.u, grid, state.t)}

        def value(t: float) -> float:
            if t not in values:
                values[t] = value_of(self, check.locked(step(t)), grid, t)
            return values[t]

        last[0], times = values[state.t], self._samples(state, step)
        if state.t_previous == 0 == value(0.0):  # it may leave zero and come back at once
            first = value(times[0])
            early = (times[0] * share for share in _EARLY)
            times[:0] = [t for t in early if value(t) * first < -_EXCURSION * first**2][:1]
        for a, b in pairwise([state.t_previous, *times]):
            before, after = np.sign(value(a)), np.sign(value(b))
            # A zero belongs to the interval that it ends; only the very first starts one.
            if before != after and (before or a == 0) and (after - before) * self.direction >= 0:
                yield _root(value, a, b), float(np.sign(after - before))


def value_of(event: Event, u: Array, grid: Domain, t: float) -> float:
    """Return that of an event's function, checked."""
    given = {"u": u, "x": grid.x, "t": t, "grid": grid}
    found = event.function(*(given[name] for name in vars(event)["_parameters"]))
    value = check.floats(f"the function of {event.name!r}", found)
    if value.size != 1 or not np.isfinite(value).all():
        raise ArgumentError(
            f"the function of {event.name!r} returned {check.show(value)} at t={t:g}; it must "
            "return one finite number, such as grid.integrate(u) - 0.5."
        )
    if len(set(grid.communicator.allgather(value.item()))) > 1:
        raise ArgumentError(
            f"the function of {event.name!r} differs between the ranks at t={t:g}, as u is only "
            "a rank's own part; use grid.integrate, grid.interpolate or grid.communicator.max."
        )
    return value.item()


def _root(value: Callable[[float], float], a: float, b: float) -> float:
    """Return the first time at which a function has lost the sign that it has at a."""
    from scipy.optimize import brentq  # slow to import

    def signed(t: float) -> float:
        return value(t) or -value(a)

    stays = value(b) == 0 == value(b - _JUST_BEFORE * (b - a))  # as max(y, 0) does
    function = signed if stays else value
    return float(brentq(function, a, b, xtol=check.TINY, rtol=_ROUNDING, maxiter=_MOST_ITERATIONS))


def _parameters(function: Callable[..., object]) -> tuple[str, ...]:
    """Return the meaning of each parameter of a function."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return _USUAL
    names = [p.name for p in given if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    others = [name for name in names if name != "grid"]
    if len(others) == 2:
        meanings = ["u", "t"] if others[1] in ("t", "time") else ["t", "u"]
    elif others != names and len(others) in (1, 3):
        meanings = [*_USUAL[: len(others)]]
    else:
        return _USUAL
    return tuple("grid" if name == "grid" else meanings.pop(0) for name in names)
