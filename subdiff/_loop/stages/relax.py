"""Solving linear equations to a few digits, with an inverse that may be a mere approximation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subdiff._checks import TINY
from subdiff._loop.stages.anderson import Anderson
from subdiff._types import Array
from subdiff.space.discrete.discretization import Discretization

_MOST_SWEEPS = 20  # these solves serve estimates, which must not hold a run up


def relax(
    space: Discretization,
    inverse: Callable[[Array], Array],
    residual: Callable[[Array | None], Array],
    error: float,
    digits: float,
    least: Array | float = TINY,
) -> Array:
    """Return the y with no residual, to the relative error ``digits``; None stands for y = 0.

    ``error`` is that of the inverse, as in `BatchInverse`. Species count as at least ``least``.
    """
    y = inverse(residual(None))
    if error <= digits:
        return y
    sizes = np.maximum(space.max_norms(y), least)
    mixing = Anderson(space.comm, space.by_species(1 / sizes))
    mixing.step(y.copy(), mix=False, restart=False)
    for _ in range(_MOST_SWEEPS):
        correction = inverse(residual(y))
        if not (space.max_norms(correction) * min(error, 1) > digits * sizes).any():
            return y + correction
        y += mixing.step(correction, mix=True, restart=False)
        sizes = np.maximum(sizes, space.max_norms(y))
    return y
