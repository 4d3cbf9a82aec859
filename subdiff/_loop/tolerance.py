"""From the tolerances of a run to the error that one step may make."""

import numpy as np

from subdiff._types import Array
from subdiff.errors import ArgumentError
from subdiff.meshes.base import Tolerance

_ROUNDING = 2e-14  # relative to u: errors below this cannot be told from noise
_TINY = 1e-300


class Allowance:
    """Turns the largest magnitude of each species into the error allowed in it."""

    def __init__(
        self, tolerance: Tolerance | None, orders: tuple[float, float], newton_tol: float | None
    ) -> None:
        self.adaptive = tolerance is not None
        self._tolerance = tolerance or Tolerance(0.0, 0.0)
        self._newton_tol = newton_tol
        self.order, overall = orders
        # A step errs by τ^order and the run by τ^overall. For the run to meet a relative tolerance
        # ε, a step must meet ε^(order/overall).
        self._excess = self.order / overall - 1
        self.scale = 0.0  # the largest magnitude so far, for the default atol

    def begin(self, peaks: Array) -> None:
        """Take the scale from the initial data, and refuse what float64 cannot give."""
        self.scale = float(peaks.max())
        if self.adaptive and self.scale and self.for_run(peaks).max() < 0.99e-13 * self.scale:
            raise ArgumentError(
                f"atol={self._tolerance.atol} is below what float64 can give for data of size "
                f"{self.scale:g}; use at least {1e-13 * self.scale:g}, or a positive rtol."
            )

    def for_run(self, peaks: Array) -> Array:
        """Return atol + rtol max|u|."""
        rtol, atol = self._tolerance.rtol, self._tolerance.atol
        return (1e-3 * rtol * self.scale if atol is None else atol) + rtol * peaks + _TINY

    def for_step(self, peaks: Array) -> Array:
        """Return the error allowed in one step."""
        allowed = self.for_run(peaks)
        allowed *= (allowed / np.maximum(peaks, allowed)) ** self._excess
        return np.maximum(allowed, _ROUNDING * (peaks + 0.01 * float(peaks.max())))

    def for_newton(self, peaks: Array, smooth: bool) -> tuple[Array, Array]:
        """Return the error that Newton's method aims at, and the one that it may settle for."""
        floor = 0.1 * _ROUNDING * float(peaks.max()) + _TINY
        if not self.adaptive:
            goal = np.maximum((self._newton_tol or 1e-12) * peaks, floor)
            return goal, goal
        # An error that is not smooth over the stages is magnified in the defect.
        enough = np.maximum((0.05 if smooth else 0.005) * self.for_step(peaks), floor)
        # Where it comes cheaply, go on until the result hardly depends on the linear solver.
        goal = np.clip((self._newton_tol or 1e-8) * float(peaks.max()), floor, enough)
        return goal, goal if self._newton_tol else enough
