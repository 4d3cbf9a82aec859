"""The errors for values that are not finite."""

from __future__ import annotations

from subdiff._types import Array
from subdiff.failures import StepError
from subdiff.space.discrete.field_space import FieldSpace

OVERFLOW = (
    "the solution overflows. If it is not meant to blow up, use shorter steps or AdaptiveMesh."
)
_BLOWN_UP = 1e50  # where u is beyond this, a term that is not finite has merely overflowed


def not_finite(name: str, space: FieldSpace, u: Array, t: float) -> StepError:
    """Return the error for a term that gives NaN or infinity."""
    low, high = space.range(u)
    if max(-low, high) > _BLOWN_UP:
        return StepError(OVERFLOW)
    return StepError(
        f"got NaN or infinity from {name} at t={t:.6g}, with u in [{low:.6g}, {high:.6g}]. "
        "Define it there, or use shorter steps if u should not be there."
    )
