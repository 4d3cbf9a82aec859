"""Looking after the memory of a run, before it starts."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from subdiff.caputo.base import CaputoApproximation, RunPlan
from subdiff.errors import ArgumentError

_WORKING_FIELDS = 20


class RunTooLargeError(ArgumentError, MemoryError):
    """A run would need more memory than there is."""


@cache
def installed_memory() -> float:
    """Return the bytes of this machine or container, or infinity where that is not known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def keep_heap_warm(plan: RunPlan) -> None:
    """Stop glibc from handing the temporaries of each step back to the system.

    Faulting those pages in again can double the time of a step. What it keeps follows the largest
    block freed so far, up to 32 MB, so free one, untouched. No setting changes.
    """
    np.empty(min(12 * math.prod(plan.shape), 4_000_000))


def check_capacity(caputo: CaputoApproximation, plan: RunPlan, frames: int) -> None:
    """Raise if the history and the saved frames need more memory than there is."""
    history, remedy = caputo._stored_fields(plan)
    field = 8 * math.prod(plan.shape)
    needed = (history + frames + _WORKING_FIELDS) * field
    if needed > installed_memory():
        if frames > history:
            remedy = "shorten save_at, or stream the frames to a file with NetCDFWriter"
        raise RunTooLargeError(
            f"this run needs about {needed / 1e9:,.1f} GB, for {history} fields of history "
            f"and {frames} saved frames of {field / 1e6:,.1f} MB each, but there are "
            f"{installed_memory() / 1e9:,.1f} GB; {remedy}."
        )
