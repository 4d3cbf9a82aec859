"""Solving the equations of a step: by one Newton linearization, or by iterating."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation import BLOW_UP, Equation, Slope
from subdiff._loop.monitor import Monitor
from subdiff._loop.positivity import check_positive
from subdiff._loop.predictor import Predictor
from subdiff._loop.stages import Diagonal, Sweep, as_shift
from subdiff._loop.step import Step, combine, lagrange
from subdiff._loop.tolerance import Allowance
from subdiff._types import Array, Vector
from subdiff._workspace import Workspace
from subdiff.caputo.base import StepRule
from subdiff.errors import ArgumentError, ConvergenceError, StepError
from subdiff.solvers.base import LinearSolver, ShiftedSystem, pointwise

# The error of a linear solve that has the last word: relative to u, and to its own solution.
_OF_FIELD, _OF_INCREMENT = 1e-12, 1e-10
# That of a solve that Newton's next iteration corrects: relative to its goal, and to the solution.
# Looser saves a tenth of the work, but lets the choice of solver move adaptive steps.
_OF_GOAL, _OF_CORRECTION = 1e-3, 1e-5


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
        if self._operator.species:
            self._work.species_sizes = self.equation.peaks(u)
        if self._linearized and len(rule.nodes) == 1:
            z = self._linearize(u, t, t_next, rule)
        else:
            z = self._converge(u, t, t_next, rule)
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
        if guess is None:
            guess = None if lift is None else lift[0]
        elif not self._steady_boundary:
            guess.put(equation.fixed, 0.0 if lift is None else lift.take(equation.fixed))
        if guess is None:
            rhs = equation.residual(u, time, rule.history[0], self._operator.apply(u))
        else:
            rate = pointwise(shift, slope[0], guess).real
            rate += rule.history[0]
            rhs = equation.residual(u, time, rate, self._operator.apply(u + guess))
        self._check_length(shift, slope)
        z = self._linear(slope, _OF_FIELD * self._size, _OF_INCREMENT, shift, rhs, 0).real
        if guess is not None:
            guess += z
            z = guess
        if predicting:
            self.predictor.add(z)
        self._work.newton_iterations += 1
        return z[None]

    def _converge(self, u: Array, t: float, t_next: float, rule: StepRule) -> Array:
        """Iterate in the fastest way; where there is no shorter step to try, also in the surest."""
        # Kept apart from A z, the rounding error of A u is the same in every iteration.
        self._diffusion = self._operator.apply(u)
        if rule.weights.ndim == 2 and len(rule.nodes) > 1:
            try:
                return self._iterate(u, t, t_next, rule, Diagonal(rule.weights))
            except StepError:
                if self._allowance.adaptive or self.equation.nonlinearity is None:
                    raise
        return self._iterate(u, t, t_next, rule, Sweep(rule.weights, self._operator))

    def _iterate(
        self, u: Array, t: float, t_next: float, rule: StepRule, stages: Diagonal | Sweep
    ) -> Array:
        """Iterate Newton's method to convergence."""
        equation, allowance = self.equation, self._allowance
        times = [self.time(t, t_next, node) for node in rule.nodes]
        lift = self._lift(u, t, t_next, rule.nodes)
        z = np.zeros((len(times), *u.shape)) if lift is None else lift
        linear = equation.nonlinearity is None and stages.exact
        atol, rtol = (
            (0.1 * _OF_FIELD * self._size, _OF_INCREMENT) if linear else (0.0, _OF_CORRECTION)
        )
        limit = (15 if allowance.adaptive else 40) * (1 if stages.exact else 6)
        monitor = Monitor(equation.team, linear, stages.exact)
        for count in range(limit):
            offsets = z if count or lift is not None else None
            residuals = self.residuals(u, offsets, z, times, rule)
            if isinstance(stages, Sweep):
                slopes = [equation.slope(check.locked(u + z[i]), s) for i, s in enumerate(times)]
            elif monitor.wants_slope:  # decoupled stages share one Jacobian
                middle = check.locked(u + z.sum(axis=0) / len(times))
                slopes = [equation.slope(middle, sum(times) / len(times))] * len(times)
            monitor.watch(slopes[-1], float(np.min(stages.least_shift)))
            correction = stages.solve(residuals, partial(self._stage, slopes, atol, rtol))
            z += correction
            self._work.newton_iterations += 1
            if count < 2:
                peaks = np.maximum(equation.peaks(u), equation.peaks(u + z))
                goals = allowance.for_newton(peaks, stages.exact)
                atol = max(atol, 0.0 if linear else _OF_GOAL * float(goals[0].min()))
            if monitor.converged(equation.peaks(correction), peaks, *goals) or (
                linear and len(times) == 1
            ):
                self._matrix = stages.least_shift, slopes[-1]
                self._check_length(*self._matrix)
                return z
            if monitor.diverges:
                break
        raise ConvergenceError(
            f"Newton's method did not converge in {count + 1} iterations. Use more steps or "
            "AdaptiveMesh, and try check_derivative; or the solution blows up."
        )

    def _stage(
        self,
        slopes: list[Slope],
        atol: float,
        rtol: float,
        shift: complex | Array,
        rhs: Vector,
        k: int,
    ) -> Vector:
        return self._linear(slopes[k], atol, rtol, shift, rhs, k)

    def smooth(self, defect: Array) -> Array:
        """Return (shift - f′ - A)⁻¹ defect, to a few digits, for the step last iterated."""
        shift, slope = self._matrix
        return self._linear(slope, 0.0, 1e-4, shift, defect, 0).real

    def residuals(
        self, u: Array, offsets: Array | None, z: Array, times: list[float], rule: StepRule
    ) -> Array:
        """Return the residuals at the points of a rule, where the solution is u + offsets."""
        rates = rule.history if offsets is None else rule.history + combine(rule.weights, z)
        values = None if offsets is None else check.locked(u + offsets)
        residuals = np.empty(rates.shape)
        for i, time in enumerate(times):
            if offsets is None or values is None:
                residuals[i] = self.equation.residual(u, time, rates[i], self._diffusion)
            else:
                diffusion = self._diffusion + self._operator.apply(offsets[i])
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

    def _check_length(self, shift: float | Array, slope: Slope) -> None:
        """Raise if the step is too long for the growth of the solution."""
        if isinstance(shift, float) and shift + self._decay > slope[1][1]:
            return

        def solve(jacobian: Array | None, rhs: Array) -> Array:
            return self._linear((jacobian, slope[1]), 0.0, 1e-6, shift, rhs, 0).real

        check_positive(self._operator, shift, slope, solve)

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
