"""The search on plain grids, for a front that no polynomial follows.

Cells of a high degree ring at a shock, or where a diffusivity vanishes. Plain cells are monotone,
and conservation puts the front in its place. They are halved until two grids agree. At the front
itself they may never do so; then the search ends once they agree in the mean, and in the series.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from subdiff._search.layout import Layout
from subdiff._search.outputs import Candidate, Difference, Outputs
from subdiff.errors import Held, held_warnings

# By dimension: the cells along an axis of the first grid, the nodes from which a tolerance that is
# out of reach is given up, and the most. A front takes a step for each cell that it passes.
_FIRST, _ENOUGH, _MOST = (16, 8, 4), (250, 4000, 4000), (5000, 70_000, 40_000)
# The factor by which a halving shrinks differences: the least that is supposed, the most that is
# relied on, and that from which the solution is smooth.
_SLOWEST, _FASTEST, _SMOOTH = 1.25, 2.0, 3.0
_WORTH = 2  # further halvings, if they bring the error at the front within the tolerance too


class Found(NamedTuple):
    """A run, its estimate, and the warnings that it gave."""

    candidate: Candidate
    difference: Difference
    held: list[Held]


class _Trend(NamedTuple):
    """The differences of the last two pairs of grids."""

    before: float
    last: float

    @property
    def factor(self) -> float:
        return self.before / self.last if self.last else math.inf

    def error(self, halvings: int = 0) -> float:
        """Return that of the finest grid, or of one that is finer still."""
        factor = min(max(self.factor, _SLOWEST), _FASTEST)
        # Where the front lies between two nodes can make one difference small by luck.
        left = max(self.last, self.before / _FASTEST**2) / (factor - 1)
        return min(left, 1.0) / max(factor, min(self.factor, _FASTEST**2)) ** halvings


def _plain(layout: Layout) -> Layout:
    """Return plain cells that keep the edges of a layout, and have at least its nodes."""
    cuts: list[list[float]] = []
    for edges in layout.edges:
        counts = np.ceil(np.diff(edges) / np.ptp(edges) * _FIRST[len(layout.edges) - 1])
        spans = zip(edges, edges[1:], np.maximum(counts, layout.degree).astype(int), strict=False)
        cuts.append([x for a, b, n in spans for x in np.linspace(a, b, n + 1)[1:-1].tolist()])
    return attrs.evolve(layout.cut_at(cuts), degree=1)


def on_plain_grids(
    first: Layout,
    run: Callable[[Layout, Candidate | None], Candidate],
    outputs: Outputs,
    tolerance: float,
) -> Found | None:
    """Return the best run; None if all fail, or if a high degree will do better after all.

    ``run`` solves on a layout; given another run, it takes the steps of that.
    """
    layout, coarse, found = _plain(first), None, None
    dimension = len(layout.edges)
    factors: list[float] = []
    at_worst = in_the_mean = _Trend(math.inf, math.inf)
    while (nodes := math.prod(layout.grid().shape)) <= _MOST[dimension - 1] or found is None:
        with held_warnings() as held:
            fine = run(layout, None)
        if fine.solution is None:
            break
        if coarse is not None:
            if outputs.at_every_step:
                with held_warnings():
                    coarse = run(coarse.layout, fine)
            worst, mean = (outputs.difference(fine, coarse, mean) for mean in (False, True))
            at_worst, in_the_mean = (
                _Trend(at_worst.last, worst.size),
                _Trend(in_the_mean.last, mean.size),
            )
            place = f"{worst.place}; in the mean and in the series at {in_the_mean.error():.1e}"
            difference = Difference(at_worst.error(), place, worst.entries)
            if (skin := min(fine.watch.hidden_at_sides, 1.0)) > difference.size:
                difference = Difference(skin, "a layer at a side", worst.entries)
            found = Found(fine, difference, held)
            if at_worst.error() <= tolerance:
                break
            room = math.floor(math.log2(_MOST[dimension - 1] / nodes) / dimension)
            factors.append(at_worst.factor)
            met_in_mean = at_worst.error(min(room, _WORTH)) > tolerance >= in_the_mean.error()
            out_of_reach = nodes >= _ENOUGH[dimension - 1] and in_the_mean.error(room) > tolerance
            if len(factors) > 1 and (met_in_mean or out_of_reach):
                return None if min(factors[-2:]) > _SMOOTH else found
        layout, coarse = layout.halved(), fine
    return found
