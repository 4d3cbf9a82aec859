"""The cells that a front needs ahead of it.

Where u is tiny and unstable, the solution falls off over the length √(k/f′). A cell that is much
longer passes on more than it should, and that grows until it takes over. No look at the solution
shows this in time, as it is tiny, so the cells there are made short from the start.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.equation import Equation
from subdiff._loop.growth.rates import Growth
from subdiff._search.layout import Layout
from subdiff._search.problem import Problem
from subdiff._types import Array
from subdiff.failures import StepError
from subdiff.space.grids.axis import along
from subdiff.space.grids.structured import regridded

_CELLS = 512, 64, 24  # along each axis of the grid on which the data are looked at, by dimension
_TINY = 1e-3  # of the largest |u|, as for the tails of a run
_HARMLESS = math.log(100)  # growth that the tolerance leaves room for
_WIDTH = 0.6  # times the degree and the length √(k/f′): such a cell passes on no more than is true
_REACH = 2.0  # a front gains so many lengths for each e-fold of growth


def ahead_of_fronts(problem: Problem, layout: Layout, tolerance: float) -> Layout:
    """Return the layout with short cells wherever an invasion can get to."""
    if problem.linear:
        return layout
    axes, t_end = problem.grid.axes, float(problem.stepper.mesh.times[-1])
    lines = [np.linspace(axis.low, axis.high, _CELLS[len(axes) - 1] + 1) for axis in axes]
    grid = regridded(problem.grid, lines, 1)
    equation = Equation(
        problem.stepper.operator.on_grid(grid),
        problem.stepper.nonlinearity,
        None,
        problem.stepper.caputo.species_orders(),
    )
    space, u = equation.space, check.locked(problem.initial(grid.x).copy())
    tiny = np.abs(u) <= _TINY * space.by_species(space.max_norms(u))
    large = np.asarray((~tiny).reshape(-1, *grid.shape).any(axis=0))
    space.dirichlet.clear(tiny)
    growth, rate = Growth(equation, problem.stepper.caputo, t_end), 0.0
    with suppress(StepError), np.errstate(all="ignore"):
        growth.look_ahead(u, 0.0)
        jacobian = equation.jacobian(u, 0.0)
        rate = growth.rate(jacobian, tiny) + growth.rise if tiny.any() else 0.0
        transport = jacobian.transport
    gain = growth.exponent(rate) * t_end
    if gain < _HARMLESS:
        return layout
    cuts = []
    for k, (axis, edges) in enumerate(zip(grid.axes, layout.edges, strict=True)):
        zigzag = np.zeros(space.shape) + along(np.resize([1.0, -1.0], axis.size), k, len(axes))
        rates = np.median(np.abs(transport.apply(zigzag)).reshape(space.count, -1), axis=1)
        length = axis.spacing / 2 * math.sqrt(rates.min(where=rates > 0, initial=np.inf) / rate)
        if length == math.inf:  # nothing diffuses where u is tiny, so nothing gets ahead
            return layout
        seeds = axis.nodes()[np.moveaxis(large, k, 0).reshape(axis.size, -1).any(axis=1)]
        reach = length * (_REACH * gain - math.log(tolerance))
        whole = axis.periodic or not seeds.size
        low, high = (axis.low, axis.high) if whole else (seeds[0] - reach, seeds[-1] + reach)
        cuts.append(_divided(edges, low, high, _WIDTH * layout.degree * length, layout.most_nodes))
    finer = layout.cut_at(cuts)
    return finer if finer.fits else layout


def _divided(edges: Array, low: float, high: float, width: float, most: int) -> list[float]:
    """Return the cuts that leave no cell between low and high wider than this."""
    cuts: list[float] = []
    for start, end in zip(edges[:-1].clip(low, high), edges[1:].clip(low, high), strict=True):
        pieces = min(math.ceil((end - start) / width), most)
        cuts += np.linspace(start, end, pieces + 1).tolist() if pieces > 1 else []
    return cuts
