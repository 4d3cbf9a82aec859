"""Refusing, before the first step, a flux that no run could make sense of."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from subdiff._probing import couples_nodes
from subdiff._types import Array
from subdiff.errors import ArgumentError
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.laws.calls import Call
from subdiff.space.laws.transport import derivatives

_BACKWARD = 0.1  # of the largest diffusivity: less may come from data that dip below zero
_NOISE = 1e-6  # of the largest entry: what differences leave of a zero
_SAMPLED = 2000  # points at which the diffusivities are looked at


def check_pointwise(call: Call, variables: list[Array], t: float) -> None:
    """Raise if a function is seen to couple its points."""

    def f(rows: Array) -> Array:
        u, *grad = rows.reshape(len(variables), -1, 1, *call.shape)
        return np.resize(call.at(u, grad, t, call.x), rows.shape)

    if couples_nodes(f, np.concatenate(variables)[:, 0], call.shape):
        raise ArgumentError(
            f"{call.name} is not pointwise: its value at one point depends on u or grad at others. "
            "Take derivatives from grad, and higher ones from an Algebraic species; for the larger "
            "of two values write np.maximum, not np.max."
        )


def check_storage(call: Call, u: Array) -> None:
    """Raise if a storage couples its points, or is not finite at u."""
    check_pointwise(call, [u], 0.0)
    if not np.isfinite(amounts := call(u, (), 0.0)).all():
        raise ArgumentError(
            f"storage gives NaN or infinity at u={u[~np.isfinite(amounts)][0]:.6g}, which is among "
            "the initial or the Dirichlet data; define it there."
        )


def check_forward(
    calls: Sequence[Call], variables: list[Array], grid: StructuredGrid, t: float
) -> None:
    """Raise if the flux runs up the gradient. The calls, one for each axis, share their points."""
    dim, count = len(calls), len(variables[0])
    columns = np.ones((1 + dim, count), bool)
    columns[0] = False
    # If nothing diffuses yet, as in an empty porous medium, see what a positive u would do.
    for u in (variables[0], variables[0] + np.abs(variables[0]).max() + (not variables[0].any())):
        tensor = np.zeros((dim, dim, variables[0][0].size, count, count))
        for k, call in enumerate(calls):
            found = derivatives(partial(call, t=t), [u, *variables[1:]], grid, columns, False)
            for (slot, i, j), values in found.items():
                tensor[k, slot - 1, :, i, j] = -np.nan_to_num(values.ravel(), posinf=0, neginf=0)
        if tensor.any():
            break
    points = np.arange(0, tensor.shape[2], -(-tensor.shape[2] // _SAMPLED))
    unit = np.eye(dim)
    diagonals = [unit[a] + s * unit[b] for a, b in combinations(range(dim), 2) for s in (1, -1)]
    for way in (*unit, *diagonals):
        rates = np.linalg.eigvals(
            np.einsum("k,m,kmnij->nij", way, way, tensor[:, :, points]) / (way @ way)
        )
        # The largest and the least may belong to species of very different speeds.
        ranked = np.sort_complex(rates)
        if ranked[:, 0].real.min() < -_BACKWARD * np.abs(ranked[:, 0]).max() and (
            ranked[:, 0].real.min() < -_NOISE * np.abs(tensor).max()
        ):
            worst = np.unravel_index(points[ranked[:, 0].real.argmin()], calls[0].shape)
            place = (np.broadcast_to(x, calls[0].shape)[worst] for x in calls[0].x)
            where = ", ".join(f"{a.name}={x:.4g}" for a, x in zip(grid.axes, place, strict=True))
            raise backwards(f"its diffusivity is {ranked[:, 0].real.min():.3g} at {where}")


def backwards(finding: str) -> ArgumentError:
    """Return the error for a flux with the wrong sign."""
    return ArgumentError(
        f"flux diffuses backwards, which has no solution: {finding}. The equation is "
        "D^α u + ∇·flux = ..., so diffusion is the flux [-k * d for d in grad], with a minus."
    )
