"""Telling the observers of a run."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from subdiff.errors import ArgumentError
from subdiff.observers.base import Observer, State
from subdiff.space.grids.communicator import Communicator

_ORDER = "event", "series", "file", "checkpoint"


class Notifier:
    """Calls the hooks in their order, and agrees among the processes on whether to stop."""

    def __init__(self, observers: Sequence[Observer], comm: Communicator) -> None:
        for observer in observers:
            if observer.output_kind not in _ORDER:
                raise ArgumentError(
                    f"{type(observer).__name__}.output_kind is {observer.output_kind!r}; "
                    f"use one of {_ORDER}."
                )
        self.observers = sorted(observers, key=lambda o: _ORDER.index(o.output_kind))
        self.checkpoints = any(o.output_kind == "checkpoint" for o in observers)
        self.events = [o for o in self.observers if o.output_kind == "event"]
        self.jumping = [o for o in self.events if o.makes_jumps()]
        self._others, self.locating = self.observers[len(self.events) :], False
        self.stop_asked = self.stopped = False
        self._comm = comm
        self._started: list[Observer] = []
        # Observers run under the caller's NumPy error settings (from NumPy 2 on), not the loop's.
        self._as_caller = contextvars.copy_context().run

    def start(self, state: State) -> None:
        """Call `Observer.on_prepare` of all, then `Observer.on_start`."""
        with self._comm.together():
            for observer in self.observers:
                observer.on_prepare(state)
        for observer in self.observers:
            with self._comm.together():
                observer.on_start(state)
            self._started.append(observer)
        self.stopped = bool(self._comm.max(self.stop_asked))

    def locate(self, state: Callable[[], State]) -> None:
        """Call `Observer.on_step` of the events, each with the state that the others have left."""
        self.locating = True
        for observer in self.events:
            self._as_caller(observer.on_step, state())
        self.locating = False

    def jump_time(self, state: State) -> float:
        """Return the first time in a step that is being tried at which an event makes u jump."""
        times = (self._as_caller(observer.jump_time, state) for observer in self.jumping)
        return min((t for t in times if t is not None), default=state.t)

    def jumped(self, state: Callable[[], State]) -> None:
        """Call `Observer.on_jump` of the events."""
        self.locating = True
        for observer in self.events:
            self._as_caller(observer.on_jump, state())
        self.locating = False

    def step(self, state: State) -> None:
        """Call `Observer.on_step` of the rest."""
        for observer in self._others:
            self._as_caller(observer.on_step, state)
        self.stopped = bool(self._comm.max(self.stop_asked))

    def checkpoint(self, state: State) -> None:
        """Call `Observer.on_checkpoint`."""
        for observer in self.observers:
            observer.on_checkpoint(state)

    def finish(self, state: Callable[[], State]) -> None:
        """Call `Observer.on_finish` of all that have started, whatever one of them raises."""

        def tell(observer: Observer) -> None:
            with self._comm.together():
                observer.on_finish(state())

        with ExitStack() as stack:
            while self._started:
                stack.callback(tell, self._started.pop())
