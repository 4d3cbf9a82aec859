"""Newton's method, iterated to convergence, for all the stages of a step.

It finds the increments z_i of M (Σ_j W_ij z_j + history_i) = A (u + z_i) + b + M (f + g). There is
one loop: the true residual, then a correction. Where the solver has an approximate inverse, that
is applied just once, and Anderson's mixing makes up for what it lacks.
"""

from __future__ import annotations

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.equation import Equation, Jacobian
from subdiff._loop.equation.residual import Residual
from subdiff._loop.equation.step import Attempt
from subdiff._loop.newton.convergence import ConvergenceTest
from subdiff._loop.newton.jacobians import Jacobians
from subdiff._loop.stages.anderson import Anderson
from subdiff._loop.stages.decoupled import Stages
from subdiff._loop.tolerances.tolerances import Tolerances
from subdiff._types import Array
from subdiff.failures import ConvergenceError, StepError

# The most iterations: few where a shorter step can be tried instead.
_ITERATIONS_ADAPTIVE, _ITERATIONS_FIXED = 15, 40
_SWEEPS, _APPROXIMATE = 6, 2  # times as many for sweeps, and for an approximate inverse
_MOST_HALVINGS = 40  # of a correction that leaves the domain of f; after them it is rounding
_UNSETTLED = 0.5  # a correction of this share of a species shows that its size is not yet known


def iterated_increments(
    equation: Equation,
    jacobians: Jacobians,
    tolerances: Tolerances,
    stages: Stages,
    attempt: Attempt,
    residual: Residual,
    guess: Array | None,
) -> tuple[Array, list[Jacobian]]:
    """Return the increments z, and the Jacobian of each stage that they were found with.

    A ``guess`` must meet the Dirichlet data.

    Raises
    ------
    ConvergenceError
        If they do not converge.
    """
    space, u, times = equation.space, attempt.u, residual.times
    linear = equation.linear and stages.exact
    test = ConvergenceTest(space.comm, linear, stages.least_shift)
    z = np.zeros(attempt.rule.history.shape) if guess is None else guess.copy()
    left, sizes = residual(guess), space.max_norms(u)
    used = jacobians.for_stages(u, z, times, stages.shared)
    norms = stages.expected_sizes(sizes, left)
    tolerances.note_try(attempt, used[-1], stages.least_shift, norms)
    stages.note_sizes(tolerances.sizes(norms))
    atol, rtol = tolerances.for_solves(attempt.norm, linear, None)
    limit = _ITERATIONS_ADAPTIVE if tolerances.adaptive else _ITERATIONS_FIXED
    while test.count < limit * (
        _APPROXIMATE if stages.approximate else 1 if stages.exact else _SWEEPS
    ):
        renew = test.count and test.wants_jacobian and not equation.linear
        if renew:
            used = jacobians.for_stages(u, z, times, stages.shared)
        if renew or not test.count:
            inverse = stages.inverse(used, atol, rtol)
        correction = inverse.apply(left)
        jacobians.count_iteration()
        changes = space.max_norms(correction)
        # A species that was zero may only now have been reached, or be nothing but noise.
        noisy = test.stagnates and tolerances.allow_for_noise(
            u + z[-1], times[-1], used[-1], stages.least_shift
        )
        if not test.count or noisy or (changes > _UNSETTLED * tolerances.sizes(norms)).any():
            norms = np.maximum(sizes, space.max_norms(u + z[-1] + correction[-1]))
            if test.count:
                stages.note_sizes(tolerances.sizes(norms))
            goals = tolerances.for_newton(norms, stages.exact, inverse.error is not None)
            moves = norms
            if equation.waves:  # u′ is the increment over the step, however short that is
                moves = np.minimum(norms, space.max_norms(z + correction) / len(times) ** 2)
                share = (attempt.t_next - attempt.t) / tolerances.t_end
                goals = tolerances.for_slopes(goals, moves, np.where(equation.orders > 1, share, 1))
            if linear and not test.count and tolerances.met_at_once(changes, moves, inverse.error):
                return z + correction, used
            atol, rtol = tolerances.for_solves(attempt.norm, linear, goals)
            mixing = Anderson(space.comm, space.by_species(1 / goals.aim))
        test.record(changes, goals, used[-1], inverse.error, stages.exact)
        done = test.converged() or (linear and len(times) == 1 and inverse.error is None)
        if inverse.error is not None and not done:
            correction = mixing.step(correction, test.slow, restart=test.wants_jacobian)
        z += correction
        if done:
            _backtrack(equation, u, z[-1:], correction[-1:], times[-1:])
            hidden = jacobians.overstatement(used[-1], stages, u, z, times)
            if not hidden or test.converged(hidden):
                return z, used
        if test.diverges:
            break
        try:
            left = residual(z)
        except StepError:
            _backtrack(equation, u, z, correction, times)
            left = residual(z)
    remedy = " Use more steps or AdaptiveMesh, and try check_derivative."
    raise ConvergenceError(
        f"Newton's method did not converge in {test.count} iterations."
        + ("" if tolerances.adaptive else remedy)
    )


def _backtrack(
    equation: Equation, u: Array, z: Array, correction: Array, times: list[float]
) -> None:
    """Halve the last correction, in place, at the nodes where it has left the domain of f."""
    for increment, change, time in zip(z, correction, times, strict=True):
        for _ in range(_MOST_HALVINGS * (equation.nonlinearity is not None)):
            outside = equation.undefined(check.locked(u + increment), time)
            if outside is None:
                break
            change *= np.where(outside, 0.5, 1.0)
            increment -= np.where(outside, change, 0.0)
