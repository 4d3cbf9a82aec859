"""Finding when something happens."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _fields
from subdiff._probing import changes_with, may_read
from subdiff._types import Array, Real, Values
from subdiff.errors import ArgumentError
from subdiff.meshes.base import COMB
from subdiff.observers import zeros
from subdiff.observers.base import Observer, State
from subdiff.observers.crossings import Crossings, Piece
from subdiff.observers.parameters import meanings
from subdiff.observers.resets import Resets
from subdiff.space.grids.domain import Domain

_HUGE = 1e300  # stands for infinity, and leaves room for differences
_PATTERNS = 2  # of random signs: an error of one sign would not move a difference of two nodes


@attrs.frozen
class Adapted:
    """A function ``(u, x, t)`` that calls a user's, and whether the code of that may read t."""

    call: Callable[[Array, float], Any]
    timed: bool

    def __call__(self, u: Array, x: object, t: float) -> Any:
        return self.call(u, t)


@attrs.frozen(slots=False, eq=False, repr=False)
class Event(Observer):
    """Records the times at which a function of the solution passes through zero.

    They are found on the polynomial of the step, and so to the tolerance of the run. The series has
    them as its times, and as its values 1 for a rise and -1 for a fall. A quantity that has decayed
    to zero, within the tolerance, has not passed through it until it comes out on the other side.

    Parameters
    ----------
    function : callable
        ``function(u, x, t)``, which returns one number. The names of the parameters may say
        otherwise, as in ``(u, x)``, ``(u, t)`` or SciPy's ``(t, y)``. One named ``grid`` gets the
        grid of the run, which ``space_rtol`` chooses, as in ``function(u, grid)``.
    terminal : bool or int
        Whether the solution ends at the first such time; or the number of the one at which it does.
    direction : float
        If positive, only rises count; if negative, only falls.
    name : str
        The key in `Solution.series`.
    reset : callable, optional
        ``reset(u, x, t)``, with parameters as for ``function``, returns the field from which the
        run goes on. The step ends at the event, and the change is kept out of the memory, as one of
        `Jumps` is. The event that ends a run does not reset.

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
    reset: Callable[..., Values] | None = attrs.field(default=None, kw_only=True)
    output_kind: ClassVar[Literal["event"]] = "event"

    def __attrs_post_init__(self) -> None:
        check.function("function", self.function, "(u, x, t)")
        terminal = (
            int(self.terminal) if isinstance(self.terminal, bool | np.bool_) else self.terminal
        )
        check.store(
            self,
            _parameters=meanings(self.function),
            terminal=check.integer("terminal", terminal, 0),
            direction=check.real("direction", self.direction),
        )
        if self.reset is not None:
            check.function("reset", self.reset, "(u, x, t)")
            check.store(self, _of_reset=meanings(self.reset))

    def on_prepare(self, state: State) -> None:
        if state.cache(("series", self.name), lambda: self) is not self:
            raise ArgumentError(f"two observers have name={self.name!r}; give each its own.")
        state.cache(self, lambda: [value_of(self, state.u, state.operator.grid, state.t)])

    def on_start(self, state: State) -> None:
        state.declare(self.name)

    def makes_jumps(self) -> bool:
        return self.reset is not None

    def jump_time(self, state: State) -> float | None:
        resets = self._resets(state)
        if resets.due is not None and resets.due[0] == state.t:
            return None
        crossings, piece = Crossings.unpacked(state.notes.get(_note(self.name))), self._piece(state)
        for t, rise in crossings.within(piece):
            if rise * self.direction >= 0:
                if t <= state.t_previous:  # it was in doubt, and a run cannot go back so far
                    t = zeros.just_after(state.t_previous, piece.times[1])
                resets.due = t, rise
                return t
        return None

    def on_step(self, state: State) -> None:
        piece, resets = self._piece(state), self._resets(state)
        crossings = Crossings.unpacked(state.notes.get(_note(self.name)))
        found = (each for each in crossings.within(piece) if each[1] * self.direction >= 0)
        last: list[float] = state.cache(self, list)
        last[0] = piece.value(state.t) + resets.zero
        if self.reset is None:
            for t, rise in found:
                if self._is_last(state) and t < state.t_previous:  # as in jump_time
                    t = zeros.just_after(state.t_previous, piece.times[1])
                if self._happens(state, t, rise):
                    break
        elif crossing := resets.settle(state.t, last[0], next(found, None)):
            self._happens(state, state.t, crossing[1])
        state.notes[_note(self.name)] = crossings.packed()

    def on_jump(self, state: State) -> None:
        last: list[float] = state.cache(self, list)
        before, after = last[0], value_of(self, state.u, state.operator.grid, state.t)
        last[0], resets = after, self._resets(state)
        if resets.absorbs(state.t, before, after):
            state.notes[_note(self.name)] = Crossings(resting=after == resets.zero).packed()
            return
        if after == before:
            return
        crossings = Crossings.unpacked(state.notes.pop(_note(self.name), None))
        side = crossings.side or np.sign(before)
        if side * after <= 0 != side and side * self.direction <= 0:
            self._happens(state, state.t, -side)

    def _resets(self, state: State) -> Resets:
        return state.cache((self, "resets"), partial(Resets, self.name, state.notes))

    def _is_last(self, state: State) -> bool:
        return bool(state.notes.get(f"events/{self.name}", np.zeros(1)).item() + 1 == self.terminal)

    def _happens(self, state: State, t: float, rise: float) -> bool:
        """Record a crossing and act on it; tell whether the run ends there."""
        last, count = self._is_last(state), f"events/{self.name}"
        state.notes[count] = state.notes.get(count, np.zeros(1)) + 1
        state.interpolate(max(t, state.t_previous))  # for the warnings that are due then
        state.record(self.name, rise, t)
        if last:
            state.stop(t)
        elif self.reset is not None:
            self._resets(state).count(t)
            state.jump(partial(self._after_reset, state.operator.grid, t))
        return last

    def _after_reset(self, grid: Domain, t: float, u: Array) -> Values:
        given = {"u": u.copy(), "x": grid.x, "t": t, "grid": grid}
        found = self.reset and self.reset(*(given[name] for name in vars(self)["_of_reset"]))
        if found is None:
            raise ArgumentError(f"the reset of {self.name!r} returned None; return the new field.")
        return found

    def _piece(self, state: State) -> Piece:
        step, grid = state.polynomial(), state.operator.grid
        zero, last = self._resets(state).zero, state.cache(self, list[float])
        ends = {state.t_previous: last[0], state.t: value_of(self, state.u, grid, state.t)}
        values = {t: end - zero for t, end in ends.items()}

        def value(t: float) -> float:
            if t not in values:
                values[t] = value_of(self, check.locked(step(t)), grid, t) - zero
            return values[t]

        stages = np.unique([state.t_previous, *step.times[:-1], state.t])
        stages = stages[stages <= state.t]  # another event may have ended the step
        times = zeros.with_midpoints(stages.tolist()) if len(stages) > 2 else stages.tolist()
        if self._reads_time(state):
            spacing = state.t_end / COMB
            teeth = (np.arange(state.t_previous // spacing, state.t / spacing) + 0.5) * spacing
            times = sorted({*times, *teeth[(times[0] < teeth) & (teeth < times[-1])].tolist()})
        if len(times) > 1:
            if value(times[0]) == 0:  # it may leave zero and come back at once
                times[1:1] = zeros.early_return(value, times[0], times[1])
            times = zeros.separating(value, times)
        blur = cache(lambda t: self._blur(state, step(t), t))
        return Piece(value, times, blur, cache(partial(zeros.roughness, value, stages)))

    def _reads_time(self, state: State) -> bool:
        """Tell whether the function may depend on t: by its code, or by calls in this step."""
        parameters = vars(self)["_parameters"]
        if "t" not in parameters:
            return False

        def by_code() -> bool:
            if isinstance(self.function, Adapted):
                return self.function.timed
            return may_read(self.function, parameters.index("t"))

        times = state.t_previous, (state.t_previous + state.t) / 2, state.t
        at = partial(value_of, self, state.u, state.operator.grid)
        return state.cache((self, "timed"), by_code) or changes_with(at, times)

    def _blur(self, state: State, u: Array, t: float) -> float:
        """Return by how much errors within the tolerance move the function, either way."""
        grid = state.operator.grid
        rows = u.reshape(len(state.operator.species) or 1, -1)
        allowed = state.tolerance()[:, None]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PATTERNS, *rows.shape))
        middle = value_of(self, check.locked(u), grid, t)
        blur = 0.0
        for pattern in (np.ones(rows.shape), *signs):
            error = (allowed * pattern).reshape(u.shape)
            # The run never comes to these fields, so the function has every right to refuse them.
            with suppress(Exception), np.errstate(all="ignore"):
                moved = (value_of(self, check.locked(v), grid, t) for v in (u + error, u - error))
                blur = max(blur, min(abs(each - middle) for each in moved))  # 0 at a jump
        return blur


def _note(name: str) -> str:
    return f"crossings/{name}"


def in_doubt(state: State, name: str) -> float | None:
    """Return the time of a crossing that the event of this name may yet record."""
    crossings = Crossings.unpacked(state.notes.get(_note(name)))
    return crossings.since if crossings.side else None


def value_of(event: Event, u: Array, grid: Domain, t: float) -> float:
    """Return that of an event's function, checked."""
    given = {"u": u, "x": grid.x, "t": t, "grid": grid}
    found = event.function(*(given[name] for name in vars(event)["_parameters"]))
    value = check.floats(f"the function of {event.name!r}", found)
    if value.size != 1 or np.isnan(value).any():
        raise ArgumentError(
            f"the function of {event.name!r} returned {check.show(value)} at t={t:g}; it must "
            "return one finite number, such as grid.integrate(u) - 0.5, or an infinite one."
        )
    if len(set(grid.communicator.allgather(value.item()))) > 1:
        raise ArgumentError(
            f"the function of {event.name!r} differs between the ranks at t={t:g}, as u is only "
            "a rank's own part; use grid.integrate, grid.interpolate or grid.communicator.max."
        )
    return min(max(float(value.item()), -_HUGE), _HUGE)
