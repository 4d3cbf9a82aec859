"""The error that a run has gathered, where growth can amplify it.

Step control sees what each step adds. The sum e of all that obeys the linearized equation

    M D^α e = (A + M f′) e + defect,

which is solved here to a digit or two, by the run's own scheme on its own steps. The defect is
zero at the stages, so its projection on the scheme's polynomials stands in for it. That keeps its
moments, and with them the cancellation from which a high order draws its accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from subdiff._loop.equation.equation import Equation, Jacobian
from subdiff._loop.equation.step import Step, combine, end_increment
from subdiff._loop.equation.systems import OF_INCREMENT
from subdiff._loop.estimates.local_error import defects
from subdiff._loop.growth.rates import Growth
from subdiff._loop.growth.tails import Tails
from subdiff._loop.newton.step_solver import StepSolver
from subdiff._loop.stages.decoupled import Stages, Sweep
from subdiff._loop.stages.relax import relax
from subdiff._snapshot import Snapshot, include, part_of
from subdiff._types import Array
from subdiff.caputo.base import CaputoApproximation, Memory, RunPlan
from subdiff.failures import ConvergenceError, StepError
from subdiff.solvers.base import times_jacobian

# The estimate starts once the logarithm of the growth has reached the first of these, if it can
# reach the second. Before that, errors are too young to count; below it, they stay harmless.
_ONSET, _HARMFUL = 0.1, math.log(10)
_DIGITS, _SOLVES = 0.03, 1e-3  # the relative error of a step of it, and of a linear solve in that
_UNSEEN = 0.1  # the error supposed in any inverse: it may share a Jacobian, or be badly scaled
_USELESS = 1.0  # an approximate inverse with this error need not bring an iteration any closer
_UNSETTLED = 0.4  # of the increments: an iteration that ends on a larger correction has failed


@lru_cache
def _projection(nodes: tuple[float, ...]) -> tuple[tuple[float, ...], Array]:
    """Return Gauss points, and the matrix from values there to their projection at the nodes."""
    degree = len(nodes) - 1
    points, weights = legendre.leggauss(degree + 2)
    moments = (
        legendre.legvander(points, degree).T * weights * (np.arange(degree + 1)[:, None] + 0.5)
    )
    at_nodes = legendre.legvander(2 * np.array(nodes) - 1, degree)
    return tuple(((points + 1) / 2).tolist()), at_nodes @ moments


class GlobalError:
    """Carries the error of an adaptive run along with it."""

    def __init__(
        self,
        equation: Equation,
        solver: StepSolver,
        growth: Growth,
        tails: Tails,
        caputo: CaputoApproximation,
        plan: RunPlan,
    ) -> None:
        self._equation, self._space, self._jacobians = equation, equation.space, solver.jacobians
        self._growth, self._caputo, self._plan = growth, caputo, plan
        self._solver, self._systems, self._tails = solver, solver.systems, tails
        self._gain = 0.0  # a bound on the logarithm of the growth so far
        self._memory: Memory | None = None
        self._error = np.zeros(())

    def update(self, step: Step, memory: Memory) -> Array | None:
        """Take in an accepted step; return the error of each species, or None if it cannot grow."""
        attempt = step.attempt
        if self._memory is None:
            exponent = self._growth.exponent(self._growth.rate(step.jacobian) + self._growth.rise)
            self._gain += exponent * (attempt.t_next - attempt.t)
            to_come = exponent * (self._plan.t_end - attempt.t)
            harmless = self._gain < _ONSET or self._gain + to_come < _HARMFUL
            if harmless and not self._equation.coupled:
                return None
            self._memory, self._error = self._caputo.start(self._plan), np.zeros(self._space.shape)
            if attempt.t > 0:
                self._memory.accept(np.zeros_like(self._memory.propose(0.0, attempt.t).history))
        try:
            increments = self._increments(step, memory, self._memory)
        except StepError:  # the step itself is sound, and must not be lost for its estimate
            increments = np.zeros_like(step.increments)
        self._memory.accept(increments)
        nodes = attempt.rule.nodes
        rounding = end_increment(nodes, step.increments) - (step.u_next - attempt.u)
        self._error = self._error + end_increment(nodes, increments) + rounding
        return self._space.max_norms(self._error)

    def _increments(self, step: Step, run: Memory, own: Memory) -> Array:
        space, attempt = self._space, step.attempt
        rule = own.propose(attempt.t, attempt.t_next)
        points, projection = _projection(rule.nodes)
        left_over = defects(self._equation, step, run, points)
        forcing = combine(projection, left_over)
        if len(rule.nodes) == 1:
            # A constant misses the first moment m, which is all that the midpoint rule leaves. That
            # bends the error inside the step by -(shift - f′ - A)⁻¹ m, on which A + f′ then acts.
            moment = (left_over[1] - left_over[0]) * (points[1] - 0.5)
            bend = self._systems.solve(step.shift, step.jacobian, moment, 0.0, OF_INCREMENT).real
            forcing += moment - space.weigh(step.shift * bend).real
        own_jacobians = self._jacobians.for_stages(
            attempt.u, step.increments, attempt.times(rule.nodes), shared=False
        )
        derivatives = [jacobian.values for jacobian in own_jacobians]
        transports = [jacobian.transport or space for jacobian in own_jacobians]
        known = -rule.history
        for row, values in zip(known, derivatives, strict=True):
            row += 0.0 if values is None else times_jacobian(values, self._error).real
        known = space.weigh_each(known) + forcing
        known += (
            space.apply(self._error)
            if self._equation.nonlinear is None
            else np.array([transport.apply(self._error) for transport in transports])
        )

        def residual(y: Array | None) -> Array:
            left = known.copy()
            if y is not None:
                rates = combine(-rule.weights, y)
                for row, values, e in zip(rates, derivatives, y, strict=True):
                    row += 0.0 if values is None else times_jacobian(values, e).real
                left += space.weigh_each(rates)
                if self._equation.nonlinear is None:
                    space.add_products(left, y)
                else:
                    left += [transport.apply(e) for transport, e in zip(transports, y, strict=True)]
            left.reshape(len(left), -1)[:, space.fixed] = 0.0
            return left

        shared = [step.jacobian] * len(forcing)
        stages, y = self._solve(rule.weights, own_jacobians, shared, residual)
        if step.tail:
            correction = self._tails.inverse(step.tail, stages, shared)
            self._tails.refine(
                step.tail, attempt, y, step.shift, step.jacobian, residual, correction
            )
        return y

    def _solve(
        self,
        weights: Array,
        own: list[Jacobian],
        shared: list[Jacobian],
        residual: Callable[[Array | None], Array],
    ) -> tuple[Stages, Array]:
        """Return the increments with no residual, by the cheapest way that is seen to converge.

        The run's own iteration may have had little to do where this one has much: a small pattern
        is all but lost in u, and is the whole of e.
        """
        stages = self._solver.stages_for(weights)
        least = _UNSEEN if stages.exact else 1.0
        with suppress(ConvergenceError):
            apply, error = stages.inverse(shared if stages.shared else own, 0.0, _SOLVES)
            if error is None or error < _USELESS:
                return stages, self._relaxed(apply, residual, max(error or 0.0, least))
        if stages.exact and stages.approximate:
            with suppress(ConvergenceError):
                return stages, self._relaxed(stages.solves(shared, 0.0, _SOLVES), residual, least)
        stages = Sweep(weights, self._systems, self._space)
        return stages, self._relaxed(stages.solves(own, 0.0, _SOLVES), residual, 1.0)

    def _relaxed(
        self,
        inverse: Callable[[Array], Array],
        residual: Callable[[Array | None], Array],
        error: float,
    ) -> Array:
        """Return what `relax` does, or raise if its corrections have not become small."""
        norms, corrections = self._space.max_norms, []

        def noted(left: Array) -> Array:
            correction = inverse(left)
            corrections.append(norms(correction))
            return correction

        y = relax(self._space, noted, residual, error, _DIGITS)
        sizes = np.maximum(corrections[0], norms(y))
        if not (corrections[-1] <= _UNSETTLED * sizes).all():
            raise ConvergenceError("the estimate of the global error does not converge.")
        return y

    def snapshot(self) -> Snapshot:
        """Return the state for a checkpoint."""
        state = Snapshot({"gain": np.array([self._gain])})
        if self._memory is not None:
            state.fields["error"] = self._error
            include(state, "memory", self._memory.snapshot())
        return state

    def restore(self, snapshot: Snapshot) -> None:
        """Take over the state from a checkpoint, which may have none."""
        self._gain = float(snapshot.numbers.get("gain", (0.0,))[0])
        if snapshot.fields:
            self._error, self._memory = snapshot.fields["error"], self._caputo.start(self._plan)
            self._memory.restore(part_of(snapshot, "memory"))
