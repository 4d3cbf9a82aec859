"""Interpolation on intervals, triangles and tetrahedra."""

from __future__ import annotations

import attrs
import numpy as np

from subdiff._types import Array, Indices
from subdiff.errors import ArgumentError

# The ends of the edges that carry the extra nodes of a quadratic element, in VTK's order.
_EDGES = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))


def triangulate(nodes: Array) -> Indices:
    """Return simplices, one per row, that fill the convex hull of the nodes."""
    if nodes.shape[1] == 1:
        order = np.argsort(nodes[:, 0])
        return np.stack([order[:-1], order[1:]], axis=1)
    from scipy.spatial import Delaunay  # slow to import, and seldom needed

    return Delaunay(nodes).simplices.astype(np.intp)


@attrs.frozen(eq=False)
class Sampler:
    """Interpolates at points: each has a row of flat node numbers, and their shares in it."""

    nodes: Indices
    shares: Array

    def __call__(self, fields: Array) -> Array:
        """Return the values at the points, for flat fields along the last axis."""
        values: Array = np.add.reduce(fields.take(self.nodes, -1) * self.shares, -1)
        return values


def scattered_sampler(nodes: Array, points: Array, cells: Indices | None = None) -> Sampler:
    """Return the interpolation in linear or quadratic simplices."""
    dim = nodes.shape[1]
    cells = triangulate(nodes) if cells is None else cells
    spans = nodes[cells[:, 1 : dim + 1]] - nodes[cells[:, :1]]
    solid = np.abs(np.linalg.det(spans)) > 1e-12 * np.abs(spans).max(axis=(1, 2)) ** dim
    cells, inverses = cells[solid], np.linalg.inv(spans[solid])
    values, columns = [], []
    for point in points:
        tail = np.einsum("ci,cij->cj", point - nodes[cells[:, 0]], inverses)
        barycentric = np.column_stack([1 - tail.sum(axis=1), tail])
        best = barycentric.min(axis=1).argmax()
        b = barycentric[best]
        # A curved boundary bulges a little beyond the straight sides of its cells.
        if b.min() < -0.1:
            raise ArgumentError(
                f"points holds {point.tolist()}, outside the domain; move it inside."
            )
        if cells.shape[1] > dim + 1:
            edges = _EDGES[: cells.shape[1] - dim - 1]
            b = np.concatenate([b * (2 * b - 1), [4 * b[i] * b[j] for i, j in edges]])
        values.append(b)
        columns.append(cells[best])
    return Sampler(np.array(columns), np.array(values))
