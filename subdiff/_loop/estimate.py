"""Estimating the error of a step from its defect.

The polynomial of a step meets the equation at the stages only. What it leaves over at other
points, passed through (shift - f′ - A)⁻¹, is about its error: inside the step as well as at its
end, and for stiff components as well as for slow ones.
"""

import math

import numpy as np

from subdiff._loop.newton import Newton
from subdiff._loop.step import Step, combine, lagrange
from subdiff._loop.tolerance import Allowance


class Estimator:
    """Gives the error of steps, in units of what is allowed."""

    def __init__(self, newton: Newton, allowance: Allowance) -> None:
        self._newton, self._allowance = newton, allowance
        self.speed = 0.0  # the largest |u'| in the last step accepted
        self._pending = (0.0, 0.0)

    def error(self, step: Step) -> float:
        """Return the error of a step that Newton has just solved; 0 on a fixed mesh."""
        probes = step.rule._probes
        if probes is None:
            return 0.0
        newton, allowance, equation = self._newton, self._allowance, self._newton.equation
        z = step.increments
        offsets = combine(np.array([lagrange(step.rule.nodes, c) for c in probes.nodes]), z)
        times = [newton.time(step.t, step.t_next, c) for c in probes.nodes]
        errors = newton.residuals(step.u, offsets, z, times, probes)
        for error, offset, time in zip(errors, offsets, times, strict=True):
            error[:] = newton.smooth(error)
            gap = equation.boundary_gap(step.u, time)
            error.put(equation.fixed, gap - offset.take(equation.fixed))
        sizes, peaks = equation.peaks(errors), equation.peaks(step.u_next)
        if not allowance.scale:  # a start from rest
            allowance.scale = float(peaks.max())
        step.doubtful = bool((sizes > 10 * allowance.for_run(peaks)).any())
        change = float(equation.peaks(z).max())
        self._pending = float(peaks.max()), change / (step.t_next - step.t)
        # Time itself is rounded: no step can be asked to do better than u changes in that much.
        blur = 2 * self.speed * math.ulp(step.t)
        ratio = float((sizes / (allowance.for_step(peaks) + blur)).max())
        return min(ratio, 1e30) if ratio == ratio else 1e30

    def accept(self) -> None:
        """Note that the step last estimated was taken."""
        peak, self.speed = self._pending
        if peak > self._allowance.scale:
            self._allowance.scale = peak
