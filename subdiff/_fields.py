"""Converters that change nothing, but tell type checkers that NumPy's numbers will do as well.

Each part checks its fields and stores plain numbers after it has been made.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from subdiff._types import Real, Whole


def real(value: Real) -> float:
    """Pass a number."""
    return cast(float, value)


def real_or_none(value: Real | None) -> float | None:
    """Pass a number or None."""
    return cast(float, value)


def reals(value: Real | Sequence[Real] | None) -> float | Sequence[float] | None:
    """Pass a number, several or None."""
    return cast(float, value)


def whole(value: Whole) -> int:
    """Pass a whole number."""
    return cast(int, value)


def whole_or_none(value: Whole | None) -> int | None:
    """Pass a whole number or None."""
    return cast(int, value)


def wholes(value: Whole | Sequence[Whole]) -> int | Sequence[int]:
    """Pass a whole number or several."""
    return cast(int, value)
