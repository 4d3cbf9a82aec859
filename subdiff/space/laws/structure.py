"""What a flux depends on, and whether it is linear, found by trying it.

Trial values span many decades and both signs, so that a term which sets in beyond a threshold is
seen too. Whatever cannot be tried counts as a dependence.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from subdiff._types import Array, Mask
from subdiff.space.laws.calls import Call

_DECADES = 1, 3, 12  # to either side of 1, in the batches of trial values
_LEAST_TRIALS = 256  # points in each
_LINEAR = 1e-13  # of the sum of the terms' magnitudes: what rounding leaves
LONG_STEP = 2.0**100  # beside which any constant term vanishes, and by which division is exact


class Structure:
    """The structure of the flux along one axis. Variables are u and its slopes: the *slots*.

    Attributes
    ----------
    depends : array of bool
        Whether the flux of the species i depends on a slot of the species j, at ``[slot, i, j]``.
    carried : array of bool
        Whether the flux of a species depends on that species where its own slope is zero.
    """

    def __init__(self, call: Call, k: int, count: int, times: Sequence[float]) -> None:
        self._call, self._times, self._random = call, times, np.random.default_rng(0)
        batch = -(-_LEAST_TRIALS // int(np.prod(call.shape)))
        self._shape = (1 + len(call.x), count, batch, *call.shape)
        self._trials = [self._draw(decades) for decades in _DECADES[: 1 + 2 * (len(times) == 1)]]
        self.depends: Mask = np.zeros((self._shape[0], count, count), bool)
        self.carried: Mask = np.zeros(count, bool)
        for t in times:
            for trial in self._trials:
                base = self._try(trial, t)
                for slot, j in np.ndindex(self._shape[:2]):
                    self.depends[slot, :, j] |= self._changes(trial, t, base, slot, j)
                for i in np.flatnonzero(self.depends[0].diagonal() & ~self.carried).tolist():
                    level = trial.copy()
                    level[1 + k, i] = 0.0
                    self.carried[i] = self._changes(level, t, self._try(level, t), 0, i)[i]

    def _draw(self, decades: float) -> Array:
        # Values repeat after a prime number of points, as drawing them all would take long.
        signs, powers = self._random.uniform(-1, 1, (2, 2003))
        return np.resize(np.sign(signs) * 10 ** (decades * powers), self._shape)

    def _try(self, variables: Array, t: float) -> Array | None:
        # No run has asked for these values, so the flux has every right to refuse them.
        with suppress(Exception), np.errstate(all="ignore"):
            return self._call.at(variables[0], list(variables[1:]), t, self._call.x).copy()
        return None

    def _changes(self, trial: Array, t: float, base: Array | None, slot: int, j: int) -> Mask:
        kept = trial[slot, j].copy()
        trial[slot, j] = -0.7 / kept if slot else 0.7 * kept + 0.1
        other = self._try(trial, t)
        trial[slot, j] = kept
        if base is None or other is None:
            return np.ones(len(trial[0]), bool)
        differs = (base != other) & ~(np.isnan(base) & np.isnan(other))
        return np.asarray(differs.reshape(len(base), -1).any(axis=1) | np.isnan(base).all())

    def is_linear(self) -> bool:
        """Tell whether the flux is a constant plus constants times the variables."""
        zero, t = np.zeros(self._shape), self._times[0]
        if len(self._times) > 1 or (offset := self._try(zero, t)) is None:
            return False
        terms = [[offset] for _ in self._trials]
        for slot, j in zip(*np.nonzero(self.depends.any(axis=1)), strict=True):
            zero[slot, j] = LONG_STEP
            if (far := self._try(zero, t)) is None:
                return False
            zero[slot, j] = 0.0
            with np.errstate(all="ignore"):
                for found, trial in zip(terms, self._trials, strict=True):
                    found.append((far - offset) / LONG_STEP * trial[slot, j])
        for found, trial in zip(terms, self._trials, strict=True):
            values, sizes = self._try(trial, t), np.abs(found).sum(axis=0)
            if values is None or not np.isfinite(sizes).all():
                return False
            if not (np.abs(values - sum(found)) <= _LINEAR * sizes).all():
                return False
        return _only_sums(self._call, self._trials[0], t)


def _only_sums(call: Call, trial: Array, t: float) -> bool:
    """Tell whether only arithmetic is done to the variables, which rules out a narrow window."""

    class Traced(np.ndarray):
        seen: ClassVar[set[str]] = set()

        def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
            self.seen.add(ufunc.__name__)
            options.pop("out", None)
            result = getattr(ufunc, method)(*map(np.asarray, inputs), **options)
            return result.view(Traced) if isinstance(result, np.ndarray) else result

    traced = trial.view(Traced)
    with suppress(Exception), np.errstate(all="ignore"):
        call.at(traced[0], list(traced[1:]), t, call.x)
        return Traced.seen <= {"add", "subtract", "negative", "positive", "multiply", "divide"}
    return False
