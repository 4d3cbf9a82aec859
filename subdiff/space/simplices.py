"""Interpolation on intervals, triangles and tetrahedra."""

import numpy as np
from scipy import sparse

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


def scattered_sampler(
    nodes: Array, points: Array, cells: Indices | None = None
) -> sparse.csr_array:
    """Return the matrix that interpolates in linear or quadratic simplices."""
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
    rows = np.repeat(np.arange(len(points)), cells.shape[1])
    entries = np.concatenate(values), (rows, np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(points), len(nodes)))
