"""Inverting all the systems of a step at once, in the eigenvectors of a separable operator.

With f′ replaced by a constant, each mode has an equation of its own, or a small block if species
that share their eigenvectors are coupled.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subdiff._checks import TINY
from subdiff._types import Array, Vector
from subdiff.solvers.base import BatchInverse, ShiftedSystem, discretization, shift_table
from subdiff.solvers.bases import Basis
from subdiff.space.base import MeanDiffusion

# The ratio of the largest to the least of shift - f′ beyond which the iteration loses to LU.
_WORST_CONDITION = 16.0
_SINGLE = 1e-5  # the relative error of single precision, once the stages' eigenvectors magnify it
_DOUBLE = 1e-13
_ROUNDING = 4e-16  # of the fastest modes, which falls on the slowest too
_STIFFEST = 1e9  # their ratio, beyond which that rounding is too much in single precision


def spectral_inverse(
    each: list[Basis], systems: Sequence[ShiftedSystem], mean: MeanDiffusion | None = None
) -> BatchInverse | None:
    """Return the inverse for systems with one Jacobian, or None if they vary too much in space.

    The bases are those of the systems' own operator, or of that in ``mean``.
    """
    first, count = systems[0], len(each)
    shifts = shift_table(systems)
    scales = np.ones(count) if first.scales is None else np.maximum(first.scales, TINY)
    floors = np.abs(shifts).min(axis=0) + np.array([basis.lowest for basis in each])
    coupled = count > 1 and all(basis.shares_vectors(each[0]) for basis in each)
    constant, error = _constant_part(first, scales, floors, coupled)
    if mean is not None:
        error += _error_of_mean(mean, each, floors)
    if not error < (_WORST_CONDITION - 1) / 2:
        return None
    stiffness = max(basis.highest / floor for basis, floor in zip(each, floors, strict=True))
    single = first.rtol >= _SINGLE and first.scales is not None and stiffness < _STIFFEST
    single = single and all(basis.single_pays for basis in each)
    kind = np.float32 if single else np.float64
    felt = stiffness
    if stiffness > _STIFFEST:  # as tiny cells make it, whose rounding hardly reaches the rest
        felt = min(stiffness, discretization(first).mean_stiffness / floors.min())
    # In these units all is near 1, whatever the user's are, and so fits in single precision.
    constant = constant * scales / (scales * floors)[:, None]
    rates = [(basis.rates / floor).astype(kind) for basis, floor in zip(each, floors, strict=True)]
    groups = [list(range(count))] if coupled else [[i] for i in range(count)]
    blocks = [
        [_block(row / floors, constant, rates, group, np.iscomplexobj(s.shift)) for group in groups]
        for row, s in zip(shifts, systems, strict=True)
    ]

    def apply(rows: Array) -> Array:
        fields = rows.reshape(len(rows), count, *each[0].shape)
        modes = [
            basis.to_modes(fields[:, i], kind, 1 / (scales[i] * floors[i]))
            for i, basis in enumerate(each)
        ]
        start = 0
        for of_system in blocks:
            for group, block in zip(groups, of_system, strict=True):
                parts = len(block) // len(group)
                _multiply(block, [modes[i][start + k] for k in range(parts) for i in group])
            start += parts
        result = np.empty(fields.shape)
        for i, basis in enumerate(each):
            basis.to_nodes(modes[i], result[:, i], scales[i])
        return result.reshape(rows.shape)

    return BatchInverse(apply, max(error, _SINGLE if single else _DOUBLE, _ROUNDING * felt))


def _error_of_mean(mean: MeanDiffusion, each: list[Basis], floors: Array) -> float:
    """Return the error of a solve over its result, for what constant coefficients leave out."""
    own = np.einsum("kii->ki", mean.weights)
    spread = float((np.einsum("kii->ki", mean.spread) / own).max())
    # A first derivative counts most against the mode whose diffusion equals the shift.
    drift = float((np.einsum("kii->ki", mean.drift) / np.sqrt(4 * own * floors)).sum(axis=0).max())
    return (spread + drift) / (1 - spread) if spread < 1 else np.inf


def _constant_part(
    system: ShiftedSystem, scales: Array, floors: Array, coupled: bool
) -> tuple[Array, float]:
    """Return the constant that stands for f′, and the error of a solve over its result.

    For one species that is ρ / (1 - ρ), where ρ bounds the rate of the plain iteration. For several
    it is the like estimate from what the constant leaves of each row.
    """
    count, jacobian = len(scales), system.jacobian
    if jacobian is None:
        return np.zeros((count, count)), 0.0
    if count == 1:
        low, high = system.jacobian_range or (jacobian.min(), jacobian.max())
        room = floors.item() - high
        return np.array([[(low + high) / 2]]), (high - low) / 2 / room if room > 0 else np.inf
    entries = jacobian.reshape(count, count, -1)
    constant = entries.mean(axis=2) * (1.0 if coupled else np.eye(count))
    left = np.maximum(entries.max(axis=2) - constant, constant - entries.min(axis=2))
    left = left * scales / (scales * floors)[:, None]
    # The errors of the species feed each other, so it is their cycles that count.
    return constant, float(np.abs(np.linalg.eigvals(left)).max())


def _block(
    shifts: Vector, constant: Array, rates: list[Vector], group: list[int], paired: bool
) -> list[list[Vector]]:
    """Invert shift - constant + rates for the species of a group, as a real matrix for each mode.

    For a complex shift it acts on the real parts of all species, then on the imaginary ones.
    """
    size, kind = len(group), np.result_type(rates[0], np.complex64 if paired else np.float32)
    own = (shifts if paired else shifts.real) - constant.diagonal()
    a = [
        [rates[i] + kind.type(own[i]) if i == j else kind.type(-constant[i, j]) for j in group]
        for i in group
    ]
    for k in range(size):  # Gauss and Jordan's elimination in place; the diagonal is strong
        pivot, a[k][k] = _reciprocal(a[k][k]), kind.type(1)
        a[k] = [pivot if j == k else pivot * entry for j, entry in enumerate(a[k])]
        for i in set(range(size)) - {k}:
            factor, a[i][k] = a[i][k], kind.type(0)
            a[i] = [entry - factor * above for entry, above in zip(a[i], a[k], strict=True)]
    if not paired:
        return a
    real, imag = (
        [[np.ascontiguousarray(part(e)) for e in row] for row in a] for part in (np.real, np.imag)
    )
    upper = [[*re, *(-e for e in im)] for re, im in zip(real, imag, strict=True)]
    return upper + [[*im, *re] for re, im in zip(real, imag, strict=True)]


def _reciprocal(values: Vector) -> Vector:
    """Return 1 / values, without the slow guard against overflow of NumPy's complex division."""
    if values.dtype.kind != "c":
        return np.reciprocal(values)
    conjugate = values.conj()
    return np.asarray(conjugate * np.reciprocal((values * conjugate).real))


def _multiply(block: list[list[Vector]], fields: list[Vector]) -> None:
    """Apply a matrix for each mode to the modes of some fields, in place."""
    products = []
    for row in block:
        products.append(row[0] * fields[0])
        for entry, field in zip(row[1:], fields[1:], strict=True):
            products[-1] += entry * field
    for field, product in zip(fields, products, strict=True):
        field[...] = product
