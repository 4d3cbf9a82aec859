"""Derivatives of a pointwise function, by differences.

All nodes are stepped at once, so a Jacobian costs one call for each variable. Unlike complex steps
or dual numbers, this works for any code at all, and at a kink it gives the slope on one side.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from subdiff import _checks as check
from subdiff._types import Array

_STEP = 1e-7  # of a value: truncation and rounding then both leave about seven digits
SMALL = 3e-3  # of a variable's largest magnitude: smaller values are stepped as if they were this
_LEAST = 1e-100  # stands for the magnitude of a variable that is zero everywhere
# A variable below the first of these may be far from its natural size, as it is when it starts from
# rest. Where its step then changes f by less than the second share, rounding has the last word.
_SUSPECT, _LOST = 1e-4, 1e-12
_TOO_FAR, _TRIES = (
    1e-4,
    12,
)  # a step that changes f by a larger share is shortened, so often at most

Function = Callable[[Array], Array]


def slopes(
    f: Function, u: Array, value: Array, row: int | None, floor: float | None = None
) -> Array:
    """Return ∂f/∂u[row], or ∂f/∂u if there is one variable; ``value`` is f(u).

    Values are stepped in proportion to their magnitude plus ``floor``.
    """
    step = np.abs(u if row is None else u[row])
    peak = step.item(step.argmax())
    floor = SMALL * peak + _LEAST if floor is None else floor + _LEAST
    step += floor
    step *= _STEP
    change = _change(f, u, value, row, step)
    found: Array = np.divide(change, step, change)
    if max(peak, floor) < _SUSPECT:
        outputs = zip(*((a[None] if row is None else a) for a in (found, value)), strict=True)
        for i, (slope, base) in enumerate(outputs):
            size = float(np.abs(base).max())
            if np.abs(slope * step).max() < _LOST * size:
                slope[...] = _from_afar(f, u, value, row, i, size)
    return found


def _change(f: Function, u: Array, value: Array, row: int | None, step: Array) -> Array:
    """Return by how much a step changes f; backwards, where forwards leaves its domain."""
    change = _moved(f, u, row, step, value)
    flat = change.ravel()
    if flat.dot(flat) < math.inf:
        return change
    return np.where(np.isfinite(change), change, -_moved(f, u, row, -step, value))


def _moved(f: Function, u: Array, row: int | None, step: Array, value: Array) -> Array:
    if row is None:
        moved = u + step
    else:
        moved = u.copy()
        moved[row] += step
    try:
        return f(check.locked(moved)) - value
    except (ArithmeticError, ValueError):  # the run may never come here, so f may refuse
        return np.full(value.shape, np.nan)


def _from_afar(f: Function, u: Array, value: Array, row: int | None, i: int, size: float) -> Array:
    """Find the slope of one output with the longest step that still changes it but little."""
    step = np.full(u.shape if row is None else u.shape[1:], _STEP)
    with suppress(ArithmeticError), np.errstate(all="ignore"):
        for _ in range(_TRIES):
            change = _change(f, u, value, row, step)
            change = change if row is None else change[i]
            share = float(np.abs(change).max()) / size
            if share <= _TOO_FAR:
                return np.asarray(change / step)
            step *= max(_STEP / share, _STEP**2) if share < math.inf else _STEP
    return np.zeros(step.shape)


def by_differences(f: Function, u: Array, value: Array, several: bool) -> Array:
    """Return f′, with two leading axes if there are ``several`` species.

    ``value`` is f(u), in an array that f will not use again.
    """
    if not several:
        return slopes(f, u, value, None)
    return np.stack([slopes(f, u, value, j) for j in range(len(u))], axis=1)


def each_by_differences(f: Function, fields: Array) -> Array:
    """Return the Jacobians of a function that maps a stack of fields of several species."""

    def of_species(u: Array) -> Array:
        return f(u.swapaxes(0, 1)).swapaxes(0, 1)

    u = fields.swapaxes(0, 1)
    return np.moveaxis(by_differences(of_species, u, of_species(u), True), 2, 0)
