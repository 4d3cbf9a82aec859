"""The observer that saves a run, so that it can be resumed."""

from __future__ import annotations

import time
import warnings
from typing import ClassVar, Literal

import attrs

from subdiff import _checks as check
from subdiff import _fields
from subdiff._output import checkpoint
from subdiff._output.files import as_path
from subdiff._types import FilePath
from subdiff.observers.base import Observer, State
from subdiff.observers.paths import claim

_SECONDS = 600.0  # between writes, by default: little to lose, and seldom enough to cost nothing


@attrs.define
class _LastWrite:
    step: int
    time: float = attrs.field(factory=time.monotonic)


@attrs.frozen(slots=False, eq=False)
class Checkpoint(Observer):
    """Saves the whole state of a run, history included, for `Stepper.resume` or `solve`.

    It writes on its schedule, and when the run ends, is stopped or reaches ``max_steps``; not after
    other errors or Ctrl-C. Each write replaces the last atomically, so a kill or a full disk leaves
    the last good checkpoint.

    Parameters
    ----------
    path : str or path
        The file. Another run's checkpoint there is kept as ``NAME.old``; other files are refused.
    every : int, optional
        Write every so many steps.
    seconds : float, optional
        Write when so much wall-clock time has passed; 600 if neither schedule is given.
    """

    path: FilePath
    every: int | None = attrs.field(default=None, converter=_fields.whole_or_none)
    seconds: float | None = attrs.field(default=None, kw_only=True, converter=_fields.real_or_none)
    output_kind: ClassVar[Literal["checkpoint"]] = "checkpoint"

    def __attrs_post_init__(self) -> None:
        as_path(self.path)
        if self.every is not None:
            check.store(self, every=check.integer("every", self.every, 1))
        if self.seconds is not None:
            check.store(self, seconds=check.positive("seconds", self.seconds))

    def on_prepare(self, state: State) -> None:
        claim(as_path(self.path), self, state)
        if state.operator.grid.communicator.is_root:
            checkpoint.check_target(as_path(self.path))

    def on_start(self, state: State) -> None:
        self._last(state)
        # Left in place until our first write, another run's checkpoint would pass for ours.
        comm = state.operator.grid.communicator
        if comm.max(comm.is_root and checkpoint.set_aside(as_path(self.path), state.run_id)):
            self._write(state)

    def on_step(self, state: State) -> None:
        due = self.every is not None and state.step % self.every == 0
        if not due and (self.seconds or not self.every):
            waited = state.operator.grid.communicator.max(time.monotonic() - self._last(state).time)
            due = waited >= (self.seconds or _SECONDS)
        if due and state.can_save:
            self._write(state)

    def on_finish(self, state: State) -> None:
        if state.can_save and state.step != self._last(state).step:
            self._write(state)
        elif not (state.can_save or state.failed or self._last(state).step or state.resumed):
            warnings.warn(
                f"no checkpoint was written to path='{self.path}': an event ended the run within a "
                "step, from where there is no going on. Give every= to keep an earlier step, or "
                "make the event not terminal.",
                stacklevel=2,
            )

    def _last(self, state: State) -> _LastWrite:
        return state.cache(self, lambda: _LastWrite(0))

    def _write(self, state: State) -> None:
        state.save(self.path)
        last = self._last(state)
        last.step, last.time = state.step, time.monotonic()
