"""The times at which data that change must be looked at, for the search to see all their shapes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from subdiff._types import Array, Coordinates
from subdiff.meshes.base import COMB, looks
from subdiff.space.grids import StructuredGrid

_ON_A_LINE = 1000  # points at the least
_SUMS = 31  # with random weights, which stand for a field; a prime, so that no axis repeats it
_NEW = 1e-6  # of the largest field: what others leave of one, if it is to count as another shape
_MOST = 6  # times beyond the usual ones


def telling(
    data: Callable[[float, Coordinates], Array], grid: StructuredGrid, levels: Array
) -> list[float]:
    """Return the usual looks, and those times of the comb at which the data are least like them."""
    usual, x = looks(levels), grid.x
    if len(x) == 1 and x[0].size < _ON_A_LINE:
        x = (np.linspace(grid.axes[0].low, grid.axes[0].high, _ON_A_LINE),)
    times = [*usual, *((np.arange(COMB) + 0.5) * levels[-1] / COMB).tolist()]
    sums, weights = np.zeros((len(times), _SUMS)), np.empty(0)
    for row, t in zip(sums, times, strict=True):
        with suppress(Exception), np.errstate(all="ignore"):  # no run has asked for these values
            values = data(t, x).ravel()
            if weights.size != values.size:
                weights = np.random.default_rng(0).normal(size=values.size)
                places = np.arange(values.size) % _SUMS
            row[:] = np.bincount(places, weights * values, _SUMS)
    sums = np.nan_to_num(sums, posinf=0.0, neginf=0.0)
    sums /= np.abs(sums).max() or 1.0
    found = list(usual)
    for turn in range(len(usual) + _MOST):
        sizes = np.linalg.norm(sums, axis=1)
        k = turn if turn < len(usual) else int(sizes.argmax())
        if sizes[k] > _NEW:
            sums -= np.outer(sums @ sums[k], sums[k]) / sizes[k] ** 2
            found += [times[k]] * (k >= len(usual))
    return found
