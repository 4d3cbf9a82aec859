"""Estimating the error of a step from its defect.

The polynomial of a step meets the equation at the stages only. What it leaves over at other
points, passed through (shift - f′ - A)⁻¹, is about its error: inside the step as well as at its
end, and for stiff components as well as for slow ones.
"""

from __future__ import annotations

import math

import numpy as np

from subdiff._loop.newton import Newton
from subdiff._loop.step import Step, combine, lagrange
from subdiff._loop.tolerance import Allowance
from subdiff._types import Array


class Estimator:
    """Gives the error of steps, in units of what is allowed."""

    def __init__(self, newton: Newton, allowance: Allowance) -> None:
        self._newton, self._allowance = newton, allowance
        self._speeds = np.zeros(1)  # the largest |u'| of each species in the last step accepted
        self._pending = (self._speeds, self._speeds)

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
        allowance.scales = np.where(allowance.scales > 0, allowance.scales, peaks)  # from rest
        step.doubtful = bool((sizes > 10 * allowance.for_run(peaks)).any())
        self._pending = peaks, equation.peaks(z) / (step.t_next - step.t)
        # Time itself is rounded: no step can be asked to do better than u changes in that much.
        blur = 2 * self._speeds * math.ulp(step.t)
        ratio = float((sizes / (allowance.for_step(peaks) + blur)).max())
        return min(ratio, 1e30) if ratio == ratio else 1e30

    def accept(self) -> None:
        """Note that the step last estimated was taken."""
        peaks, self._speeds = self._pending
        self._allowance.scales = np.maximum(self._allowance.scales, peaks)

    def snapshot(self) -> Array:
        """Return the state for a checkpoint."""
        return np.array(
            np.broadcast_arrays(self._allowance.scales, self._allowance.borrowing, self._speeds)
        )

    def restore(self, snapshot: Array, peaks: Array) -> None:
        """Take over the state from a checkpoint, at which the solution has these magnitudes."""
        scales, self._allowance.borrowing, self._speeds = snapshot
        self._allowance.scales = np.maximum(scales, peaks)
