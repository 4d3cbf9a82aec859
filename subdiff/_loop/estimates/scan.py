"""Looking for features of the data that lie between the points of a step.

A step sees its data at a handful of times, and a pulse between them would leave no trace. So the
data are also sampled on a fixed comb of times. Where a sample departs from the polynomial through
what the step has seen, the defect is measured there too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise, repeat
from operator import is_
from typing import TypeVar

import numpy as np

from subdiff import _data
from subdiff._loop.equation.equation import Equation
from subdiff._loop.equation.step import Step
from subdiff._types import Array
from subdiff.errors import warn_accuracy
from subdiff.meshes.base import COMB
from subdiff.space.grids.polynomials import lagrange_basis
from subdiff.space.operators.base import SpatialOperator, is_constant

T = TypeVar("T")

# Around a pulse, in spacings of the comb, data are sampled so; they are quiet if they change by
# less than this share of it, which nothing smooth on the scale of the comb does.
_AROUND, _QUIET = np.array([-1, -0.5, 0, 0.5, 1]), 0.01
_UNLIKE = 0.25  # of u: a step that changes it by more is searched at both its ends
_ROUNDING = 1e-13  # of a weighted sum, as the interpolation magnifies it


class Scan:
    """Finds the points of a step at which its data are least like what it has seen.

    Departures below ``rtol`` times the size of the data are passed over.
    """

    def __init__(self, equation: Equation, t_end: float, rtol: float) -> None:
        self._equation, self._space = equation, equation.space
        self._spacing, self._rtol = t_end / COMB, max(rtol, _ROUNDING)
        self._timed_source = _data.varies(equation.source)
        self._warned = False
        self._constants: dict[str, tuple[object, Array]] = {}

    def suspects(self, step: Step, seen: tuple[float, ...]) -> tuple[float, ...]:
        """Return points of the step, from 0 to 1, given those at which it has looked."""
        attempt = step.attempt
        t, own = attempt.t, attempt.times(seen)
        if max(b - a for a, b in pairwise([t, *sorted(own), attempt.t_next])) <= self._spacing:
            return ()
        first, last = (math.ceil(end / self._spacing - 0.5) for end in (t, attempt.t_last))
        times = (np.arange(first, last) + 0.5) * self._spacing  # clear of round breakpoints
        times = times[times > t]
        if self._constant([*own[:1], *times.tolist()]):
            return ()
        samples = np.stack(
            [self._samples(u, [*own, *times.tolist()]) for u in self._fields(step)], 1
        )
        samples = self._space.comm.sum(samples.reshape(len(samples), -1))
        known, samples = samples[: len(seen)], samples[len(seen) :]
        if (samples == known[0]).all():
            return ()
        points = attempt.points(times)
        departures = np.abs(samples - lagrange_basis(np.array(seen), points) @ known)
        worst = departures.argmax(axis=0)  # or the first NaN
        plain = departures.max(axis=0) <= self._rtol * np.abs(known).max(axis=0)
        return tuple(points[np.unique(worst[~plain])].tolist())

    def warn_of_spikes(self, step: Step, points: tuple[float, ...]) -> None:
        """Warn if the data have a pulse at one of these points that the comb has hit by luck."""
        attempt = step.attempt
        for t in () if self._warned else attempt.times(points):
            around = np.clip(t + self._spacing * _AROUND, attempt.t, attempt.t_last)
            samples = self._space.comm.sum(
                self._samples(step.u_next, around.tolist()).reshape(5, -1)
            )
            changes = np.abs(np.diff(samples, axis=0))
            if (
                np.maximum(changes[0], changes[3]) < _QUIET * np.minimum(changes[1], changes[2])
            ).any():
                self._warned = True
                warn_accuracy(
                    f"the data have a pulse at t={t:.6g} from the start that is shorter than "
                    f"{self._spacing:.3g}, a thousandth of the run. It was found by luck, and "
                    "others like it may have been missed. Give all their times as breakpoints."
                )
                return

    def _fields(self, step: Step) -> list[Array]:
        """Return the u at which terms are sampled; a pulse may act on large or small ones only."""
        u, norms = step.attempt.u, self._space.max_norms
        timed = self._equation.timed_reaction or self._equation.timed_transport
        both = timed and (norms(step.u_next - u) > _UNLIKE * norms(u)).any()
        return [u, step.u_next] if both else [u]

    def _constant(self, times: list[float]) -> bool:
        """Tell, at little cost, whether all data are the very same at all these times."""
        return not self._equation.timed_reaction and self._constant_but_f(times)

    def _constant_but_f(self, times: list[float]) -> bool:
        operator = self._space.operator
        if self._timed_source or self._equation.timed_transport or self._space.comm.distributed:
            return False
        for name in ("load", "fixed_values"):
            data = getattr(operator, name)
            if getattr(data, "__func__", None) is getattr(SpatialOperator, name):
                continue  # the operator has none
            values = map(data, times)
            first = next(values, None)
            if not is_constant(first) or not all(map(is_, values, repeat(first))):
                return False
        return True

    def _samples(self, u: Array, times: list[float]) -> Array:
        if not (
            self._space.is_ode and self._equation.in_batches and self._constant_but_f(times[:2])
        ):
            return np.array([self._sample(u, t) for t in times])
        return self._equation.f_each(np.broadcast_to(u, (len(times), *u.shape)), times)

    def _sample(self, u: Array, t: float) -> list[Array]:
        """Return weighted sums of f + g, of the load and of the Dirichlet data."""
        operator = self._space.operator
        sums = [
            self._once("load", operator.load(t), self._sums),
            self._once("fixed", operator.fixed_values(t), self._boundary_sums),
        ]
        if self._timed_source:
            sums.append(self._sums(self._equation.source_at(t, self._space.grid.x)))
        if self._equation.timed_reaction:
            sums.append(self._sums(self._equation.f(u, t)))
        if self._equation.timed_transport:
            sums.append(self._sums(self._equation.transport(u, t)))
        return sums

    def _once(self, term: str, data: T, sums: Callable[[T], Array]) -> Array:
        """Return the sums of data, which are not taken again for as long as they are constant."""
        kept = self._constants.get(term)
        if kept is not None and kept[0] is data:
            return kept[1]
        found = sums(data)
        if is_constant(data):
            self._constants[term] = data, found
        return found

    def _boundary_sums(self, values: Array | float) -> Array:
        field = np.zeros(self._space.shape)
        field.put(self._space.fixed, values)
        return self._weighted(field)

    def _sums(self, values: Array | float | None) -> Array:
        """Return the weighted sums without the fixed nodes, at which data may be singular."""
        field = np.empty(self._space.shape)
        field[...] = 0.0 if values is None else values
        field.put(self._space.fixed, 0.0)
        return self._weighted(field)

    def _weighted(self, field: Array) -> Array:
        return np.asarray(field.reshape(-1, len(self._weights)).dot(self._weights))

    @cached_property
    def _weights(self) -> Array:
        """Equal weights see a pulse of one sign; scattered ones, one at few nodes or of mean 0."""
        scattered = self._space.scattered.reshape(-1, math.prod(self._space.grid.shape))[0]
        return np.array([np.ones(len(scattered)), scattered + np.sign(scattered)]).T
