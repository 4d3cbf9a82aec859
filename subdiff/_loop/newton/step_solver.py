"""Solving the equations of a step: choosing the method, and checking its result."""

from __future__ import annotations

import math

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.equation import BLOW_UP, Equation, Jacobian
from subdiff._loop.equation.residual import Residual
from subdiff._loop.equation.step import Attempt, Step, end_increment, lagrange
from subdiff._loop.equation.systems import OF_INCREMENT, LinearSystems
from subdiff._loop.growth.positivity import check_positive, check_waves
from subdiff._loop.growth.rates import Growth
from subdiff._loop.growth.tails import Tails
from subdiff._loop.newton.extrapolation import Extrapolation
from subdiff._loop.newton.iterated import iterated_increments
from subdiff._loop.newton.jacobians import Jacobians, is_stiff
from subdiff._loop.newton.linearized import linearized_increment, linearized_residual
from subdiff._loop.newton.predictor import Predictor
from subdiff._loop.stages.coupled import DENSE, Coupled
from subdiff._loop.stages.decoupled import Decoupled, Stages, Sweep, as_shift
from subdiff._loop.tolerances.tolerances import Tolerances
from subdiff._types import Array
from subdiff._workspace import Workspace
from subdiff.caputo.base import StepRule
from subdiff.failures import StepError
from subdiff.solvers.base import least_shift

_MOST_MIXED = 7  # stages; with more, the W of different orders are too unlike for decoupling
_AUDIT_GROWTH = 4  # a linearized run checks its Jacobian at steps 1, 4, 16, ..., and at the last
_TOO_LONG = "Use more steps or AdaptiveMesh; if that does not help, the solution blows up."


