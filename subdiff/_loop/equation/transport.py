"""The spatial operator as a term of the equation."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation.term import Derivative, Term
from subdiff._types import Array, Matrix
from subdiff.errors import ArgumentError
from subdiff.space.discrete.discretization import Discretization
from subdiff.space.discrete.field_space import FieldSpace
from subdiff.space.operators.base import SpatialOperator, species_shape
from subdiff.space.operators.nonlinear import (
    AnyLinearization,
    Frozen,
    Linearization,
    NonlinearOperator,
)
from subdiff.space.operators.products import check_linear
from subdiff.space.operators.species import nonlinear_form


class Transport(Term):
    """The term of the operator.

    Attributes
    ----------
    latest : Discretization
        Its latest linearization.
    """

    pointwise = False

    def __init__(self, space: FieldSpace, operator: SpatialOperator) -> None:
        super().__init__(space)
        self.latest = Discretization(operator, space)

    @abstractmethod
    def value(self, u: Array, t: float) -> Array:
        """Return A(u, t) as a new field."""

    def is_still(self) -> bool:
        """Tell whether the operator is zero, at a single node."""
        return not self.nonlinear and self.latest.is_still


class LinearTransport(Transport):
    """A u."""

    name = "the operator"

    def __init__(self, space: FieldSpace, operator: SpatialOperator) -> None:
        super().__init__(space, operator)
        self._derivative = Derivative(transport=self.latest)
        self._last: tuple[Array, Array] | None = None  # the start of a step, and A times that

    def value(self, u: Array, t: float) -> Array:
        return self.latest.apply(u)

    def linearize(self, u: Array, t: float) -> Derivative:
        return self._derivative

    def linearize_each(self, fields: Array, times: Sequence[float]) -> list[Derivative]:
        return [self._derivative] * len(times)

    def add_known(self, rows: Array, u: Array, times: Sequence[float]) -> None:
        # Kept apart from A z, the rounding error of A u is the same in every iteration.
        if self._last is None or self._last[0] is not u:
            self._last = u, self.latest.apply(u)
        rows += self._last[1]

    def add_unknown(self, rows: Array, fields: Array, z: Array, times: Sequence[float]) -> None:
        self.latest.add_products(rows, z)

    def validate(self, u: Array, t: float) -> None:
        if not self.latest.has_matrix:
            check_linear(self.latest.operator, self.space.scattered, self.latest.free)


class NonlinearTransport(Transport):
    """A(u, t)."""

    name, nonlinear = "the flux or the production", True

    def __init__(
        self, space: FieldSpace, operator: SpatialOperator, form: NonlinearOperator
    ) -> None:
        super().__init__(space, operator)
        if space.comm.distributed:
            raise ArgumentError(f"a {type(operator).__name__} does not run under MPI; use a Grid.")
        self._operator, self._form = operator, form
        self.timed = form.depends_on_time()

    def value(self, u: Array, t: float) -> Array:
        return self._form.evaluate(u, t)

    def add_values(self, rows: Array, fields: Array, times: Sequence[float]) -> None:
        rows += self._form.evaluate_each(fields, times)

    def linearize(self, u: Array, t: float) -> Derivative:
        return self._derivative(self._form.linearize(u, t))

    def linearize_each(self, fields: Array, times: Sequence[float]) -> list[Derivative]:
        return list(map(self._derivative, self._form.linearize_each(fields, times)))

    def _derivative(self, found: Matrix | Linearization) -> Derivative:
        space = self.space
        if not isinstance(found, Linearization):
            self.latest = Discretization(Frozen(self._operator, found), space, lasting=False)
            return Derivative(transport=self.latest)
        again = found.transport is self.latest.operator  # as that of a linear flux is
        if not (again and self.latest.lasting):
            dissipative = not isinstance(found, AnyLinearization)
            self.latest = Discretization(found.transport, space, dissipative, lasting=again)
        if found.rates is None:
            return Derivative(transport=self.latest)
        rates = np.nan_to_num(found.rates, posinf=0.0, neginf=0.0)
        return Derivative(rates, *space.range(rates), self.latest)

    def validate(self, u: Array, t: float) -> None:
        name, lead = f"{type(self._operator).__name__}.evaluate()", species_shape(self._operator)
        check.field(name, self.value(u, t), self.space.grid.shape, lead)


def transport_term(space: FieldSpace, operator: SpatialOperator) -> Transport:
    """Return the term of an operator of any kind."""
    form = nonlinear_form(operator)
    if form is None or form.is_linear():
        return LinearTransport(space, operator)
    return NonlinearTransport(space, operator, form)
