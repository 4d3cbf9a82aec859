"""What components keep during one run."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, TypeVar

from subdiff._types import Array

T = TypeVar("T")
_MISSING: Any = object()
# By the identity of a part and a name: a weak reference to the part, and the value.
_OF_PARTS: ContextVar[dict[tuple[int, str], tuple[object, Any]] | None] = ContextVar(
    "of parts", default=None
)


class Workspace:
    """The scratch space and the work counters of one run."""

    def __init__(self) -> None:
        self._cache: dict[object, Any] = {}
        # Notes go into checkpoints: what a cache needs to be rebuilt exactly as it was.
        self.notes: dict[str, Array] = {}
        self.cleanup = ExitStack()  # for what the garbage collector cannot be left to free
        self.newton_iterations = 0
        self.linear_solves = 0
        self.linear_iterations = 0
        self.factorizations = 0

    def get(self, key: object, build: Callable[[], T]) -> T:
        """Return what ``build`` gave when this key was first asked for."""
        found: T = self._cache.get(key, _MISSING)
        if found is _MISSING:
            found = self._cache[key] = build()
        return found

    def close(self) -> None:
        """Let go of all that was cached."""
        self.cleanup.close()
        self._cache.clear()


@contextmanager
def one_run() -> Iterator[None]:
    """Mark the span for which parts are taken to stay as they are; users may change them after."""
    kept: dict[tuple[int, str], tuple[object, Any]] = {}
    token = _OF_PARTS.set(kept)
    try:
        yield
    finally:
        _OF_PARTS.reset(token)
        kept.clear()


def for_this_run(
    part: object, name: str, build: Callable[[Any], T], otherwise: Callable[[], T] | None = None
) -> T:
    """Return ``build(part)``, made once in a run; outside any, anew or from ``otherwise``."""
    if (kept := _OF_PARTS.get()) is None:
        return build(part) if otherwise is None else otherwise()
    key = id(part), name
    if (entry := kept.get(key)) is None:
        entry = kept[key] = weakref.ref(part, partial(kept.pop, key)), build(part)
    found: T = entry[1]
    return found


class run_property(Generic[T]):
    """A cached property of a part that lasts for one run, as it rests on what users may change."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build, self._name = build, build.__qualname__

    def __get__(self, part: object, kind: type | None = None) -> T:
        if part is None:
            return self  # type: ignore[return-value]
        return for_this_run(part, self._name, self._build)