class StepSolver:
    """Finds the increments of each step, by one linearization or by iterating."""

    def __init__(
        self,
        equation: Equation,
        systems: LinearSystems,
        work: Workspace,
        tolerances: Tolerances,
        growth: Growth,
        tails: Tails,
        linearized: bool,
        t_end: float,
    ) -> None:
        self._equation, self._space, self.systems = equation, equation.space, systems
        self._work, self._tolerances, self._tails = work, tolerances, tails
        self._growth, self._linearized, self._t_end = growth, linearized, t_end
        self.jacobians, self.predictor = (
            Jacobians(equation, work),
            Predictor(self._space.shape, self._space.fixed),
        )
        self.extrapolation = Extrapolation(self._space.comm)
        self._known = np.empty(0), 0.0  # the last field found, and its norm
        self._next_audit = 0

    def solve(self, u: Array, t: float, t_next: float, rule: StepRule) -> Step:
        """Return the step from u."""
        space = self._space
        norm = self._known[1] if u is self._known[0] else space.comm.norm(u)
        # An adaptive step sees the data of [t, t_next): so a jump at its end is still to come.
        t_last = math.nextafter(t_next, 0) if self._tolerances.adaptive else t_next
        attempt = Attempt(t, t_next, t_last, rule, u, norm)
        once = self._linearized and len(rule.nodes) == 1
        step = self._linearize(attempt) if once else self._iterate(attempt)
        self._known = step.u_next, space.comm.norm(step.u_next)
        if not self._known[1] < math.inf:
            raise StepError(BLOW_UP)
        step.u_next.setflags(write=False)
        return step

    def _linearize(self, attempt: Attempt) -> Step:
        equation, systems, work = self._equation, self.systems, self._work
        if self._space.species:
            systems.scales = self._space.max_norms(attempt.u)
        rule = attempt.rule
        a0 = as_shift(rule.weights, self._space)
        jacobian = equation.linearized(attempt.u, attempt.time(rule.nodes[0]))
        if grows := self._space.species or self._growth.rate(jacobian) > -self._growth.rise:
            self._check_length(a0, jacobian)
        # Solvers that iterate have less to do if they only correct a good guess.
        predicting = work.linear_iterations > work.linear_solves
        guess = self.predictor.guess() if predicting else None
        lift = None if self._space.holds_data(attempt.t_last) else self._lift(attempt)
        if lift is not None:
            if guess is None:
                guess = lift[0]
            guess.put(self._space.fixed, lift.take(self._space.fixed))
        increment = linearized_increment(equation, systems, attempt, a0, jacobian, guess)
        z = increment[None]
        tail = self._tails.find(attempt.t, attempt.u, jacobian) if grows else None
        if tail:
            self._tails.refine(
                tail,
                attempt,
                z,
                a0,
                jacobian,
                lambda z: linearized_residual(equation, attempt, a0, jacobian, z[0])[None],
                lambda left: systems.solve(a0, jacobian, left[0], 0.0, OF_INCREMENT).real[None],
            )
        if predicting:
            self.predictor.add(increment, lift is not None)
        work.newton_iterations += 1
        if work.newton_iterations >= self._next_audit or attempt.t_next == self._t_end:
            self._next_audit = _AUDIT_GROWTH * work.newton_iterations
            self.jacobians.check_linearized(attempt, a0, increment)
        whole = increment if rule.nodes[0] == 1 else end_increment(rule.nodes, z)
        return Step(attempt, z, attempt.u + whole, a0, jacobian, tail)

    def _iterate(self, attempt: Attempt) -> Step:
        """Iterate, and again if the Jacobian that was given turns out to be wrong."""
        t = attempt.time(attempt.rule.nodes[-1])
        try:
            step = self._iterate_in_any_way(attempt)
        except StepError:
            shift = Sweep(attempt.rule.weights, self.systems, self._space).least_shift
            if not self.jacobians.found_wrong(attempt.u, t, shift):
                raise
        else:
            stiff = is_stiff(step.jacobian, least_shift(step.shift))
            if not (stiff and self.jacobians.found_wrong(check.locked(step.u_next), t, step.shift)):
                return step
        return self._iterate_in_any_way(attempt)

    def _iterate_in_any_way(self, attempt: Attempt) -> Step:
        """Iterate in the fastest way, and if that fails for being fast, in surer ones."""
        weights, systems, space = attempt.rule.weights, self.systems, self._space
        residual = Residual(self._equation, attempt, attempt.rule)
        lift = self._lift(attempt)
        guess = self._with_lift(self.extrapolation.guess(attempt, residual.times), lift)
        if self._as_one(weights):
            try:
                return self._iterate_with(
                    Coupled(weights, systems, space), attempt, residual, guess
                )
            except StepError:
                if guess is lift:
                    raise
            return self._iterate_with(Coupled(weights, systems, space), attempt, residual, lift)
        for at_once in (True, False):
            stages = Decoupled(weights, systems, space, at_once)
            try:
                return self._iterate_with(stages, attempt, residual, guess)
            except StepError:
                if not stages.exact:
                    break
                if stages.approximate or guess is not lift:
                    guess = lift
                    if at_once:
                        continue
                # Only where there is no shorter step to try are sweeps worth their cost.
                if self._tolerances.adaptive or self._equation.linear:
                    raise
                break
        try:
            return self._iterate_with(Sweep(weights, systems, space), attempt, residual, lift)
        except StepError:  # sweeps diverge for the W of orders near 2
            if self._tolerances.adaptive or space.comm.distributed or not self._equation.waves:
                raise
        return self._iterate_with(Coupled(weights, systems, space), attempt, residual, lift)

    def _as_one(self, weights: Array) -> bool:
        """Tell whether the stages are few enough for one system, or too many to be taken apart."""
        space, stages = self._space, weights.shape[-1]
        if space.is_ode and space.count * stages <= DENSE and not self._equation.nonlinear:
            return space.is_still
        differ = weights.ndim == 3 and len({*weights[:, 0, 0].tolist()} - {0.0}) > 1
        return differ and stages > _MOST_MIXED and not space.comm.distributed

    def stages_for(self, weights: Array) -> Stages:
        """Return the fastest way to solve for the stages of a step with these weights."""
        if self._as_one(weights):
            return Coupled(weights, self.systems, self._space)
        return Decoupled(weights, self.systems, self._space, at_once=True)

    def _with_lift(self, guess: Array | None, lift: Array | None) -> Array | None:
        """Make a guess of the increments meet the Dirichlet data."""
        if guess is None:
            return lift
        rows, fixed = guess.reshape(len(guess), -1), self._space.fixed
        rows[:, fixed] = 0.0 if lift is None else lift.reshape(rows.shape)[:, fixed]
        return guess

    def _iterate_with(
        self, stages: Stages, attempt: Attempt, residual: Residual, guess: Array | None
    ) -> Step:
        parts = self._equation, self.jacobians, self._tolerances, stages
        z, used = iterated_increments(*parts, attempt, residual, guess)
        shift, jacobian = stages.least_shift, used[-1]
        self._check_length(shift, jacobian)
        if tail := self._tails.find(attempt.t, attempt.u, jacobian):
            correction = self._tails.inverse(tail, stages, used)
            self._tails.refine(tail, attempt, z, shift, jacobian, residual, correction)
        u_next = attempt.u + end_increment(attempt.rule.nodes, z)
        step = Step(attempt, z, u_next, shift, jacobian, tail)
        if stages.approximate or not self._equation.linear:  # else one solve will do
            self.extrapolation.note(step)
        return step

    def _lift(self, attempt: Attempt) -> Array | None:
        """Return increments that meet the Dirichlet data and are zero elsewhere, or None."""
        u, nodes = attempt.u, attempt.rule.nodes
        rows = self._space.boundary_gaps(
            u, [*attempt.times(nodes)[:-1], attempt.t_last] if len(nodes) > 1 else [attempt.t_last]
        )
        if rows is None:
            return None
        # The last stage is set so that the end of the step is exact, wherever that stage lies.
        weights = lagrange(nodes, 1.0)
        rows[-1] = (rows[-1] - weights[:-1] @ rows[:-1]) / weights[-1]
        lift = np.zeros((len(nodes), u.size))
        lift[:, self._space.fixed] = rows
        return lift.reshape(len(nodes), *u.shape)

    def _check_length(self, shift: float | Array, jacobian: Jacobian) -> None:
        """Raise if the step is too long for the growth of the solution."""
        try:
            self._check_growth(shift, jacobian)
        except StepError as error:
            if not self._tolerances.adaptive:
                error.args = (f"{error} {_TOO_LONG}",)
            raise

    def _check_growth(self, shift: float | Array, jacobian: Jacobian) -> None:
        space = jacobian.transport or self._space
        if self._equation.coupled:
            check_waves(space, shift, jacobian)
            if self._equation.algebraic.any() or jacobian.high < np.min(shift):
                return
        plain = isinstance(shift, float) and (jacobian.values is None or not space.species)
        if not (plain and space.decays_faster(jacobian.high - float(shift))):
            check_positive(space, self.systems, shift, jacobian)
