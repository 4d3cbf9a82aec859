"""The Krylov iteration that the preconditioned solvers share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from subdiff._types import Vector
from subdiff.solvers.base import ShiftedSystem


def iterate(
    system: ShiftedSystem,
    product: Callable[[Vector], Vector],
    first: Vector,
    budget: int,
    margin: float = 1.0,
) -> Vector | None:
    """Solve P⁻¹K z = P⁻¹ rhs by GMRES; return None if that takes over ``budget`` iterations.

    ``product`` applies P⁻¹K, and ``first`` is P⁻¹ rhs. With P close to K, the
    residual of this system is close to the error, which is what the tolerance is meant for; it is
    brought down to ``margin`` times the tolerance.
    """
    sizes = system._workspace.species_sizes
    if sizes is None:
        return _iterate(system, product, first, budget, margin)
    # Species may differ by many decades: measure each against its own size.
    sizes = np.maximum(sizes, np.abs(first).reshape(len(sizes), -1).max(axis=1))
    units = np.where(sizes > 0, sizes, sizes.max() or 1.0).reshape(-1, *[1] * (first.ndim - 1))
    units = np.maximum(units / units.max(), 1e-100)
    z = _iterate(system, lambda z: product(units * z) / units, first / units, budget, margin)
    return None if z is None else units * z


def _iterate(
    system: ShiftedSystem,
    product: Callable[[Vector], Vector],
    first: Vector,
    budget: int,
    margin: float,
) -> Vector | None:
    size = float(np.linalg.norm(first))
    tolerance = max(margin * (system.atol + system.rtol * size), 2e-15 * size)
    system.count(iterations=1)
    if size <= tolerance:
        return first

    def matvec(z: Vector) -> Vector:
        system.count(iterations=1)
        return product(z.reshape(first.shape)).ravel()

    # Where a plain iteration or two will do, they spare the product by which GMRES checks itself.
    done, start = np.zeros(first.size, first.dtype), first.ravel()
    while True:
        done, start = done + start, start - matvec(start)
        size, before = float(np.linalg.norm(start)), size
        rate = max(size / before, 0.1)
        if size * min(2 * rate, 1) <= tolerance:
            return (done + start).reshape(first.shape)
        if not (rate < 0.25 and 2 * size * rate**3 <= tolerance):
            break
    matrix = LinearOperator((start.size, start.size), matvec, dtype=start.dtype)
    # The basis is kept below 400 MB, as long as that leaves it ten vectors.
    restart = min(budget, max(int(4e8 / start.nbytes), 10))
    cycles = -(-budget // restart)
    rhs: Any = start
    z, failed = gmres(matrix, rhs, rtol=0, atol=tolerance, restart=restart, maxiter=cycles)
    return None if failed else (done + z).reshape(first.shape)
