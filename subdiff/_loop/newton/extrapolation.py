"""A first guess of the stage increments, from the polynomial of the step or the try before."""

from __future__ import annotations

from functools import lru_cache

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from subdiff._loop.equation.step import Attempt, Step, combine
from subdiff._snapshot import Snapshot
from subdiff._types import Array
from subdiff.caputo.base import point_of
from subdiff.space.discrete.field_space import FieldSpace


@lru_cache
def _to_chebyshev(nodes: tuple[float, ...]) -> Array:
    """Return the matrix from stage increments to the Chebyshev coefficients of their polynomial."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.array([0, *nodes]) - 1, len(nodes)))[:, 1:]


@attrs.frozen(eq=False)
class _Polynomial:
    t: float
    length: float
    power: float
    increments: Array
    origin: float = 0.0


class Extrapolation:
    """Continues a polynomial as an asymptotic series is summed: up to its smallest term."""

    def __init__(self, space: FieldSpace) -> None:
        self._comm, self._dirichlet = space.comm, space.dirichlet
        self._last: _Polynomial | None = None

    def note(self, step: Step) -> None:
        """Keep a step that has been solved, whether or not it will be accepted."""
        attempt = step.attempt
        length = attempt.t_next - attempt.t
        self._last = _Polynomial(
            attempt.t, length, attempt.rule.power, step.stored, attempt.rule.origin
        )

    def guess(self, attempt: Attempt, times: list[float]) -> Array | None:
        """Return the likely increments at the stages, which lie at these times; 0 if fixed."""
        last, nodes = self._last, attempt.rule.nodes
        if last is None or not len(last.increments) == len(nodes) > 1:
            return None
        if last.t < attempt.rule.origin:  # nothing continues across a singularity
            return None
        x = (
            2
            * point_of(
                np.array([attempt.t, *times]) - last.t,
                last.t - last.origin,
                last.length,
                last.power,
            )
            - 1
        )
        values = np.cos(np.arccos(x + 0j)[:, None] * np.arange(len(nodes) + 1)).real
        values, coefficients, terms = values[1:] - values[0], _to_chebyshev(nodes), len(nodes) + 1
        if attempt.t > last.t:
            sums = combine(coefficients[1:], last.increments).reshape(len(nodes), -1)
            sizes = self._comm.sum(np.einsum("ij,ij->i", sums, sums)) * values[-1, 1:] ** 2
            # Symmetry can make one term vanish, so the next counts too.
            terms = 1 + int(np.append(np.maximum(sizes[:-1], sizes[1:]), sizes[-1]).argmin())
            terms += terms == len(nodes)
        if terms == 1 or not np.isfinite(values).all():
            return None
        guess = combine(values[:, :terms] @ coefficients[:terms], last.increments)
        self._dirichlet.clear(guess)
        return guess

    def snapshot(self) -> Snapshot:
        """Return the state for a checkpoint."""
        if (last := self._last) is None:
            return Snapshot()
        numbers = np.array([last.t, last.length, last.power, last.origin])
        return Snapshot({"step": numbers}, {"increments": last.increments})

    def restore(self, snapshot: Snapshot) -> None:
        """Take over the state from a checkpoint, which may have none."""
        if snapshot.fields:
            t, length, power, *origin = snapshot.numbers["step"].tolist()
            self._last = _Polynomial(t, length, power, snapshot.fields["increments"], *origin)
