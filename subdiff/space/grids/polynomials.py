"""Polynomials on the cells of an axis, each scaled to [0, 1].

A cell of degree p has p + 1 Lobatto nodes, which carry the field and make the mass matrix diagonal,
and p Gauss points, which carry the flux. Both rules are those of the cell's own weight r^power.
Arrays have the cells on their first axis, which has length 1 if all cells are alike.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from subdiff._lagrange import barycentric_weights, lagrange_basis
from subdiff._types import Array, Indices


@lru_cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points and weights of [0, 1]."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _gauss_points(count: int, x: Array, weights: Array) -> Array:
    """Return the Gauss points of discrete measures on x: the eigenvalues of multiplying by x."""
    weighted = np.sqrt(weights)[..., None] * legendre.legvander(2 * x - 1, count - 1)
    basis = np.linalg.qr(weighted)[0]
    return np.asarray(np.linalg.eigvalsh(basis.swapaxes(1, 2) @ (x[:, None] * basis)))


def _on_differences(matrix: Array) -> Array:
    """Rewrite a matrix that takes constants to zero, so that it acts on differences of nodes."""
    return np.ascontiguousarray(np.cumsum(matrix[..., :0:-1], axis=-1)[..., ::-1])


class Cells:
    """The nodes, points and matrices of cells with the weight ``(offsets + ξ) ** power``.

    Attributes
    ----------
    nodes, node_weights : array
        The Lobatto rule. At degree 1 each node has the half of the cell that is next to it.
    points, point_weights : array
        The Gauss rule. At degree 1 it is the midpoint rule.
    values, slopes : array
        The polynomial of each node, and its derivative, at each point.
    """

    def __init__(self, degree: int, offsets: Array, power: int) -> None:
        self.degree, self._offsets, self._power = degree, offsets, power
        density = self._density
        x, weights = gauss_rule(degree + 2)
        ends = np.zeros((len(offsets), 1))

        if degree == 1:
            self.nodes, self.points = np.hstack([ends, ends + 1]), ends + 0.5
            halves = [density((x + k) / 2) @ weights / 2 for k in (0, 1)]
            self.node_weights, self.point_weights = np.column_stack(halves), density(self.points)
        else:
            weights = weights * density(x)
            inner = _gauss_points(degree - 1, x, weights * x * (1 - x))
            self.nodes = np.hstack([ends, inner, ends + 1])
            self.points = _gauss_points(degree, x, weights)
            self.node_weights, self.point_weights = (
                (weights[:, None] @ lagrange_basis(rule, x))[:, 0]
                for rule in (self.nodes, self.points)
            )
        self.values = lagrange_basis(self.nodes, self.points)
        self.slopes = self.values @ self.node_slopes

    def _density(self, places: Array) -> Array:
        return np.asarray((self._offsets[:, None] + places) ** self._power)

    @cached_property
    def node_slopes(self) -> Array:
        """The derivative of the polynomial of each node at each node."""
        unit, shares = np.eye(self.degree + 1), barycentric_weights(self.nodes)
        gaps = self.nodes[:, :, None] - self.nodes[:, None] + unit
        matrix = shares[:, None] / shares[:, :, None] / gaps - unit
        return np.asarray(matrix - unit * matrix.sum(axis=2, keepdims=True))

    @cached_property
    def slopes_of_differences(self) -> Array:
        """The derivative at the points, from the differences of neighbouring nodes."""
        return _on_differences(self.slopes)

    @cached_property
    def rises_of_differences(self) -> Array:
        """By how much the value at each point exceeds that at the node before it, likewise."""
        return _on_differences(self.values - np.eye(self.degree, self.degree + 1))

    @cached_property
    def to_legendre(self) -> Array:
        """The matrix from values at the nodes to Legendre coefficients."""
        return np.asarray(np.linalg.inv(legendre.legvander(2 * self.nodes - 1, self.degree)))

    def basis(self, cells: Indices, places: Array) -> Array:
        """Return the polynomials of the nodes at a row of places in each of some cells."""
        return lagrange_basis(self.nodes if len(self.nodes) == 1 else self.nodes[cells], places)

    def shares(self, cells: Indices, places: Array) -> Array:
        """Return `basis`, bent where needed so that its integrals are the weights of the nodes."""
        basis = self.basis(cells, places)
        if self.degree > 1 or len(self.nodes) == 1:
            return basis
        x, weights = gauss_rule(3)
        weights = weights * self._density(x)
        bend = (self.node_weights[:, 1] - weights @ x) / (weights @ (x * (1 - x)))
        bulge = bend[cells, None] * places * (1 - places)
        return np.asarray(basis + np.stack([-bulge, bulge], axis=-1))


@lru_cache
def plain_cells(degree: int) -> Cells:
    """Return the cells of an axis with no weight."""
    return Cells(degree, np.zeros(1), 0)
