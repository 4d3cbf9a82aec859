"""The assumptions of the convergence theorem, and the discrete Grönwall bound."""

from __future__ import annotations

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from subdiff import _checks as check
from subdiff._precision import OF_SUMS
from subdiff._types import Array, Real
from subdiff.analysis.kernels import checked_kernels, complementary_kernels, l1_kernels
from subdiff.caputo.exponentials import sum_of_exponentials
from subdiff.errors import ArgumentError
from subdiff.meshes.base import checked_levels

_PER_DECADE = (
    200  # times at which the error of the exponentials is sampled; it swings about 7 times
)
_OVERFLOW = 700  # the exponent at which float64 ends
_SPARE_TERMS = 40  # over α: beyond three times its largest term, the series needs no more


@attrs.frozen(kw_only=True)
class Assumptions:
    """How kernels and a mesh meet Ass1 to Ass3 and AssG.

    On one mesh the last three hold with some constant. The theorem needs the constants to stay
    bounded as the mesh is refined.

    Attributes
    ----------
    monotone : bool
        Ass1: the kernels are positive and do not grow with the lag, to rounding.
    pi_a : float
        The least π_A of Ass2, A ≥ a / π_A; infinite if there is none.
    rho : float
        The least ρ of Ass3, τ_k / τ_(k+1) ≤ ρ.
    c_gamma : float
        The least C_γ of AssG, τ_k ≤ C_γ τ min(1, t_k^(1 - 1/γ)) and t_k ≤ C_γ t_(k-1).
    """

    monotone: bool
    pi_a: float
    rho: float
    c_gamma: float

    def hold(self, *, pi_a: float = 1.5, rho: float = math.inf, c_gamma: float = math.inf) -> bool:
        """Tell whether all four hold with these constants; the paper proves π_A = 3/2."""
        return self.monotone and self.pi_a <= pi_a and self.rho <= rho and self.c_gamma <= c_gamma


def check_assumptions(
    kernels: ArrayLike, alpha: Real, times: ArrayLike, grading: Real = 1.0
) -> Assumptions:
    """Measure the constants of Ass1 to Ass3 and AssG.

    Parameters
    ----------
    kernels : array_like
        The kernels A of any scheme, such as `fast_l1_kernels` gives.
    alpha : float
        The order α.
    times : array_like
        The levels t_0 = 0, ..., t_N.
    grading : float
        The γ of AssG.

    Returns
    -------
    Assumptions
    """
    levels, grading = checked_levels("times", times), check.at_least("grading", grading, 1)
    steps = np.diff(levels)
    a, exact = checked_kernels(kernels, len(steps)), l1_kernels(check.order("alpha", alpha), levels)
    lower, needed = np.tri(len(a), dtype=bool), exact > 0
    rising = (a[:, :-1] <= a[:, 1:] * (1 + OF_SUMS))[lower[:, 1:]]
    allowed = steps.max() * np.minimum(1, levels[1:] ** (1 - 1 / grading))
    return Assumptions(
        monotone=bool((a[lower] > 0).all() and rising.all()),
        pi_a=float((exact[needed] / a[needed]).max()) if (a[needed] > 0).all() else math.inf,
        rho=float((steps[:-1] / steps[1:]).max(initial=0)),
        c_gamma=float(max((steps / allowed).max(), (levels[2:] / levels[1:-1]).max(initial=0))),
    )


@attrs.frozen(kw_only=True)
class EpsilonCondition:
    """The paper's condition on the absolute error ε of the sum of exponentials.

    It is sufficient, not necessary. Where the first steps are tiny the kernel is so large that
    float64 cannot meet it, while `check_assumptions` shows that its conclusions hold all the same.

    Attributes
    ----------
    epsilon : float
        The largest absolute error, measured from the shortest step to T.
    bound : float
        min(ω_(1-α)(T) / 3, α ω_(2-α)(1)).
    """

    epsilon: float
    bound: float

    @property
    def holds(self) -> bool:
        """Whether ε is within the bound."""
        return self.epsilon <= self.bound


