"""One solved step, and the polynomial that it defines."""

from __future__ import annotations

import math
from functools import lru_cache

import attrs
import numpy as np

from subdiff._types import Array
from subdiff.caputo.base import StepRule


@lru_cache(maxsize=64)
def lagrange(nodes: tuple[float, ...], point: float) -> Array:
    """Return the weights of the stage increments in the increment at a point of the step."""
    return np.array(
        [math.prod((point - b) / (a - b) for b in (0.0, *nodes) if b != a) for a in nodes]
    )


def combine(weights: Array, increments: Array) -> Array:
    """Return Σ_j weights[i, j] increments[j]; a leading axis of the weights is for species."""
    if weights.ndim == 3:
        return np.asarray(np.einsum("sij,js...->is...", weights, increments))
    flat = weights @ increments.reshape(len(increments), -1)
    return flat.reshape(weights.shape[:-1] + increments.shape[1:])


@attrs.define(eq=False)
class Step:
    """The way from ``u`` at time ``t`` to ``u_next`` at ``t_next``."""

    t: float
    t_next: float
    rule: StepRule
    u: Array
    increments: Array
    u_next: Array
    doubtful: bool = False  # accepted, for want of a shorter step, with too large an error

    def at(self, t: float) -> Array:
        """Return the scheme's own interpolant."""
        if t == self.t_next:
            return self.u_next
        point = (t - self.t) / (self.t_next - self.t)
        return self.u + combine(lagrange(self.rule.nodes, point), self.increments)
