"""A few numbers that tell one field from another, on any number of MPI ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from subdiff._describe import Json
from subdiff._precision import OF_ITERATIONS
from subdiff._types import Array
from subdiff.space.grids.domain import Domain

# Sums differ by about 1e-15 between partitions, and grids may differ by 1e-12. Stored files
# that agreed under 1e-11 must go on doing so, so this may never be less.
_ALIKE = OF_ITERATIONS
# The shares of the past at which data are sampled. They are irrational, to miss the jumps.
_SHARES = [k * (math.sqrt(5) - 1) / 2 % 1 for k in range(1, 9)]


class Digests:
    """Makes digests: for each species, a sum with random weights, and the sum of magnitudes."""

    def __init__(self, grid: Domain, t: float) -> None:
        self._comm, self._t = grid.communicator, t
        shape = self._comm.whole_shape(grid.shape) if self._comm.is_root else ()
        self.noise = self._comm.scatter(_noise(shape))

    def of(self, compute: Callable[[], Array], count: int = 1) -> Json:
        """Return the digest of so many fields."""
        sums = np.full((count, 2), np.nan)
        # The user's functions may be undefined where we ask, which must not cost a checkpoint.
        with suppress(Exception), np.errstate(all="ignore"):
            fields = np.nan_to_num(compute(), nan=0.0, posinf=0.0, neginf=0.0)
            sums[:] = [_sums(u, self.noise) for u in fields.reshape(-1, *self.noise.shape)]
        sums = self._comm.sum(sums)
        return (
            {"sums": [[a, b] for a, b in sums.tolist()]} if np.isfinite(sums).all() else "undefined"
        )

    def in_time(self, compute: Callable[[float], Array], count: int = 1) -> Json:
        """Return the digest of fields that depend on time, up to the present."""
        samples = (share * compute(share * self._t) for share in _SHARES)
        return self.of(lambda: sum(samples, np.zeros((count, *self.noise.shape))), count)


def of_numbers(values: Array) -> Json:
    """Return the digest of an array that every rank holds whole."""
    return {"shape": list(values.shape), "sums": [[*_sums(values, _noise(values.shape))]]}


def agree(a: Json, b: Json) -> bool:
    """Tell whether two entries are equal; digests need only be so up to rounding."""
    if not (isinstance(a, dict) and isinstance(b, dict) and "sums" in a and "sums" in b):
        return a == b
    ours, theirs = np.array(a["sums"], float), np.array(b["sums"], float)
    alike = a.get("shape") == b.get("shape") and ours.shape == theirs.shape
    return alike and bool((np.abs(ours - theirs) <= _ALIKE * ours[:, 1:]).all())


def _noise(shape: tuple[int, ...]) -> Array:
    # The stream of RandomState, unlike that of Generator, is the same in every NumPy.
    return np.random.RandomState(0).uniform(0.5, 1.5, shape)


def _sums(values: Array, weights: Array) -> tuple[float, float]:
    return float((values * weights).sum()), float(np.abs(values).sum())
