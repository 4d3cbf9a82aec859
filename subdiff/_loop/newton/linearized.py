"""The two-level linearized scheme of Liao, Yan and Zhang.

With the increment z = u^n - u^(n-1), and f linearized about u = u^(n-1), a step is

    a_0 z + history = A (u + z) + f(u) + f′(u) z + g(t_n),

which is one linear system:

    (a_0 - f′(u) - A) z = A u + f(u) + g(t_n) - history.

A nonlinear operator is linearized in the same way as f.
"""

from __future__ import annotations

import numpy as np

from subdiff._loop.equation.equation import Equation, Jacobian
from subdiff._loop.equation.step import Attempt
from subdiff._loop.equation.systems import OF_FIELD, OF_INCREMENT, LinearSystems
from subdiff._types import Array
from subdiff.solvers.base import pointwise


def linearized_increment(
    equation: Equation,
    systems: LinearSystems,
    attempt: Attempt,
    a0: float | Array,
    jacobian: Jacobian,
    guess: Array | None,
) -> Array:
    """Return z. A ``guess`` of it must meet the Dirichlet data, and is used up."""
    rhs = linearized_residual(equation, attempt, a0, jacobian, guess)
    correction = systems.solve(a0, jacobian, rhs, OF_FIELD * attempt.norm, OF_INCREMENT).real
    if guess is None:
        return correction
    guess += correction
    return guess


def linearized_residual(
    equation: Equation, attempt: Attempt, a0: float | Array, jacobian: Jacobian, z: Array | None
) -> Array:
    """Return the right side of the first formula minus its left; None stands for z = 0."""
    u, rule, near = attempt.u, attempt.rule, jacobian.transport
    t, history = attempt.time(rule.nodes[0]), rule.history[0]
    if z is None:
        return equation.residual(u, t, np.full(u.shape, history, float), equation.transport(u, t))
    rate = pointwise(a0, jacobian.values, z).real
    rate += history
    if near is None:
        return equation.residual(u, t, rate, equation.space.apply(u + z))
    return equation.residual(u, t, rate, equation.transport(u, t) + near.apply(z))
