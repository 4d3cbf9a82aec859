"""Lagrange's polynomials, in barycentric form."""

from __future__ import annotations

import numpy as np

from subdiff._types import Array

_AT_A_NODE = 1e-280  # a point that is closer counts as the node, as 1/distance could overflow


def lagrange_basis(nodes: Array, points: Array, weights: Array | None = None) -> Array:
    """Return the polynomial of each node at each point: (..., points, nodes).

    ``weights`` are the `barycentric_weights` of the nodes, if the caller has kept them.
    """
    weights = barycentric_weights(nodes) if weights is None else weights
    if nodes.ndim > 1:
        nodes, weights = nodes[..., None, :], weights[..., None, :]
    gaps = points[..., None] - nodes
    hit = np.abs(gaps) < _AT_A_NODE
    if hit.any():
        terms = np.where(hit.any(axis=-1, keepdims=True), hit, weights / np.where(hit, 1.0, gaps))
    else:
        terms = weights / gaps
    return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


def barycentric_weights(nodes: Array) -> Array:
    """Return the weights of nodes in [0, 1], up to a factor that keeps them near 1."""
    gaps = 4 * (nodes[..., None] - nodes[..., None, :]) + np.eye(nodes.shape[-1])
    return np.asarray(1 / gaps.prod(axis=-1))
