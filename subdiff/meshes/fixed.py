"""Meshes whose levels are all known before the run."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _fields
from subdiff._memory import BYTES_PER_TIME, require
from subdiff._types import Array, Values
from subdiff.errors import ArgumentError
from subdiff.meshes.base import SHORTEST_STEP, TimeMesh, checked_levels

_SLIVER = 1e-12  # of the graded part: a rest this short is rounding, and gets no step


@attrs.frozen(slots=False)
class _CountedMesh(TimeMesh):
    t_end: float = attrs.field(converter=_fields.real)
    steps: int = attrs.field(converter=_fields.whole)

    def __attrs_post_init__(self) -> None:
        check.store(
            self,
            t_end=check.positive("t_end", self.t_end),
            steps=check.integer("steps", self.steps, 1),
        )
        require(
            self.steps * BYTES_PER_TIME,
            f"the time levels of steps={self.steps:,}",
            "use fewer steps, with a scheme of higher order such as Collocation",
        )


@attrs.frozen(slots=False)
class UniformMesh(_CountedMesh):
    """Equal steps.

    Parameters
    ----------
    t_end : float
        The final time T.
    steps : int
        The number of steps N.
    """

    @cached_property
    def times(self) -> Array:
        return check.locked(_graded(self.t_end, self.steps, 1.0))


@attrs.frozen(slots=False)
class GradedMesh(_CountedMesh):
    """The levels t_k = T (k/N)^γ, which crowd towards the singularity at t = 0.

    Parameters
    ----------
    t_end : float
        The final time T.
    steps : int
        The number of steps N.
    grading : float
        The exponent γ ≥ 1. L1 reaches its full order with γ = (2 - α)/α.

    Examples
    --------
    >>> sd.GradedMesh(t_end=1.0, steps=4, grading=2.0).times.tolist()
    [0.0, 0.0625, 0.25, 0.5625, 1.0]
    """

    grading: float = attrs.field(converter=_fields.real)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check.store(self, grading=check.at_least("grading", self.grading, 1))
        length, steps = self._graded_part()
        room = math.log(min(length, 1.0) / SHORTEST_STEP)
        if steps > 1 and self.grading * math.log(steps) > room:
            raise ArgumentError(
                f"grading={self.grading} with steps={self.steps} makes the first step underflow; "
                f"keep the grading below {room / math.log(steps):.1f}, or use AdaptiveMesh."
            )

    def _graded_part(self) -> tuple[float, int]:
        return self.t_end, self.steps

    @cached_property
    def times(self) -> Array:
        length, steps = self._graded_part()
        rest = np.linspace(length, self.t_end, self.steps - steps + 1)[1:]
        return check.locked(np.concatenate([_graded(length, steps, self.grading), rest]))


@attrs.frozen(slots=False)
class GradedUniformMesh(GradedMesh):
    """A graded part up to T_0 = min(1/γ, T), then equal steps: the mesh of Liao, Yan and Zhang.

    The graded part has ⌈N / (T + 1 - 1/γ)⌉ of the steps, but leaves at least one for the rest.
    With T ≤ 1/γ, or a single step, the whole mesh is graded.

    Parameters
    ----------
    t_end : float
        The final time T.
    steps : int
        The number of steps N of both parts together.
    grading : float
        The exponent γ ≥ 1 of the graded part.
    """

    def _graded_part(self) -> tuple[float, int]:
        length = 1 / self.grading
        if self.t_end <= length * (1 + _SLIVER) or self.steps == 1:
            return self.t_end, self.steps
        return length, min(math.ceil(self.steps / (self.t_end + 1 - length)), self.steps - 1)


def _graded(length: float, steps: int, grading: float) -> Array:
    times: Array = length * (np.arange(steps + 1) / steps) ** grading
    return times


def _levels(times: Values) -> Array:
    return checked_levels("times", times)


@attrs.frozen(slots=False, eq=False, repr=False)
class CustomMesh(TimeMesh):
    """Any given time levels.

    Parameters
    ----------
    times : array_like
        Strictly increasing times, the first of them 0.
    """

    _times: Array = attrs.field(converter=_levels)

    @property
    def times(self) -> Array:
        return self._times

    def __repr__(self) -> str:
        return f"CustomMesh(<{len(self._times) - 1} steps to t={self._times[-1]:g}>)"
