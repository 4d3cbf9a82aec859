"""Bridging a cusp of the flow at u = 0.

Mualem's conductivity of a clay falls as |h|^0.09 below saturation: by a third within 1e-6 cm, and
in float64 by a tenth within one rounding. No value of h then gives the fluxes in between. So over
a width that is a millionth of what moves anything by diffusion, the flux is taken to be linear.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from subdiff._types import Array
from subdiff.space.laws.calls import Call, Cusp
from subdiff.space.laws.profiles import Role

_WIDTH = 1e-6  # of the difference across a link whose diffusion equals the flow
_BENT = 0.02  # of its change: a flow that is so far from its chord midway is not smooth


def _flux(call: Call, k: int, role: Role, count: int, value: float, slope: float = 0.0) -> Array:
    u, *grad = np.zeros((1 + len(call.x), count, 1, *call.shape))
    u[role.driver] = value
    grad[k][role.driver] = slope
    return np.array(call.at(u, grad, 0.0, call.x)[role.species, 0])


def conductances(call: Call, k: int, role: Role, count: int, lengths: Array) -> Array:
    """Return what diffuses along each link at u = 0, for a unit difference across it."""
    return (_flux(call, k, role, count, 0.0) - _flux(call, k, role, count, 0.0, 1.0)) / lengths


def find_cusp(call: Call, k: int, role: Role, count: int, lengths: Array) -> Cusp | None:
    """Return the cusp of a species' flow along the axis k, if it is steeper than diffusion."""
    flux = partial(_flux, call, k, role, count)
    with suppress(Exception), np.errstate(all="ignore"):  # the run may never come to these values
        flow = flux(0.0)
        if not flow.any():
            return None
        conductance = np.abs(conductances(call, k, role, count, lengths))
        widths = _WIDTH * np.abs(flow) / conductance
        width = float(widths.min(where=widths > 0, initial=np.inf))
        for end in (-width, width) if width < np.inf else ():
            change = np.abs(flux(end) - flow)
            bent = np.abs(2 * flux(end / 2) - flow - flux(end)) > 2 * _BENT * change
            if (bent & (change > conductance * width) & (conductance > 0)).any():
                return Cusp(role.driver, end)
    return None
