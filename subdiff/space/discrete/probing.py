"""Finding the entries of an operator that has no matrix, from its products with a few fields."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from subdiff._precision import OF_PRODUCTS
from subdiff._types import Array, Indices, Shape
from subdiff.space.discrete.discretization import DiscreteOperator

_WIDEST_STENCIL = 200  # entries in a row; about so many products find them
_LARGEST_DENSE = 1100  # unknowns whose full matrix is still quick to factorise


def sparse_entries(transport: DiscreteOperator) -> sparse.csr_array | None:
    """Return the matrix of an operator that has one or acts as a stencil; None for any other."""
    if transport.has_matrix:
        return transport.matrix
    shape, reach = transport.operator.shape, _reach(transport)
    # One-sided differences at a boundary reach up to twice as far.
    for reaches in (reach, 2 * reach + 1):
        widths = np.minimum(2 * reaches + 1, shape)
        if widths.prod() > _WIDEST_STENCIL:
            return None
        matrix = _probed(transport, tuple(widths.tolist()))
        if _reproduces(transport, matrix):
            return matrix
    return None


def all_entries(transport: DiscreteOperator) -> sparse.csr_array | None:
    """Do `sparse_entries`, or find the full matrix if that is small."""
    found = transport.kept(sparse_entries)
    if found is None and is_small(transport):
        return _probed(transport, transport.operator.shape)
    return found


def is_small(transport: DiscreteOperator) -> bool:
    """Tell whether the full matrix of an operator may be found and factorised."""
    return math.prod(transport.operator.shape) <= _LARGEST_DENSE


def _image(transport: DiscreteOperator, u: Array) -> Array:
    image = transport.apply(u)
    transport.clear_fixed(image)
    return image


def _reach(transport: DiscreteOperator) -> Indices:
    """Return how far along each axis, taken as a ring, the node in the middle is felt."""
    shape = np.array(transport.operator.shape)
    middle, pulse = shape // 2, np.zeros(transport.operator.shape)
    pulse[tuple(middle)] = 1.0
    felt = np.argwhere(_image(transport, pulse))
    reach: Indices = np.abs(felt - middle).max(axis=0, initial=0)
    return reach


def _colours(nodes: int, width: int) -> Indices:
    """Colour a ring so that nodes of one colour are at least ``width`` apart."""
    regular = nodes - nodes % width
    return np.concatenate([np.arange(regular) % width, width + np.arange(nodes - regular)])


def _probed(transport: DiscreteOperator, widths: Shape) -> sparse.csr_array:
    """Return A, were each row within a box of these widths: one product tells many columns."""
    shape = transport.operator.shape
    colours = [_colours(n, width) for n, width in zip(shape, widths, strict=True)]
    rows, columns, values = [], [], []
    for colour in np.ndindex(*(int(line.max()) + 1 for line in colours)):
        chosen = [np.flatnonzero(line == c) for line, c in zip(colours, colour, strict=True)]
        pulses = np.zeros(shape)
        pulses[np.ix_(*chosen)] = 1.0
        image = _image(transport, pulses)
        near, sources = [], []
        for nodes, width, n in zip(chosen, widths, shape, strict=True):
            near.append((nodes[:, None] + np.arange(width) - width // 2).ravel() % n)
            sources.append(nodes.repeat(width))
        found = image[np.ix_(*near)]
        felt = found != 0
        rows.append(np.ravel_multi_index(np.ix_(*near), shape)[felt])
        columns.append(np.ravel_multi_index(np.ix_(*sources), shape)[felt])
        values.append(found[felt])
    places = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return sparse.csr_array((np.concatenate(values), places), (math.prod(shape),) * 2)


def _reproduces(transport: DiscreteOperator, matrix: sparse.csr_array) -> bool:
    trial = transport.scattered.ravel()
    errors = np.abs(_image(transport, transport.scattered).ravel() - matrix @ trial)
    return bool((errors <= OF_PRODUCTS * (abs(matrix) @ np.ones(trial.size))).all())
