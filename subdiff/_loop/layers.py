"""Finding layers that are thinner than a cell.

A jump in the data spreads as a layer, which is thinner than any cell at first. While it is, the
grid shows a jump between two nodes, with much less change beside it, and the flux across that
jump is not passed on but fills or drains the nodes at its ends. Fluxes, amounts released and
values near it are then off by as much as the cell is thicker than the layer.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from subdiff._loop.equation import Equation
from subdiff._types import Array, Mask
from subdiff.space.axis import cut
from subdiff.space.discretization import Discretization
from subdiff.space.grids import degree_of

_JUMP = 0.1  # of a species' range: a smaller difference between neighbours is not looked at
# A profile that falls by this factor from one cell to the next has a width of about one cell.
_DECAY = 2.0
# Where less than this share of the nodes is flat, the field is noise, or the grid is all too coarse
# for a layer to be told from the rest.
_FLAT_SHARE = 0.25
_TURNS, _WIGGLE = 4, 0.01  # so many rises and falls in a row, each by this share of the range
_ROUNDING = 1e-10  # of u: differences below this are the noise of a uniform field


def _wiggles(space: Discretization, u: Array, extent: Array) -> Array | None:
    """Return the height of the zigzags that polynomials make beside a layer that they miss."""
    least = space.by_species(_WIGGLE * extent + _ROUNDING * space.peaks(u))
    for k in range(u.ndim - len(space.grid.shape), u.ndim):
        rises = np.diff(u, axis=k)
        if rises.shape[k] >= _TURNS and (np.abs(rises) > least).any():
            runs = sliding_window_view(rises, _TURNS, k) * (-1.0) ** np.arange(_TURNS)
            heights = np.maximum(runs.min(axis=-1), -runs.max(axis=-1))
            if (heights > least).any():
                found = np.zeros(u.shape)
                found[cut(k, _TURNS // 2, -_TURNS // 2)] = np.where(
                    heights > least, heights / least, 0
                )
                return found
    return None


def near_jumps(space: Discretization, u: Array) -> Mask | bool:
    """Return the nodes beside a jump; above degree 1, where no jump is harmless, all."""
    if degree_of(space.grid) > 1:
        return True
    change = space.neighbour_max(u) + space.neighbour_max(-u)
    return np.asarray(change > space.by_species(_JUMP * space.extents(u)))


def thin_layer(equation: Equation, u: Array, t: float, extent: Array) -> Array | None:
    """Return a field that is largest at a layer thinner than a cell, or None if there is none.

    Jumps are measured against the range of each species, or against ``extent`` if that is larger.
    """
    space = equation.space
    above = space.neighbour_max(u) - u
    extent = np.maximum(extent, space.extents(u))
    least = _JUMP * extent + _ROUNDING * space.peaks(u)
    if degree_of(space.grid) > 1 and (wiggles := _wiggles(space, u, extent)) is not None:
        return wiggles
    if not (space.peaks(above) > least).any():
        return None
    below = space.neighbour_max(-u) + u
    change = np.maximum(above, below)
    steep = change > space.by_species(least)
    flat = change < _JUMP * space.by_species(space.peaks(change))
    steep &= space.by_species(space.means(flat)) >= _FLAT_SHARE
    ends = steep & (change >= space.neighbour_max(change))
    isolated = ends & (-_DECAY * space.neighbour_max(-change) < change)
    if not space.anywhere(isolated):
        return None
    # What crosses the jump is its height times the coupling of its two ends, which A tells.
    tops, bottoms = (np.where(ends & side, 1.0, 0.0) for side in (below >= above, above >= below))
    near = (equation.linearized(u, t).transport if equation.nonlinear else None) or space
    coupling = np.where(above > below, near.apply(tops), near.apply(bottoms))
    stored = equation.residual(u, t, np.zeros(u.shape), equation.transport(u, t))
    stored *= np.sign(above - below)
    found = isolated & (coupling > 0) & (stored > (1 - 1 / _DECAY) * coupling * change)
    found.put(space.fixed, False)
    return (
        np.where(found, change / space.by_species(extent), 0.0) if space.anywhere(found) else None
    )