def check_epsilon(alpha: Real, times: ArrayLike, tol: Real = 1e-12) -> EpsilonCondition:
    """Measure the ε that ``FastL1(alpha, tol)`` has on a mesh, beside the paper's bound on it.

    Parameters
    ----------
    alpha, times, tol
        As for `fast_l1_kernels`, with a number for ``alpha``.

    Returns
    -------
    EpsilonCondition
    """
    alpha, levels = check.order("alpha", alpha), checked_levels("times", times)
    shortest, end = np.diff(levels).min(), levels.item(-1)
    t = np.geomspace(shortest, end, 2 + int(_PER_DECADE * math.log10(end / shortest)))
    errors = sum_of_exponentials(alpha, shortest, end, tol)(t) - t**-alpha * special.rgamma(
        1 - alpha
    )
    bound = min(end**-alpha * special.rgamma(1 - alpha) / 3, alpha / math.gamma(2 - alpha))
    return EpsilonCondition(epsilon=float(np.abs(errors).max()), bound=float(bound))


def gronwall_bound(
    kernels: ArrayLike,
    alpha: Real,
    times: ArrayLike,
    *,
    v0: Real,
    lambda0: Real = 0.0,
    lambda1: Real = 0.0,
    xi1: ArrayLike = 0.0,
    xi2: ArrayLike = 0.0,
) -> Array:
    """Bound any v ≥ 0 with Σ_k A^(n)_(n-k) ∇v^k ≤ λ_0 v^n + λ_1 v^(n-1) + ξ_1^n + ξ_2^n.

    Parameters
    ----------
    kernels, alpha, times
        As for `check_assumptions`.
    v0 : float
        The first value v^0.
    lambda0, lambda1 : float
        The constants λ_0, λ_1 ≥ 0.
    xi1, xi2 : float or array_like
        The terms ξ_1, ξ_2 ≥ 0, for n = 1, ..., N.

    Returns
    -------
    array
        The bound on v^n for n = 1, ..., N; infinite where it overflows.

    Raises
    ------
    ArgumentError
        If Ass1 fails or a step is longer than the theorem allows.
    """
    found, levels = check_assumptions(kernels, alpha, times), checked_levels("times", times)
    if not found.monotone:
        raise ArgumentError("kernels break Ass1, so the bound does not hold; use a smaller tol.")
    growth = check.at_least("lambda0", lambda0, 0) + check.at_least("lambda1", lambda1, 0)
    rate = 2 * max(1.0, found.rho) * found.pi_a * growth
    longest = np.diff(levels).max()
    if rate * math.gamma(2 - alpha) * longest**alpha > 1:
        raise ArgumentError(
            f"times has a step of {longest:g}, but the bound holds only for steps up to "
            f"{(rate * math.gamma(2 - alpha)) ** (-1 / alpha):g}; refine the mesh."
        )
    first, second = (_terms(name, xi, len(levels) - 1) for name, xi in (("xi1", xi1), ("xi2", xi2)))
    powers = levels[1:] ** alpha
    data = check.at_least("v0", v0, 0) + np.maximum.accumulate(
        complementary_kernels(kernels) @ first
    )
    data += found.pi_a * powers / math.gamma(1 + alpha) * np.maximum.accumulate(second)
    factors = np.array([_mittag_leffler(float(alpha), z) for z in (rate * powers).tolist()])
    return np.asarray(2 * np.where(data > 0, factors, 0.0) * data)


def _terms(name: str, value: ArrayLike, count: int) -> Array:
    terms = check.array(name, value)
    if terms.shape not in ((), (count,)) or terms.min() < 0:
        raise ArgumentError(f"{name} must be one or {count} numbers ≥ 0, got {check.show(value)}.")
    return np.broadcast_to(terms, (count,))


def _mittag_leffler(alpha: float, z: float) -> float:
    """Return E_α(z) for z ≥ 0, where its series has no cancellation."""
    if z > _OVERFLOW**alpha:
        return math.inf
    k = np.arange(int((3 * z ** (1 / alpha) + _SPARE_TERMS) / alpha))
    return float(np.exp(special.xlogy(k, z) - special.gammaln(1 + alpha * k)).sum())
