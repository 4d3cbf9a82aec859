"""Memory kernels k, for derivatives of the form ∫ k(t - s) u'(s) ds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np
from scipy import special

from subdiff import _checks as check
from subdiff._describe import brief
from subdiff._types import Array
from subdiff.errors import ArgumentError, ArgumentTypeError

_UNDAMPED = 1e-17  # a decay this small changes no digit, and 0 would divide by zero
_FIRST_PANELS, _MOST_PANELS = 8, 2000  # for a density; more would make every step slow
_PANEL_ERROR = 1e-14  # of the whole integral, as the exponentials reach
_NARROWEST = 1e-15, 1e-60  # relative and absolute width of a panel that cannot be halved again
_NEGLIGIBLE = 1e-11  # of the whole integral: an unresolved panel with less is dropped
_CROWDED = np.array([0, 1e-8, 1e-4, 0.02, 0.45, 0.98, 1 - 1e-4, 1 - 1e-8, 1])  # cuts of a panel


class PowerSum:
    """The kernel e^(-rate t) Σ_i c_i t^(-α_i) / Γ(1 - α_i), to which every kernel is reduced.

    A term of order 1 is the Dirac mass at t = 0: it has a local weight and no history.
    """

    def __init__(self, orders: Array, coefficients: Array, rate: float = 0.0) -> None:
        self.top_order = float(orders.max(initial=0.0))
        self.instant = float(coefficients[orders == 1].sum())
        self.orders = orders[orders < 1]
        self.rate = rate
        coefficients = coefficients[orders < 1]
        self._amplitudes: Array = coefficients * special.rgamma(1 - self.orders)
        # t^-α / Γ(1 - α) = (sin πα / π) ∫ θ^(α - 1) e^(-θt) dθ
        sines = np.sin(np.pi * np.minimum(self.orders, 1 - self.orders))
        self.spectrum: Array = coefficients * sines / np.pi

    def values(self, t: Array) -> Array:
        """Return k(t), for t > 0."""
        return np.asarray(
            np.exp(-self.rate * t) * (t[..., None] ** -self.orders @ self._amplitudes)
        )

    def legendre_moments(self, t: Array, count: int) -> Array:
        """Return ∫_0^t k(r) P_m(1 - 2r/t) dr for m < count, along a new last axis, for rate 0.

        For t^-α it is t^(1 - α) (α)_m / (1 - α)_(m + 1), in Pochhammer's symbols.
        """
        m, orders = np.arange(count), self.orders[:, None]
        ratios = np.cumprod(np.where(m, orders + m - 1, 1.0) / (1 - orders + m), axis=1)
        return np.asarray(
            self._amplitudes * t[..., None] ** (1 - self.orders) @ ratios + self.instant
        )

    def moments(self, t: Array, count: int) -> Array:
        """Return ∫_0^t k(r) (r/t)^m dr for m < count, along a new last axis."""
        powers = (1 - self.orders)[:, None] + np.arange(count)
        terms = self._amplitudes * t[..., None] ** (1 - self.orders)
        if self.rate:
            moments = np.einsum("...i,...im->...m", terms, _damped(powers, self.rate * t))
        else:
            moments = terms @ (1 / powers)
        moments[..., 0] += self.instant
        return np.asarray(moments)

    def undamped_means(self, lags: Array, widths: Array) -> Array:
        """Return the mean of the kernel with rate 0 over [lag, lag + width], for lags > 0."""
        means = np.zeros(np.broadcast_shapes(lags.shape, widths.shape))
        # Written as a difference of two powers, this cancels to 0 on strongly graded meshes.
        growth = np.log1p(widths / lags)
        for power, amplitude in zip(1 - self.orders, self._amplitudes, strict=True):
            means += amplitude / power * lags**power * np.expm1(power * growth)
        return means / widths


def _damped(powers: Array, decay: Array) -> Array:
    """Return ∫_0^1 ρ^(power - 1) e^(-decay ρ) dρ."""
    x = np.maximum(decay, _UNDAMPED)[..., None, None]
    return np.asarray(special.gammainc(powers, x) * special.gamma(powers) * x**-powers)


class MemoryKernel(ABC):
    """What can stand in place of a number ``alpha``; not meant for subclassing.

    See `MultiTerm`, `DistributedOrder`, `Tempered` and `Algebraic`.
    """

    @abstractmethod
    def _power_sum(self) -> PowerSum: ...

    def __repr__(self) -> str:
        return brief(self)


@attrs.frozen(slots=False)
class MultiTerm(MemoryKernel):
    """The sum Σ_i c_i D^(α_i) u.

    Parameters
    ----------
    terms : dict of float to float
        The coefficient c_i ≥ 0 of each order α_i in (0, 1].

    Examples
    --------
    The mobile-immobile model u_t + 0.3 D^0.6 u:

    >>> sd.MultiTerm({1: 1, 0.6: 0.3})
    MultiTerm(terms={1.0: 1.0, 0.6: 0.3})
    """

    terms: Mapping[float, float] = attrs.field(hash=False)

    def __attrs_post_init__(self) -> None:
        check.instance("terms", self.terms, Mapping, "{1.0: 1.0, 0.5: 0.2}")
        terms = {
            check.order("each order in terms", key): check.at_least(
                f"the coefficient of order {key}", value, 0
            )
            for key, value in self.terms.items()
        }
        if not any(terms.values()):
            raise ArgumentError(f"terms needs at least one positive coefficient, got {terms}.")
        check.store(self, terms=terms)

    def _power_sum(self) -> PowerSum:
        orders, coefficients = np.array(sorted(t for t in self.terms.items() if t[1])).T
        return PowerSum(orders, coefficients)


@attrs.frozen(slots=False)
class Algebraic(MemoryKernel):
    """No time derivative at all, as the entry of ``alpha`` for one of several species.

    Its equation is then a constraint, 0 = A u + f + g, which must determine it from the others. Its
    initial values are a first guess, and are made consistent before the first step.
    """

    def _power_sum(self) -> PowerSum:
        return PowerSum(np.empty(0), np.empty(0))


@attrs.frozen(slots=False)
class Tempered(MemoryKernel):
    """The kernel e^(-rate t) t^(-α) / Γ(1 - α), acting on u'.

    This is not e^(-rate t) D^α (e^(rate t) u), which also goes by the name: here constants have
    derivative zero.

    Parameters
    ----------
    alpha : float
        The order α in (0, 1].
    rate : float
        The rate ≥ 0 at which memory fades.
    """

    alpha: float
    rate: float

    def __attrs_post_init__(self) -> None:
        check.store(
            self, alpha=check.order("alpha", self.alpha), rate=check.at_least("rate", self.rate, 0)
        )

    def _power_sum(self) -> PowerSum:
        return PowerSum(np.array([self.alpha]), np.ones(1), self.rate)


@attrs.frozen(slots=False, repr=False)
class DistributedOrder(MemoryKernel):
    """The integral of density(α) D^α u over the orders α.

    Parameters
    ----------
    density : callable
        A function ≥ 0 of one order. It may jump, and its integral need not be 1.
    bounds : pair of float
        The orders outside which the density is zero. Give them for a peak narrower than 0.01.
    """

    density: Callable[[float], float]
    bounds: tuple[float, float] = attrs.field(default=(0.0, 1.0), kw_only=True)

    def __attrs_post_init__(self) -> None:
        check.function("density", self.density, "of the order")
        bounds = check.array("bounds", self.bounds)
        if bounds.shape != (2,) or not 0 <= bounds[0] < bounds[1] <= 1:
            raise ArgumentError(
                f"bounds must be two increasing orders in [0, 1], got {self.bounds}."
            )
        check.store(self, bounds=tuple(bounds.tolist()))
        self._power_sum()

    def _power_sum(self) -> PowerSum:
        return self._quadrature

    @cached_property
    def _quadrature(self) -> PowerSum:
        """Gauss rules on panels, halved until they resolve the density."""
        edges = np.linspace(*self.bounds, _FIRST_PANELS + 1)
        panels = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        total = sum(self._panel(*panel)[1].sum() for panel in panels)
        if total == 0:
            raise ArgumentError(
                f"density is zero at all orders tried in {self.bounds}; narrow bounds."
            )
        rules = []
        while panels:
            low, high = panels.pop()
            orders, weights = self._panel(low, high)
            if abs(weights.sum() - self._second_opinion(low, high)) <= _PANEL_ERROR * total:
                rules.append((orders, weights))
            elif high - low < _NARROWEST[0] * high + _NARROWEST[1] or len(rules) > _MOST_PANELS:
                if weights.sum() > _NEGLIGIBLE * total:
                    raise ArgumentError(
                        f"density is too rough to integrate near the order {low:.6g}; "
                        "use MultiTerm with a quadrature rule made for it."
                    )
            else:
                panels += [(low, (low + high) / 2), ((low + high) / 2, high)]
        orders, weights = np.concatenate(rules, axis=1)
        return PowerSum(orders[weights > 0], weights[weights > 0])

    def _second_opinion(self, low: float, high: float) -> float:
        """Integrate on pieces that crowd to both ends, where a jump hides from a Gauss rule."""
        cuts = low + (high - low) * _CROWDED
        return float(sum(self._panel(*cuts[k : k + 2])[1].sum() for k in range(8)))

    def _at(self, order: float) -> float:
        name = f"density({order:.6g})"
        return check.at_least(name, check.floats(name, self.density(order)), 0)

    def _panel(self, low: float, high: float) -> tuple[Array, Array]:
        nodes, weights = _GAUSS
        orders = np.clip(low + (high - low) * (nodes + 1) / 2, check.TINY, 1 - np.finfo(float).eps)
        values = [self._at(order) for order in orders.tolist()]
        return orders, np.array(values) * weights * (high - low) / 2


_GAUSS = np.polynomial.legendre.leggauss(16)


def as_kernel(name: str, alpha: object) -> float | MemoryKernel:
    """Check one order or kernel."""
    if isinstance(alpha, Mapping):
        raise ArgumentTypeError(
            f"{name} is a dict, {check.show(alpha)}; wrap it in MultiTerm for a sum of "
            "derivatives, or give a list for one order per species."
        )
    return alpha if isinstance(alpha, MemoryKernel) else check.order(name, alpha)


def power_sum(alpha: float | MemoryKernel) -> PowerSum:
    """Return the common form of a checked order or kernel."""
    if isinstance(alpha, MemoryKernel):
        return alpha._power_sum()  # noqa: SLF001
    return PowerSum(np.array([alpha]), np.ones(1))
