"""Making unknowns and equations alike before pivoting, whatever their units."""

from __future__ import annotations

from typing import Any

import numpy as np

from subdiff._types import Array

_LEAST_UNIT = 1e-100  # of the largest unknown, so that squares of the others do not overflow
_MOST_DOUBLINGS = 500  # of the factor of a row, which then keeps clear of overflow


def units_of(sizes: Array) -> Array:
    """Return the sizes of some unknowns as shares of the largest."""
    return np.asarray(np.maximum(sizes / sizes.max(), _LEAST_UNIT))


def row_scales(matrix: Any, sizes: Array) -> Array:
    """Return factors that make all equations alike, for unknowns of these sizes.

    Otherwise those in the smallest units would be taken for the best pivots. The factors are powers
    of 2, which change no digits. The matrix may be sparse, or a stack of dense ones.
    """
    return reciprocal_powers(abs(matrix) @ units_of(sizes))


def reciprocal_powers(terms: Array) -> Array:
    """Return the powers of 2 that bring these magnitudes near 1."""
    doublings = np.minimum(np.maximum(-np.frexp(terms)[1], -_MOST_DOUBLINGS), _MOST_DOUBLINGS)
    return np.asarray(np.ldexp(1.0, doublings))
