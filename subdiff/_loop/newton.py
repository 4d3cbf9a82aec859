"""Solving the equations of a step: by one Newton linearization, or by iterating."""

import math
from functools import partial

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation import BLOW_UP, Equation, Slope
from subdiff._loop.positivity import check_positive
from subdiff._loop.predictor import Predictor
from subdiff._loop.stages import as_shift, stage_system
from subdiff._loop.step import Step, combine, lagrange
from subdiff._loop.tolerance import Allowance
from subdiff._types import Array, Vector
from subdiff._workspace import Workspace
from subdiff.caputo.base import StepRule
from subdiff.errors import ArgumentError, ConvergenceError, StepError
from subdiff.solvers.base import LinearSolver, ShiftedSystem, pointwise

# The error of a linear solve that has the last word: relative to u, and to its own solution.
_OF_FIELD, _OF_INCREMENT = 1e-12, 1e-10
_SIDE_SLOT = 99  # for the solves that only check a step


class Newton:
    """Finds the increments z_i of M (Σ_j W_ij z_j + history_i) = A (u + z_i) + b + M (f + g)."""

    def __init__(
        self,
        equation: Equation,
        solver: LinearSolver,
        work: Workspace,
        allowance: Allowance,
        linearized: bool,
    ) -> None:
        self.equation, self._solver, self._work = equation, solver, work
        self._allowance, self._linearized = allowance, linearized
        self._operator = equation.operator
        self._decay = -math.inf if self._operator.species else self._operator._decay
        self._steady_boundary = self._operator._steady_boundary
        self.predictor = Predictor(self._operator.shape)
        self._size = math.nan  # the norm of u, known from the step before

    def solve(self, u: Array, t: float, t_next: float, rule: StepRule) -> Step:
        """Return the step from u."""
        if math.isnan(self._size):
            self._size = self.equation.team.norm(u)
        if self._linearized and len(rule.nodes) == 1:
            z = self._linearize(u, t, t_next, rule)
        else:
            z = self._iterate(u, t, t_next, rule)
        last = rule.nodes[-1] == 1.0
        u_next = u + (z[-1] if last else combine(lagrange(rule.nodes, 1.0), z))
        size = self.equation.team.norm(u_next)
        if not size < math.inf:
            raise StepError(BLOW_UP)
        self._size = math.nan if self._allowance.adaptive else size
        u_next.setflags(write=False)
        return Step(t, t_next, rule, u, z, u_next)

    def time(self, t: float, t_next: float, node: float) -> float:
        """Return the time at which the data of a stage are taken."""
        time = t_next if node == 1.0 else t + node * (t_next - t)
        # An adaptive step sees the data of [t, t_next): so a jump at its end is still to come.
        return min(time, math.nextafter(t_next, 0)) if self._allowance.adaptive else time

    def _linearize(self, u: Array, t: float, t_next: float, rule: StepRule) -> Array:
        """Take one Newton iteration from z = 0: the scheme of Liao, Yan and Zhang."""
        equation, weights = self.equation, rule.weights
        time = self.time(t, t_next, rule.nodes[0])
        shift = weights.item() if weights.ndim == 2 else as_shift(weights, self._operator)
        slope = equation.slope(u, time)
        # Solvers that iterate have less to do if they only correct a good guess.
        predicting = self._work.linear_iterations > self._work.linear_solves
        guess = self.predictor.guess() if predicting else None
        lift = self._lift(u, t, t_next, rule.nodes)
        if lift is not None:
            guess = np.zeros(u.shape) if guess is None else guess
            guess.put(equation.fixed, lift.take(equation.fixed))
        if guess is None:
            rhs = equation.residual(u, time, rule.history[0], self._operator.apply(u))
        else:
            rate = pointwise(shift, slope[0], guess).real
            rate += rule.history[0]
            rhs = equation.residual(u, time, rate, self._operator.apply(u + guess))
        self.check_length(shift, slope)
        z = self._linear(slope, _OF_FIELD * self._size, _OF_INCREMENT, shift, rhs, 0).real
        if guess is not None:
            guess += z
            z = guess
        if predicting:
            self.predictor.add(z)
        self._work.newton_iterations += 1
        return z[None]

    def _iterate(self, u: Array, t: float, t_next: float, rule: StepRule) -> Array:
        """Iterate to convergence, with one Jacobian for all stages."""
        equation, allowance = self.equation, self._allowance
        stages = stage_system(rule.weights, self._operator)
        times = [self.time(t, t_next, node) for node in rule.nodes]
        lift = self._lift(u, t, t_next, rule.nodes)
        z = np.zeros((len(times), *u.shape)) if lift is None else lift
        # Kept apart from A z, the rounding error of A u is the same in every iteration.
        self.diffusion = self._operator.apply(u)
        peaks, single = equation.peaks(u), len(times) == 1
        linear = equation.nonlinearity is None and stages.exact
        # An iteration that will be corrected by the next need not be solved for accurately.
        atol, rtol = (0.1 * _OF_FIELD * self._size, _OF_INCREMENT) if linear else (0.0, 1e-3)
        limit = (15 if allowance.adaptive else 60) * (1 if stages.exact else 5)
        before, rate = math.inf, 1.0
        for count in range(limit):
            residuals = self.residuals(u, z if count or lift is not None else None, z, times, rule)
            if single or count < 2 or rate > 0.1:
                middle = check.locked(u + z.sum(axis=0) / len(times))
                self.slope = equation.slope(middle, sum(times) / len(times))
            correction = stages.solve(residuals, partial(self._linear, self.slope, atol, rtol))
            z += correction
            self._work.newton_iterations += 1
            sizes = equation.peaks(correction)
            if count == 0:
                peaks = np.maximum(peaks, equation.peaks(u + z))
                goal, enough = allowance.for_newton(peaks, stages.exact)
                atol = max(atol, 0.0 if linear else 0.03 * float(goal.min()))
            change = float((sizes / goal).max())
            if not change < math.inf or (allowance.adaptive and count > 4 and change > 4 * before):
                break
            rate, before = change / before if count else 1.0, change
            # The first correction is mostly linear, so the first rate flatters the iteration.
            trust = max(rate, 0.1 if count == 1 else 0.0) if stages.exact else 1.0
            left = change * trust / (1 - trust) if trust < 0.5 else change
            if count >= 5:
                left *= float((goal / enough).max())
            at_rounding = count > 2 and rate > 0.8 and sizes.max() < 1e-11 * peaks.max()
            if left <= 1 or at_rounding or (linear and single):
                self.shift = stages.least_shift
                self.check_length(self.shift, self.slope)
                return z
        raise ConvergenceError(
            f"Newton's method did not converge in {count + 1} iterations. Use more steps or "
            "AdaptiveMesh, and try check_derivative; or the solution blows up."
        )

    def residuals(
        self, u: Array, offsets: Array | None, z: Array, times: list[float], rule: StepRule
    ) -> Array:
        """Return the residuals at the points of a rule, where the solution is u + offsets."""
        rates = rule.history if offsets is None else rule.history + combine(rule.weights, z)
        values = None if offsets is None else check.locked(u + offsets)
        residuals = np.empty(rates.shape)
        for i, time in enumerate(times):
            if offsets is None or values is None:
                residuals[i] = self.equation.residual(u, time, rates[i], self.diffusion)
            else:
                diffusion = self.diffusion + self._operator.apply(offsets[i])
                residuals[i] = self.equation.residual(values[i], time, rates[i], diffusion)
        return residuals

    def _lift(self, u: Array, t: float, t_next: float, nodes: tuple[float, ...]) -> Array | None:
        """Return increments that meet the Dirichlet data and are zero elsewhere, or None."""
        if self._steady_boundary:
            return None
        times = [self.time(t, t_next, c) for c in (*nodes[:-1], 1.0)]
        rows = np.array([self.equation.boundary_gap(u, time) for time in times])
        if not self.equation.team.max(rows.any()):
            return None
        # The last stage is set so that the end of the step is exact, wherever that stage lies.
        weights = lagrange(nodes, 1.0)
        rows[-1] = (rows[-1] - weights[:-1] @ rows[:-1]) / weights[-1]
        lift = np.zeros((len(nodes), u.size))
        lift[:, self.equation.fixed] = rows
        return lift.reshape(len(nodes), *u.shape)

    def check_length(self, shift: float | Array, slope: Slope) -> None:
        """Raise if the step is too long for the growth of the solution."""
        if isinstance(shift, float) and shift + self._decay > slope[1][1]:
            return

        def solve(jacobian: Array | None, rhs: Array) -> Array:
            return self.rough_solve((jacobian, slope[1]), shift, rhs, 1e-6)

        check_positive(self._operator, shift, slope, solve)

    def rough_solve(self, slope: Slope, shift: float | Array, rhs: Array, rtol: float) -> Array:
        """Solve a system on the side, to a few digits."""
        return self._linear(slope, 0.0, rtol, shift, rhs, _SIDE_SLOT).real

    def _linear(
        self,
        slope: Slope,
        atol: float,
        rtol: float,
        shift: complex | Array,
        rhs: Vector,
        slot: int,
    ) -> Vector:
        work = self._work
        work.linear_solves += 1
        system = ShiftedSystem(self._operator, shift, slope[0], atol, rtol, work, slot, slope[1])
        z = self._solver.solve(system, rhs)
        if getattr(z, "shape", None) != rhs.shape:
            raise ArgumentError(
                f"{type(self._solver).__name__}.solve returned {check.show(z)}; "
                f"it must return a field like rhs, of shape {rhs.shape}."
            )
        return z
