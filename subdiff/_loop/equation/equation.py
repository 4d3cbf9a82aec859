"""The terms of the equation, evaluated and checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from subdiff import _checks as check
from subdiff import _data
from subdiff._probing import changes_with
from subdiff._types import Array, Coordinates, Mask
from subdiff.errors import ArgumentError
from subdiff.failures import StepError
from subdiff.nonlinearities.base import Nonlinearity
from subdiff.nonlinearities.differences import Function, by_differences
from subdiff.nonlinearities.standard import depends_on_position, is_differenced
from subdiff.nonlinearities.terms import evaluate
from subdiff.space.data.interfaces import Interfaces, inner_edges
from subdiff.space.discrete.discretization import Discretization
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.operators.base import SpatialOperator, species_shape
from subdiff.space.operators.nonlinear import Frozen, Linearization
from subdiff.space.operators.species import nonlinear_form

BLOW_UP = (
    "the solution overflows. If it is not meant to blow up, use shorter steps or AdaptiveMesh."
)
_BLOWN_UP = 1e50  # where u is beyond this, a term that is not finite has merely overflowed


class Jacobian(NamedTuple):
    """The derivative f′, which is None without an f, and its least and greatest entry.

    ``transport`` is the derivative of a nonlinear operator; a linear one is its own.
    """

    values: Array | None
    low: float
    high: float
    transport: Discretization | None = None


class Equation:
    """M D^α u = A(u) + b(t) + M (f(u) + g) at the free nodes, and u = data at the fixed ones.

    Attributes
    ----------
    nonlinear : NonlinearOperator or None
        A, unless it is a matrix.
    linear : bool
        Whether the whole equation is linear, with constant coefficients.
    algebraic : array of bool
        Which species have no time derivative.
    swings : bool
        Whether a whole species may well pass through zero, as a wave or a single number does.
    coupled : bool
        Whether species may drive each other through more than f, so that f′ bounds no growth.
    """

    def __init__(
        self,
        operator: SpatialOperator,
        nonlinearity: Nonlinearity | None,
        source: object,
        orders: Sequence[float] = (1.0,),
    ) -> None:
        self.operator, self.nonlinearity, self.source = operator, nonlinearity, source
        self.space = space = Discretization(operator)
        self._x, self._shape, self._lead = space.grid.x, space.grid.shape, species_shape(operator)
        self.timed_reaction = nonlinearity is not None and nonlinearity.depends_on_time()
        self._form = form = nonlinear_form(operator)
        self.nonlinear = None if form is None or form.is_linear() else form
        if self.nonlinear and space.comm.distributed:
            raise ArgumentError(f"a {type(operator).__name__} does not run under MPI; use a Grid.")
        self.timed_transport = self.nonlinear is not None and self.nonlinear.depends_on_time()
        self.linear, self.has_fluxes = nonlinearity is None and not self.nonlinear, form is not None
        self.orders: Array = np.resize(np.array(orders, float), space.count)
        self.algebraic: Mask = self.orders == 0
        self.waves = max(orders) > 1
        self.swings = space.is_ode or self.waves
        several = space.count > 1 and (form is operator or self.waves)
        self.coupled = bool(self.algebraic.any()) or several
        self._differenced = nonlinearity is not None and is_differenced(nonlinearity)
        self._known: tuple[Array, float, Array] | None = None  # f, for the very next call
        capacities = operator.capacity_field()
        self._shares = None
        if capacities is not None:
            self._shares = 1 / check.field("capacity_field()", capacities, self._shape, self._lead)
        # A term that jumps on the edges of cells may show that for some u and t only.
        axes = space.grid.axes if isinstance(space.grid, StructuredGrid) else ()
        across = (
            inner_edges(axes)
            if nonlinearity is not None and depends_on_position(nonlinearity)
            else []
        )
        self._interfaces = Interfaces(axes, across, self._x)
        self._source_interfaces = Interfaces(
            axes, inner_edges(axes) * _data.varies(source), self._x
        )
        own = getattr(type(nonlinearity), "value_each", Nonlinearity.value_each)
        self.in_batches = own is not Nonlinearity.value_each and capacities is None and not across
        self._steady_source = None if source is None or _data.varies(source) else self._g(0.0)

    def validate(self, u: Array, t: float) -> None:
        """Call the user's functions once, so that a wrong shape is found before any work."""
        self.reaction(u, t)
        self.derivative(u, t)
        if self._form is not None:
            self._form.check(u, t, self.algebraic.tolist())
        if self.nonlinear is not None:
            name = f"{type(self.operator).__name__}.evaluate()"
            check.field(name, self.nonlinear.evaluate(u, t), self._shape, self._lead)
        check.field("fixed_values", self.operator.fixed_values(t), self.space.fixed.shape)
        if (load := self.operator.load(t)) is not None:
            check.field("load", load, self._shape, self._lead)

    def confirm(self, u: Array, times: Sequence[float]) -> None:
        """Call the terms that seem to ignore t or x, and withdraw that belief if they do not."""
        grid, anywhere = self.space.grid, self.space.comm.max
        if self.nonlinearity is not None and not self.timed_reaction:
            self.timed_reaction = bool(anywhere(changes_with(partial(self.f, u), times)))
        if self.nonlinear is not None and not self.timed_transport:
            self.timed_transport = changes_with(partial(self.transport, u), times)
        axes = grid.axes if isinstance(grid, StructuredGrid) else ()
        if self.nonlinearity is not None and (across := inner_edges(axes)):
            interfaces = Interfaces(axes, across, self._x)
            if changes_with(lambda s: s.mean(self._f, u, times[0]), [self._interfaces, interfaces]):
                self._interfaces = interfaces
                self.in_batches = False

    def f(self, u: Array, t: float) -> Array | float:
        """Return the nonlinearity's value."""
        if self.nonlinearity is None:
            return 0.0
        if (known := self._known) is not None:
            self._known = None
            if known[0] is u and known[1] == t:
                return known[2]
        f = self._interfaces.mean(self._f, u, t)
        return f if self._shares is None else f * self._shares

    def f_each(self, fields: Array, times: Sequence[float]) -> Array:
        """Return `f` for a stack of fields, each at its time, if it comes ``in_batches``."""
        return cast(Nonlinearity, self.nonlinearity).value_each(
            check.locked(fields), self._x, times
        )

    def jacobians(self, fields: Array, times: Sequence[float]) -> list[Jacobian] | None:
        """Return `jacobian` for a stack of fields, if the nonlinearity gives them all at once."""
        if not self.in_batches:
            return None
        stack = cast(Nonlinearity, self.nonlinearity).derivative_each(fields, self._x, times)
        low, high = self.space.range(stack)
        return [Jacobian(values, low, high) for values in stack] if high - low < math.inf else None

    def _f(self, u: Array, t: float, x: Coordinates) -> Array:
        name, f = "the nonlinearity's value", cast(Nonlinearity, self.nonlinearity).value
        return evaluate(name, f, u, x, t, self._shape, self._lead, self.space.species)

    def source_at(self, t: float, x: Coordinates) -> Array:
        """Return the source as it is given, with no regard for edges or a capacity."""
        value = _data.evaluate(self.source, x, t, name="source", species=self.space.species)
        return check.field("source", value, self._shape, self._lead)

    def _g(self, t: float) -> Array:
        g = self._source_interfaces.mean(self.source_at, t)
        return g if self._shares is None else g * self._shares

    def g(self, t: float) -> Array:
        """Return the source, if there is one."""
        return self._g(t) if self._steady_source is None else self._steady_source

    def derivative(self, u: Array, t: float) -> Array | None:
        """Return f′ as the nonlinearity gives it."""
        if self.nonlinearity is None:
            return None
        if self._differenced:
            value = np.array(self.f(u, t))
            df = by_differences(cast(Function, partial(self.f, t=t)), u, value, bool(self._lead))
            self._known = u, t, value
            return df
        df = self._interfaces.mean(self._derivative, u, t)
        if self._shares is None:
            return df
        return df * (self._shares[:, None] if self._lead else self._shares)

    def _derivative(self, u: Array, t: float, x: Coordinates) -> Array:
        name = "the nonlinearity's derivative (Jacobian)"
        df = cast(Nonlinearity, self.nonlinearity).derivative
        return evaluate(name, df, u, x, t, self._shape, self._lead * 2, self.space.species)

    def reaction(self, u: Array, t: float) -> Array | float:
        """Return f + g."""
        if self.source is None:
            return self.f(u, t)
        return self.f(u, t) + self.g(t)

    def transport(self, u: Array, t: float) -> Array:
        """Return A(u, t) as a new field."""
        return self.space.apply(u) if self.nonlinear is None else self.nonlinear.evaluate(u, t)

    def linearized(self, u: Array, t: float, reaction: Jacobian | None = None) -> Jacobian:
        """Return the derivative of f, which may be given, and that of a nonlinear operator."""
        jacobian = reaction or self.jacobian(u, t)
        if self.nonlinear is None:
            return jacobian
        found, space = self.nonlinear.linearize(u, t), self.space
        if not isinstance(found, Linearization):
            return Jacobian(*jacobian[:3], space.like(Frozen(self.operator, found), False))
        transport = space.like(found.transport, True)
        if found.rates is None:
            return Jacobian(*jacobian[:3], transport)
        values = found.rates if jacobian.values is None else found.rates + jacobian.values
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        return Jacobian(values, *space.range(values), transport)

    def residual(self, u: Array, t: float, rate: Array, diffusion: Array) -> Array:
        """Return what is left of the equation, with ``rate`` for D^α u, ``diffusion`` for A u.

        The array ``rate`` is used up.
        """
        space = self.space
        left = np.subtract(self.reaction(u, t), rate, out=rate)
        if space.mass is not None:
            left = space.weigh(left).real
        left += diffusion
        load = self.operator.load(t)
        if load is not None:
            left += load
        left.put(space.fixed, 0.0)
        if not space.comm.norm(left) < math.inf:
            raise self.fault(u, t)
        return left

    def jacobian(self, u: Array, t: float) -> Jacobian:
        """Return f′, which is finite."""
        values, space = self.derivative(u, t), self.space
        if values is None:
            return Jacobian(None, 0.0, 0.0)
        low, high = space.range(values)
        if not high - low < math.inf:
            # Such as that of √u where u = 0 is prescribed: there it is never used.
            free = np.ones(u.shape, bool)
            free.put(space.fixed, False)
            values = np.where(free & free[:, None] if self._lead else free, values, 0.0)
            low, high = space.range(values)
            if not high - low < math.inf:
                raise self._not_finite("the nonlinearity's derivative", u, t)
        return Jacobian(values, low, high)

    def undefined(self, u: Array, t: float) -> Mask | None:
        """Return the nodes at which f is not finite, or None if there are none."""
        if self.nonlinearity is None:
            return None
        value = np.asarray(self.f(u, t))
        if self.space.comm.norm(value) < math.inf:
            return None
        outside = self._not_finite_where_used(value)
        if not self.space.anywhere(outside):
            return None
        return np.broadcast_to(outside.any(axis=0), u.shape) if self._lead else outside

    def _not_finite_where_used(self, values: Array | float | None) -> Mask:
        bad = np.asarray(values is not None and ~np.isfinite(values))
        if bad.shape == self.space.shape and self.space.mass is None:
            bad.put(self.space.fixed, False)
        return bad

    def fault(self, u: Array, t: float) -> StepError:
        """Find out which term is not finite."""
        suspects = (
            ("the Dirichlet data", np.asarray(self.operator.fixed_values(t))),
            ("the Neumann or Robin data", self.operator.load(t)),
            ("the source", None if self.source is None else self._g(t)),
            ("the nonlinearity's value", self.f(u, t)),
            ("the flux or the production", self.transport(u, t) if self.nonlinear else None),
        )
        for name, values in suspects:
            if self.space.anywhere(self._not_finite_where_used(values)):
                return self._not_finite(name, u, t)
        return StepError(BLOW_UP)

    def _not_finite(self, name: str, u: Array, t: float) -> StepError:
        low, high = self.space.range(u)
        if max(-low, high) > _BLOWN_UP:
            return StepError(BLOW_UP)
        return StepError(
            f"got NaN or infinity from {name} at t={t:.6g}, with u in [{low:.6g}, {high:.6g}]. "
            "Define it there, or use shorter steps if u should not be there."
        )
