"""Orders of convergence, predicted and observed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from subdiff import _checks as check
from subdiff._types import Array, Real, SpaceData, TimeData
from subdiff.errors import ArgumentError
from subdiff.observers.series import ErrorNorm
from subdiff.stepper import Stepper

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predicted_order(alpha: Real, grading: Real, regularity: Real | None = None) -> float:
    """Return min(2 - α, γσ), the order of L1 in the largest error over all time levels.

    Parameters
    ----------
    alpha : float
        The order α of the derivative.
    grading : float
        The grading γ of the mesh.
    regularity : float, optional
        The σ for which the solution starts as t^σ; by default α, as is usual.

    Examples
    --------
    >>> sd.analysis.predicted_order(alpha=0.5, grading=2)
    1.0
    """
    alpha, sigma = _exponents(alpha, regularity)
    return min(2 - alpha, check.at_least("grading", grading, 1) * sigma)


def optimal_grading(alpha: Real, regularity: Real | None = None) -> float:
    """Return max(1, (2 - α)/σ), the least grading that gives L1 its full order.

    Parameters
    ----------
    alpha, regularity
        As for `predicted_order`.
    """
    alpha, sigma = _exponents(alpha, regularity)
    return max(1.0, (2 - alpha) / sigma)


def _exponents(alpha: Real, regularity: Real | None) -> tuple[float, float]:
    alpha = check.order("alpha", alpha)
    return alpha, alpha if regularity is None else check.positive("regularity", regularity)


def _steps(steps: ArrayLike) -> Array:
    return check.increasing("steps", steps)


def _errors(errors: ArrayLike) -> Array:
    return check.array("errors", errors)


@attrs.frozen(eq=False, repr=False)
class ConvergenceStudy:
    """Errors against the number of steps. It prints as a table.

    Attributes
    ----------
    steps : array
        The increasing numbers of steps N.
    errors : array
        The error of each run.

    Examples
    --------
    >>> print(sd.analysis.ConvergenceStudy([10, 20], [4e-2, 1e-2]))
       steps      error  order
          10  4.000e-02      -
          20  1.000e-02   2.00
    """

    steps: Array = attrs.field(converter=_steps)
    errors: Array = attrs.field(converter=_errors)

    def __attrs_post_init__(self) -> None:
        if self.errors.shape != self.steps.shape:
            raise ArgumentError(
                f"errors has shape {self.errors.shape}; give one per entry of steps."
            )

    @property
    def orders(self) -> Array:
        """The order observed between each run and the next."""
        with np.errstate(all="ignore"):
            return -np.diff(np.log(self.errors)) / np.diff(np.log(self.steps))

    def plot(self, ax: Axes | None = None, **style: object) -> Axes:
        """Plot the errors with logarithmic axes, on the given or on new axes, and return them."""
        from subdiff._output.plots import plot_errors

        return plot_errors(self.steps, self.errors, self.orders, ax, style)

    def __repr__(self) -> str:
        orders = ["-", *(f"{order:.2f}" for order in self.orders)]
        rows = zip(self.steps, self.errors, orders, strict=True)
        return "\n".join(
            ["   steps      error  order", *(f"{n:8.0f}{e:11.3e}{o:>7}" for n, e, o in rows)]
        )


def convergence_study(
    make_stepper: Callable[[int], Stepper],
    u0: SpaceData,
    steps: Sequence[int],
    exact: TimeData | None = None,
    *,
    norm: Literal["l2", "max"] = "l2",
) -> ConvergenceStudy:
    """Run a problem with more and more steps.

    Parameters
    ----------
    make_stepper : callable
        Returns the stepper for a number of steps.
    u0 : float, array or callable
        The initial data.
    steps : sequence of int
        The increasing numbers of steps N.
    exact : callable, optional
        The solution ``u(x, t)``; the error is then the largest over all time levels and species.
        Without it, the error is the distance at the final time from a run with 2N steps, which
        must be on the same grid.
    norm : {"l2", "max"}
        The norm in space.

    Returns
    -------
    ConvergenceStudy
    """
    counts = [check.integer("each of steps", n, 1) for n in _steps(steps)]
    check.function("make_stepper", make_stepper, "of the number of steps")
    errors = []
    for n in counts:
        stepper = check.instance("make_stepper(n)", make_stepper(n), Stepper, "Stepper(...)")
        if exact is None:
            finer = make_stepper(2 * n).run(u0).final
            error = ErrorNorm(finer, norm, name="study", at=stepper.mesh.times[-1:])
        else:
            error = ErrorNorm(exact, norm, name="study")
        watched = attrs.evolve(stepper, observers=(*stepper.observers, error))
        errors.append(watched.run(u0).series["study"].values.max())
    return ConvergenceStudy(counts, errors)
