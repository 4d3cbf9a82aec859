"""The ranks that share a grid, and how a failure on one of them reaches the others.

Every collective call is preceded by `synchronize`. A rank that has failed joins the next of these,
whichever it is, with that news, so no rank is left waiting in a collective for it.
"""

from __future__ import annotations

import math
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from subdiff._types import Array, Shape, Vector
from subdiff.errors import (
    ArgumentError,
    CheckpointError,
    OutputError,
    RunTooLargeError,
    SubdiffError,
)
from subdiff.petsc.library import PETSc
from subdiff.space.grids.communicator import Communicator

T = TypeVar("T")
PATIENCE = 60.0  # seconds that a failed rank waits for the others before it aborts the job
_SHARED = "_known_to_all_ranks"


@cache
def _abort_on_lone_exceptions() -> None:
    """End the job if a rank dies of an exception outside a run, where the others would wait."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        if _SHARED not in vars(error):
            sys.stderr.flush()
            PETSc.COMM_WORLD.tompi4py().Abort(1)

    sys.excepthook = hook


def without_halo(framed: Array, axis: int) -> Array:
    """Drop the halo of a field, but for that at the ends of one axis."""
    return framed[tuple(slice(None) if k == axis else slice(1, -1) for k in range(framed.ndim))]


class MpiCommunicator(Communicator):
    """The ranks of a DMDA."""

    distributed = True

    def __init__(self, da: Any) -> None:
        self.da, self._comm = da, da.getComm().tompi4py()
        self.is_root = self._comm.rank == 0
        if self._comm.size > 1:
            _abort_on_lone_exceptions()

    def synchronize(self, value: float = 0.0, error: BaseException | None = None) -> Array:
        """Return every rank's value, or raise if another rank has failed."""
        ours, answers = np.array([value, error is not None], float), np.empty((self._comm.size, 2))
        request = self._comm.Iallgather(ours, answers)
        if error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, error)
        if answers[:, 1].any():
            self._share(error)
        return answers[:, 0]

    def _wait_or_abort(self, request: Any, error: BaseException) -> None:
        # The others never answer if they wait for us in an MPI call of the user's own.
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                sys.stderr.flush()
                self._comm.Abort(1)
            time.sleep(1e-3)

    def _share(self, error: BaseException | None) -> None:
        kinds = (RunTooLargeError, ArgumentError, CheckpointError, OutputError)
        kind = next((k for k in kinds if isinstance(error, k)), SubdiffError)
        news = (kind, f"rank {self._comm.rank} failed with {type(error).__name__}: {error}")
        kind, message = next(filter(None, self._comm.allgather(None if error is None else news)))
        shared = kind(message) if error is None else error
        vars(shared)[_SHARED] = True
        if error is None:
            raise shared

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if _SHARED not in vars(error):
                self.synchronize(error=error)
            raise
        self.synchronize()

    def allgather(self, value: T) -> list[T]:
        self.synchronize()
        return list(self._comm.allgather(value))

    def sum(self, values: Array) -> Array:
        # Added in the order of the ranks, so that all get the same bits and decide alike.
        return np.asarray(np.sum(self.allgather(values), axis=0))

    def max(self, value: float | np.bool_) -> float:
        return float(self.synchronize(float(value)).max())

    def norm(self, values: Vector) -> float:
        return math.sqrt(self.synchronize(float(np.vdot(values, values).real)).sum())

    @cached_property
    def _vectors(self) -> tuple[Any, Any]:
        return self.da.createGlobalVec(), self.da.createLocalVec()

    def with_halo(self, field: Array) -> Array:
        """Return a field with its neighbours' nodes around it; at a boundary, its own repeated."""
        self.synchronize()
        owned, local = self._vectors
        owned.setArray(field.ravel())
        self.da.globalToLocal(owned, local)
        return self.framed(local.array_r)

    def framed(self, ghosted: Array) -> Array:
        """Return a local vector of PETSc's, with no halo at a boundary, as `with_halo` does."""
        ghosts, owned = self.da.getGhostRanges()[::-1], self.da.getRanges()[::-1]
        missing = [(a - i + 1, j + 1 - b) for (i, j), (a, b) in zip(owned, ghosts, strict=True)]
        return np.pad(ghosted.reshape([b - a for a, b in ghosts]), missing, "edge")

    def pad(self, field: Array, axis: int, periodic: bool) -> Array:
        return without_halo(self.with_halo(field), axis)

    def whole_shape(self, shape: Shape) -> Shape:
        return tuple(self.da.getSizes()[::-1])

    @contextmanager
    def _route(self) -> Iterator[tuple[Any, Any, Any, Any]]:
        """Yield vectors for the parts and their natural order, a scatter, and its target."""
        self.synchronize()
        parts, natural = self.da.createGlobalVec(), self.da.createNaturalVec()
        scatter, whole = PETSc.Scatter.toZero(natural)
        yield parts, natural, scatter, whole
        for thing in (parts, natural, scatter, whole):
            thing.destroy()

    def gather(self, field: Array) -> Array | None:
        with self._route() as (parts, natural, scatter, whole):
            parts.setArray(field.ravel())
            self.da.globalToNatural(parts, natural)
            scatter.scatter(natural, whole)
            return np.array(whole.array_r).reshape(self.whole_shape(())) if self.is_root else None

    def scatter(self, whole: Array) -> Array:
        with self._route() as (parts, natural, scatter, on_root):
            if self.is_root:
                on_root.setArray(whole.ravel())
            scatter.scatter(on_root, natural, mode=PETSc.ScatterMode.REVERSE)
            self.da.naturalToGlobal(natural, parts)
            return np.array(parts.array_r).reshape([b - a for a, b in self.da.getRanges()[::-1]])
