"""The abstract reaction term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

from subdiff._callbacks import may_read
from subdiff._types import Array, Coordinates, Values
from subdiff.nonlinearities.differences import by_differences
from subdiff.nonlinearities.terms import evaluate


class Nonlinearity(ABC):
    """A pointwise reaction term f(u, x, t). Subclasses give `value`, and may give `derivative`.

    Both get the whole field ``u``, which is read-only, the coordinates ``x`` of the grid, and the
    time ``t``.

    Examples
    --------
    >>> class Cubic(sd.Nonlinearity):
    ...     def value(self, u, x, t):
    ...         return u - u**3
    """

    @abstractmethod
    def value(self, u: Array, x: Coordinates, t: float) -> Values:
        """Return f: an array like ``u`` or a number; for several species, one entry for each."""

    def derivative(self, u: Array, x: Coordinates, t: float) -> Values:
        """Return ∂f/∂u; for several species, the Jacobian, with ∂f_i/∂u_j at ``[i][j]``.

        The entries of a nested list may be a mix of numbers and fields. The default takes
        differences of `value`, at one call for each species, and is good to about seven digits.
        """
        lead = u.shape[: u.ndim - x[0].ndim]
        name, shape = "the nonlinearity's value", u.shape[len(lead) :]
        f = partial(evaluate, name, self.value, x=x, t=t, shape=shape, lead=lead)
        return by_differences(f, u, f(u).copy(), bool(lead))

    def depends_on_time(self) -> bool:
        """Tell whether f may depend on t, so that a run must search it for pulses.

        By default it does unless the code of `value` never mentions its third parameter.
        """
        return may_read(self.value, 2)
