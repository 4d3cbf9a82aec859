"""A problem that can be put on any grid, and the functions of x that it is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import cast

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _data
from subdiff._loop.equation import Equation
from subdiff._loop.trajectory import kept_velocity
from subdiff._probing import may_read
from subdiff._search.moments import telling
from subdiff._types import Array, Coordinates, SpaceData, Values
from subdiff.errors import ArgumentError, held_warnings
from subdiff.meshes.base import looks
from subdiff.nonlinearities.standard import depends_on_position
from subdiff.nonlinearities.terms import evaluate
from subdiff.observers.event import Event, value_of
from subdiff.observers.series import ErrorNorm, Integral
from subdiff.space.base import SpatialOperator, species_shape
from subdiff.space.domain import Domain
from subdiff.space.grids import Grid, RadialGrid, StructuredGrid, regridded
from subdiff.space.jumps import Profile, all_planes
from subdiff.space.species import nonlinear_form
from subdiff.stepper import Stepper

_ODD_SHARE = 0.37  # of a species' size: a value at which no usual reaction vanishes


def _shape(x: Coordinates) -> tuple[int, ...]:
    return np.broadcast_shapes(*(c.shape for c in x))


class Problem:
    """A stepper and its initial data; ``tuned`` suits a stepper to the size of its grid."""

    def __init__(
        self, stepper: Stepper, tuned: Callable[[Stepper], Stepper], u0: object, du0: object
    ) -> None:
        self.stepper, self._tuned, self._u0 = stepper, tuned, _data.keep("u0", u0, "x")
        needed = du0 is not None and max(stepper.caputo.species_orders()) > 1
        self._du0 = kept_velocity(du0, stepper.caputo.species_orders()) if needed else None
        operator, grid = stepper.operator, stepper.operator.grid
        if not isinstance(grid, StructuredGrid) or grid.communicator.distributed:
            raise ArgumentError(
                f"space_rtol cannot refine this {type(operator).__name__}, which is not on a Grid "
                "or a RadialGrid of one process; leave space_rtol out, and compare two meshes."
            )
        self.grid, self._species = grid, operator.species
        self._first = self._look_at(operator)  # faults that are not the search's come as they are
        other = [np.linspace(a.low, a.high, 3 if a.size in (3, 4) else 2) for a in grid.axes]
        try:
            with held_warnings():
                self._look_at(operator.on_grid(regridded(grid, other, 3)))
        except (ValueError, IndexError) as error:
            if "space_rtol" in str(error):
                raise
            raise ArgumentError(
                "space_rtol cannot refine data that are given as arrays, or that use arrays of the "
                f"grid's shape; give them as numbers or functions of x. On another grid: {error}"
            ) from error

    def _look_at(self, operator: SpatialOperator) -> Array:
        """Evaluate all data once, and return the initial field."""
        stepper, grid = self.stepper, operator.grid
        u, t = check.locked(self.initial(grid.x).copy()), float(stepper.mesh.times[1]) / 2
        with np.errstate(all="ignore"), held_warnings():
            if self._du0 is not None:
                self._velocity(grid.x)
            parts = stepper.nonlinearity, stepper.source, stepper.caputo.species_orders()
            Equation(operator, *parts).validate(u, t)
            for observer in stepper.observers:
                if isinstance(observer, Integral) and observer.region is not None:
                    _data.sample("region", observer.region, grid.x, grid.shape)
                if isinstance(observer, ErrorNorm):
                    self._timed("exact", observer.exact, t, grid.x)
                if isinstance(observer, Event) and grid is not self.grid:
                    _try_event(observer, u, grid)
        return u

    def initial(self, x: Coordinates) -> Array:
        """Return the initial data at these points."""
        return _data.sample("u0", self._u0, x, _shape(x), self._species)

    def _velocity(self, x: Coordinates) -> Array:
        return _data.sample("du0", self._du0, x, _shape(x), self._species)

    def _timed(self, name: str, data: object, t: float, x: Coordinates) -> Array:
        values = _data.evaluate(data, x, t, name=name, species=self._species)
        return check.field(name, values, _shape(x), species_shape(self.stepper.operator))

    def _source(self, t: float, x: Coordinates) -> Array:
        return self._timed("source", self.stepper.source, t, x)

    def _reaction(self, f: Callable[..., Values], share: float, t: float, x: Coordinates) -> Array:
        lead = species_shape(self.stepper.operator)
        sizes = np.abs(self._first).reshape(*lead, -1).max(axis=-1).reshape(*lead, *[1] * len(x))
        u = np.broadcast_to(share * np.where(sizes > 0, sizes, 1.0), lead + _shape(x))
        return evaluate("f", f, check.locked(u.copy()), x, t, _shape(x), lead, self._species)

    def _by_species(self, data: Profile) -> Iterator[Profile]:
        if not self._species:
            yield _forgiving(data)
        for i in range(len(self._species)):
            yield _forgiving(lambda x, i=i: data(x)[i])  # type: ignore[misc]

    @cached_property
    def _steady_source(self) -> bool:
        source = self.stepper.source
        parts = source if isinstance(source, tuple) else (source,)
        return not any(callable(part) and may_read(part, 1) for part in parts)

    def profiles(self) -> Iterator[Profile]:
        """Yield the data and the coefficients, at several times if they change."""
        stepper, f = self.stepper, self.stepper.nonlinearity
        times = looks(levels := stepper.mesh.times)
        if _data.varies(self._u0):
            yield from self._by_species(self.initial)
        if _data.varies(self._du0):
            yield from self._by_species(self._velocity)
        if _data.varies(stepper.source):
            for t in times[:1] if self._steady_source else telling(self._source, self.grid, levels):
                yield from self._by_species(partial(self._source, t))
        if f is not None and depends_on_position(f):
            for share in (_ODD_SHARE, 1 / _ODD_SHARE):  # a term may set in beyond a threshold
                term = partial(self._reaction, f.value, share)
                for t in telling(term, self.grid, levels) if f.depends_on_time() else times[:1]:
                    yield from self._by_species(partial(term, t))
        form = nonlinear_form(operator := stepper.operator)
        if form is not None and form.depends_on_time():
            times = telling(self._operator_data, self.grid, levels)
        for function in operator.data_functions(times):
            yield _forgiving(partial(_sampled, function))

    def _operator_data(self, t: float, x: Coordinates) -> Array:
        return np.array([_sampled(f, x) for f in self.stepper.operator.data_functions([t])])

    def regions(self) -> Iterator[Profile]:
        """Yield the regions over which observers integrate."""
        for observer in self.stepper.observers:
            if isinstance(observer, Integral) and callable(observer.region):
                yield _forgiving(partial(_sampled, observer.region))

    @cached_property
    def linear(self) -> bool:
        """Whether the equation is linear, with constant coefficients."""
        return Equation(self.stepper.operator, self.stepper.nonlinearity, None).linear

    @cached_property
    def nonlinear_transport(self) -> bool:
        """Whether the operator is no constant matrix."""
        return Equation(self.stepper.operator, None, None).nonlinear is not None

    @cached_property
    def immobile(self) -> bool:
        """Whether a species does not move, and so keeps the jumps that it is given."""
        equation = Equation(self.stepper.operator, None, None)
        space, t = equation.space, float(self.stepper.mesh.times[-1]) * _ODD_SHARE
        sizes = space.by_species(space.peaks(self._first))
        with suppress(Exception), np.errstate(all="ignore"):
            trial = check.locked(
                self._first + np.where(sizes, sizes, 1) * (2 + space.scattered) / 100
            )
            return not space.peaks(equation.transport(trial, t)).all()
        return False

    def _curved(self, data: Profile) -> bool:
        axes = self.grid.axes
        return len(axes) > 1 and any(
            curved for profile in self._by_species(data) for _, curved in all_planes(profile, axes)
        )

    @cached_property
    def _to_project(self) -> tuple[bool, bool]:
        """Whether the initial data and a steady source have jumps that no edge can follow."""
        steady = _data.varies(self.stepper.source) and self._steady_source
        return (
            _data.varies(self._u0) and self._curved(self.initial),
            steady and self._curved(partial(self._source, 0.0)),
        )

    def on(self, grid: Grid | RadialGrid) -> tuple[Stepper, SpaceData, SpaceData | None]:
        """Return the stepper and the initial data on another grid."""

        def projected(data: Profile) -> Array:
            fields = [grid.project(profile) for profile in self._by_species(data)]
            return np.array(fields) if self._species else fields[0]

        stepper, (first, source) = self.stepper, self._to_project
        stepper = attrs.evolve(
            stepper,
            operator=stepper.operator.on_grid(grid),
            source=projected(partial(self._source, 0.0)) if source else stepper.source,
        )
        u0 = projected(self.initial) if first else self._u0
        return self._tuned(stepper), cast(SpaceData, u0), cast("SpaceData | None", self._du0)


def _try_event(event: Event, u: Array, grid: Domain) -> None:
    try:
        value_of(event, u, grid, 0.0)
    except (ValueError, IndexError) as error:
        raise ArgumentError(
            f"with space_rtol, the function of {event.name!r} gets fields on other grids, where it "
            "fails. Have it take the grid, as lambda u, grid: grid.integrate(u) - 0.5 does."
        ) from error


def _sampled(function: Callable[[Coordinates], object], x: Coordinates) -> Array:
    return check.field("data", _data.evaluate(function, x), _shape(x))


def _forgiving(data: Profile) -> Profile:
    """Read zero where data are undefined: no run has asked for these values."""

    def profile(x: Coordinates) -> Array:
        with suppress(Exception), np.errstate(all="ignore"):
            values = data(x)
            return values if np.isfinite(values).all() else np.nan_to_num(values, True, 0, 0, 0)
        return np.zeros(_shape(x))

    return profile
