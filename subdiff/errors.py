"""The exceptions and the warning of the package."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple


class SubdiffError(Exception):
    """Base class of every error that subdiff raises."""


class ArgumentError(SubdiffError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentTypeError(ArgumentError, TypeError):
    """An argument is of the wrong kind."""


class RunTooLargeError(ArgumentError, MemoryError):
    """A run would need more memory than it may use, or more steps than ``max_steps``."""


class CheckpointError(SubdiffError, ValueError):
    """A checkpoint is unreadable, or does not belong to the stepper that is to resume it."""


class OutputError(SubdiffError, OSError):
    """A file cannot be written, or writing it would destroy data.

    Attributes
    ----------
    solution : Solution
        The results so far, if the error ended a run.
    """

    solution: Any  # a Solution, whose own methods raise this error and so must come after it


class MissingExtraError(SubdiffError, ImportError):
    """A feature needs an optional package that is not installed."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked."""


def is_ours(frame: FrameType) -> bool:
    """Tell whether a frame is of this package, or of a library through which it calls itself."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in ("subdiff", "attr", "contextlib", "functools")


class Held(NamedTuple):
    """A warning that has not been issued, and whether it is about the grid."""

    message: str
    of_grid: bool


_HELD: ContextVar[list[Held] | None] = ContextVar("held", default=None)
_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)
# A number that is no part of a name, as it is in "events[0]" or "p1".
_NUMBER = re.compile(r"(?<![\w\[])[-+]?\d+(\.\d*)?(e[-+]?\d+)?")


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop the warnings of a run that differ from an earlier one in their numbers only."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Collect our warnings in a block, for a run that users may never see; filters stay as set."""
    held: list[Held] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def _gist(message: str) -> str:
    return _NUMBER.sub("", message)


def warn_accuracy(message: str, *, of_grid: bool = False) -> None:
    """Issue an `AccuracyWarning` at the user's line that led here, unless the run has done so."""
    gist = _gist(message)
    if (held := _HELD.get()) is not None:
        if all(_gist(earlier.message) != gist for earlier in held):
            held.append(Held(message, of_grid))
        return
    if (said := _SAID.get()) is not None:
        if gist in said:
            return
        said.add(gist)
    level, frame = 1, inspect.currentframe()
    while frame is not None and is_ours(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
