"""Calling a user's flux or production at a set of points, and checking what it returns.

Here fields have the axes (species, batch, *points). The function is pointwise, so a batch is handed
to it as that many times the points along the first axis. The entries of a batch may belong to
several times, which then take turns, and each has a call of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from subdiff import _checks as check
from subdiff._callbacks import explain
from subdiff._probing import changes_with, may_read
from subdiff._types import Array, Coordinates, Shape, Values
from subdiff.errors import ArgumentError
from subdiff.space.data.interfaces import Interfaces

Law: TypeAlias = Callable[[Array, Sequence[Array], Coordinates, float], Values]
"""A function ``(u, grad, x, t)``."""
Times: TypeAlias = float | Sequence[float]

_UNDERSHOOT = 0.02  # of the largest value: so far below zero, u is taken for zero if it must be
_OF_CUSP = 1e-3  # of its width


class Cusp(NamedTuple):
    """A function is taken to be linear in one species between 0 and ``end``; see cusps.py."""

    species: int
    end: float

    @property
    def least_step(self) -> float:
        """That of a difference, which is clear of rounding and yet stays on the bridge."""
        return _OF_CUSP * abs(self.end)


class Call:
    """A function at the points x; ``component`` is the axis of a flux, and None for production."""

    def __init__(
        self, name: str, function: Law, x: Coordinates, species: int, component: int | None
    ) -> None:
        self.name, self.x, self._function, self._component = name, x, function, component
        self.shape = np.broadcast_shapes(*(c.shape for c in x))
        self._lead = (species,) if species else ()
        self.reads_x = may_read(function, 2)
        self.cusp: Cusp | None = None
        self._interfaces = self._both_sides = Interfaces((), (), x)

    def take_sides(self, interfaces: Interfaces) -> None:
        """Take the mean of both sides of these edges, unless the function ignores x."""
        self._both_sides = interfaces
        if self.reads_x:
            self._interfaces = interfaces

    def confirm(self, u: Array, grad: Sequence[Array], t: float) -> None:
        """Call a function that seems to ignore x on both sides of the edges, to be sure."""
        ways = self._interfaces, self._both_sides
        if not self.reads_x and changes_with(lambda way: way.mean(self.at, u, grad, t), ways):
            self.reads_x = True
            self._interfaces = self._both_sides

    def __call__(self, u: Array, grad: Sequence[Array], t: Times) -> Array:
        """Return the values, which may be read-only or an array that the function uses again."""
        values = self.as_is(u, grad, t)
        flat = values.ravel()
        if flat.dot(flat) < math.inf or not u.min() < 0:
            return values
        # Any scheme of high order dips below zero beside a front, where u ** 1.5 is undefined.
        least = -_UNDERSHOOT * np.abs(u).max(axis=tuple(range(1, u.ndim)), keepdims=True)
        return self.as_is(np.where((least <= u) & (u < 0), 0.0, u), grad, t)

    def as_is(self, u: Array, grad: Sequence[Array], t: Times) -> Array:
        """Return the values, even where they are not finite."""
        return self._interfaces.mean(self.at, u, grad, t)

    def at(self, u: Array, grad: Sequence[Array], t: Times, x: Coordinates) -> Array:
        """Return the values at any points, of the shape that the fields have."""
        times = t if isinstance(t, Sequence) else (t,)
        count, batch, first, *rest = u.shape
        if batch == 1:
            given, *slopes = (
                check.locked(a.reshape(*self._lead, first, *rest)) for a in (u, *grad)
            )
            return self._checked(given, slopes, x, times[0], (first, *rest)).reshape(u.shape)
        batch //= len(times)
        if batch > 1:
            x = tuple(np.concatenate([c] * batch) if len(c) > 1 else c for c in x)
        shape = (batch * first, *rest)
        by_time = (
            check.locked(
                a.reshape(count, batch, len(times), -1)
                .transpose(2, 0, 1, 3)
                .reshape(len(times), *self._lead, *shape)
            )
            for a in (u, *grad)
        )
        calls = zip(times, *by_time, strict=True)
        if len(times) == 1:
            time, given, *slopes = next(calls)
            return self._checked(given, slopes, x, time, shape).reshape(u.shape)
        found = np.empty((len(times), *self._lead, *shape))
        for k, (time, given, *slopes) in enumerate(calls):
            found[k] = self._checked(given, slopes, x, time, shape)
        return found.reshape(len(times), count, batch, -1).transpose(1, 2, 0, 3).reshape(u.shape)

    def in_a_row(self, rows: Sequence[Array], x: Sequence[Array], t: float) -> Array:
        """Return the values at scattered points, given u and each slope with a row for a species.

        Where the function is undefined for a negative u, it is taken at zero.
        """
        shape = (len(x[0]), *[1] * (len(x) - 1))
        u, *grad = (check.locked(a.reshape(self._lead + shape)) for a in rows)
        points = tuple(c.reshape(shape) for c in x)
        values = self._checked(u, grad, points, t, shape)
        flat = values.ravel()
        if not flat.dot(flat) < math.inf:
            values = self._checked(check.locked(np.maximum(u, 0.0)), grad, points, t, shape)
        return values.reshape(rows[0].shape)

    def of_rows(self, rows: Array, t: float) -> Array:
        """Return `at` our points, for the rows of u and of each slope in one array."""
        u, *grad = rows.reshape(1 + len(self.x), -1, *rows.shape[1:])
        return self.at(u, grad, t, self.x)

    def _checked(
        self, given: Array, slopes: list[Array], x: Coordinates, t: float, shape: Shape
    ) -> Array:
        if self.cusp is None:
            return self._as_given(given, slopes, x, t, shape)
        row = self.cusp.species if self._lead else slice(None)
        shares = given[row] / self.cusp.end
        inside = (shares > 0) & (shares < 1)
        if not inside.any():
            return self._as_given(given, slopes, x, t, shape)
        far, near = given.copy(), given.copy()
        far[row][inside] = self.cusp.end
        near[row][inside] = 0.0
        values = np.array(self._as_given(check.locked(far), slopes, x, t, shape))
        at_zero = self._as_given(check.locked(near), slopes, x, t, shape)
        return np.where(inside, at_zero + shares * (values - at_zero), values)

    def _as_given(
        self, given: Array, slopes: list[Array], x: Coordinates, t: float, shape: Shape
    ) -> Array:
        try:
            found: object = self._function(given, slopes, x, t)
        except (TypeError, ValueError) as error:
            explain(self.name, error, "third")
            if "broadcast" in str(error):
                raise ArgumentError(
                    f"{self.name} failed: {str(error).strip()}. It is called at points between the "
                    "nodes, so take what varies in space from x, not from an array."
                ) from error
            raise
        name = self.name
        if self._component is not None:
            found, name = self._entry(found, given), f"{name}[{self._component}]"
        return check.field(name, found, shape, self._lead)

    def _entry(self, flux: object, u: Array) -> object:
        dim = len(self.x)
        whole = isinstance(flux, np.ndarray) and flux.ndim == u.ndim + 1
        if (whole or isinstance(flux, list | tuple)) and len(flux) == dim:  # type: ignore[arg-type]
            return flux[self._component]  # type: ignore[index]
        got = f"{len(flux)} entries" if isinstance(flux, list | tuple) else check.show(flux)
        example = "[-k * d for d in grad]" + (", with the species inside" if self._lead else "")
        raise ArgumentError(
            f"flux must return a list with one entry for each of the {dim} axes, such as "
            f"{example}; got {got}."
        )
