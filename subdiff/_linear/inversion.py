"""Summing the contour integrals of all windows, until their errors are within the tolerance.

Every other node of a rule makes a rule of its own, with half as many digits. The two must agree.
If they do not, the nodes are doubled; and if that is not the remedy, the contour is narrowed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import attrs
import numpy as np

from subdiff._checks import TINY
from subdiff._linear.contour import Contour, Window, windows
from subdiff._linear.inputs import Input
from subdiff._linear.poles import Poles, defeated
from subdiff._linear.readings import Reading
from subdiff._linear.signals import Convolution
from subdiff._linear.transfer import Transfer
from subdiff._types import Array, Complex, Indices
from subdiff.errors import warn_accuracy

_DEFAULT_ATOL = 1e-3  # times rtol and the largest magnitude so far, as in a run with steps
_ATTAINABLE = 1e-13  # of that magnitude: terms of its size cancel no further
_LOOSEST, _TIGHTEST = 1e-4, 1e-11  # the errors that the coarser rule is made for
_CUT = 1e-5  # of that error: where the integrand is cut off, which more nodes do not make up for
# The finer rule errs by about the square of the coarser's relative error. It is trusted to be
# within the first number times that square, and to gain the second factor at the most.
_CAUTION, _GAIN = 100.0, 100.0
_GAIN_IF_REAL = 1000.0  # the same where all poles are real, so that none is near the contour
_MOST_DOUBLINGS = 2  # of the nodes on one contour
_WEIGHTS = 2**16  # nodes times rows of a record that are convolved at once, within the cache
_ROUNDINGS = 1e3  # times the error of a solve: what is left of terms no larger than the solution

Storage = Callable[[Complex, Input, Complex], Complex]


@attrs.frozen(eq=False)
class Tolerance:
    """The error allowed; ``atol`` has one entry for each species, or one for all."""

    rtol: float
    atol: Array | None

    def allowed(self, values: Array, sizes: Array, unit: Array | float) -> Array:
        """Return it for values of these magnitudes, which have been as large as ``sizes``."""
        floor = _DEFAULT_ATOL * self.rtol * sizes if self.atol is None else self.atol * unit
        return np.asarray(floor + self.rtol * values + TINY)


@attrs.define(eq=False)
class _Sums:
    """What some nodes of a contour add to a reading, at those of its times that they reach.

    Attributes
    ----------
    rows : array of int
        Which times these are.
    values : array
        The sum of the terms.
    alternating : array
        Their sum with alternating signs, which is the difference from the rule of every other node.
    magnitudes, last : array
        For each species, a bound on the sum of their moduli, and on the last of them.
    """

    rows: Indices
    values: Array
    alternating: Array
    magnitudes: Array
    last: Array


class _Integral:
    """The contour integral for the lags in one window.

    Attributes
    ----------
    sums : list of _Sums
        For each reading.
    sizes : array
        By time and species, about how large those lags have made the field.
    """

    def __init__(self, problem: Inversion, window: Window) -> None:
        self._problem, self.window = problem, window
        both = [(each, Convolution(each.signal, problem.times, window)) for each in problem.inputs]
        self.parts = [(each, weights) for each, weights in both if weights.reaches.any()]
        self.sums: list[_Sums] = []
        self.sizes = np.zeros((len(problem.times), problem.transfer.space.count))

    def begin(self, contour: Contour, error: float) -> None:
        """Integrate afresh, with a coarser rule that is made for this relative error."""
        self.contour, self.error, self.doublings = contour, error, 0
        self._step = contour.spacing(error) / 2
        self._count = math.ceil(contour.end(self.window.shortest, _CUT * error) / self._step) + 1
        self.sums = self._summed(np.arange(self._count, dtype=float) * self._step)

    def double(self) -> None:
        """Add a node between every two."""
        self._step /= 2
        added = self._summed(np.arange(1, 2 * self._count - 1, 2, dtype=float) * self._step)
        for old, new in zip(self.sums, added, strict=True):
            old.alternating = old.values / 2 - new.values
            old.values = old.values / 2 + new.values
        self._count = 2 * self._count - 1
        self.doublings += 1

    def _summed(self, u: Array) -> list[_Sums]:
        problem, transfer = self._problem, self._problem.transfer
        points = self.contour.points(u)
        factors = self._step / math.pi * self.contour.tangents(u) / points
        factors[u == 0] /= 2
        signs = np.resize([1.0, -1.0], len(u))
        reached = np.logical_or.reduce([weights.reaches for _, weights in self.parts])
        sums = [_empty(np.flatnonzero(reached[places])) for places in problem.places]
        inputs = [each for each, _ in self.parts]
        rows = max(len(problem.times), *(len(each.signal.knots) for each in inputs))
        batch = max(min(transfer.at_once // len(inputs), _WEIGHTS // rows), 1)
        if u[0] == 0:
            self.sizes[:] = 0.0
        for start in range(0, len(u), batch):
            nodes = slice(start, start + batch)
            s = points[nodes]
            for (each, convolve), fields in zip(
                self.parts, transfer.responses(s, inputs), strict=True
            ):
                if u[start] == 0:  # the vertex tells the size of the response
                    weights = convolve(np.append(s, -1 / self.window.longest))
                    self.sizes += np.outer(np.abs(weights[-1]), _magnitudes(fields[0], transfer))
                else:
                    weights = convolve(s)
                weights = weights[: len(s)]
                storage = cache(partial(problem.storage, s, each, fields))
                for reading, places, total in zip(
                    problem.readings, problem.places, sums, strict=True
                ):
                    if total.rows.size:
                        values = reading.of_transforms(fields, storage)
                        own = weights.take(places[total.rows], axis=1)
                        own *= factors[nodes, None]
                        _add(total, own, values, signs[nodes], start + batch >= len(u))
        return sums


def _empty(rows: Indices) -> _Sums:
    nothing = np.zeros((len(rows), 1, 1))
    return _Sums(rows, nothing, nothing, nothing[:, 0], nothing[:, 0])


def _magnitudes(field: Complex, transfer: Transfer) -> Array:
    return transfer.space.max_norms(field.real)


def _largest(values: Array) -> Array:
    """Return the largest magnitude of each row and species."""
    return np.asarray(np.maximum(values.max(axis=2), -values.min(axis=2)))


def _add(total: _Sums, weights: Complex, values: Array, signs: Array, is_last: bool) -> None:
    """Add Im Σ weights H, given the imaginary and then the real parts of H."""
    parts = np.concatenate([weights.real, weights.imag]).T
    flat, shape = values.reshape(len(values), -1), (len(parts), *values.shape[1:])
    total.values = total.values + (parts @ flat).reshape(shape)
    signs = np.concatenate([signs, signs])
    fewer = len(parts) < flat.shape[1]
    alternating = (parts * signs) @ flat if fewer else parts @ (signs[:, None] * flat)
    total.alternating = total.alternating + alternating.reshape(shape)
    largest = _largest(values)
    total.magnitudes = total.magnitudes + np.abs(parts) @ largest
    if is_last:
        modulus = np.hypot(largest[len(weights) - 1], largest[-1])
        total.last = total.last + np.outer(np.abs(weights[-1]), modulus)


class Inversion:
    """Finds some readings of the response to some inputs.

    Attributes
    ----------
    times : array
        Those of all readings, in increasing order.
    places : list of array
        For each reading, where its times are among these.
    """

    def __init__(
        self,
        transfer: Transfer,
        storage: Storage,
        inputs: Sequence[Input],
        readings: Sequence[Reading],
    ) -> None:
        self.transfer, self.storage = transfer, storage
        self.inputs, self.readings = inputs, readings
        self.times: Array = np.unique(np.concatenate([each.times for each in readings]))
        self.places = [self.times.searchsorted(each.times) for each in readings]

    def run(self, known: list[Array], tolerance: Tolerance, initial: Array) -> list[Array]:
        """Add the integrals to the known part of each reading.

        ``initial`` is the largest magnitude of each species at t = 0.
        """
        ages = [each.signal.ages(self.times) for each in self.inputs]
        ages = [(latest, first) for latest, first in ages if latest.size]
        if not ages:
            return known
        longest = max(float(first.max()) for _, first in ages)
        shortest = min(float(latest.min()) for latest, _ in ages)
        integrals = [_Integral(self, window) for window in windows(shortest, longest)]
        integrals = [each for each in integrals if each.parts]
        poles = Poles(self.transfer, longest)
        error = min(max(tolerance.rtol, _TIGHTEST), _LOOSEST)
        for each in integrals:
            each.begin(poles.contour(each.window, error), error)
        while True:
            verdict = _Verdict(self, integrals, known, tolerance, initial)
            if not verdict.faults:
                if tolerance.atol is not None:  # the default follows what can be had
                    verdict.warn_of_rounding()
                return verdict.values
            for each, needs_nodes in verdict.faults.items():
                if needs_nodes and each.doublings < _MOST_DOUBLINGS:
                    each.double()
                elif (narrowing := 2 * each.contour.narrowing) <= poles.narrowest:
                    tighter = max(each.error / 100, _TIGHTEST)
                    each.begin(attrs.evolve(each.contour, narrowing=narrowing), tighter)
                else:
                    raise defeated(
                        f"no two rules agree for times near {each.window.longest:.3g}, as happens "
                        "with a flow that hardly spreads, or a growth that the data do not start"
                    )


class _Verdict:
    """The sums of all windows, and which windows are to blame if they miss the tolerance.

    Attributes
    ----------
    faults : dict
        For each of these, whether more nodes on the same contour would do.
    """

    def __init__(
        self,
        problem: Inversion,
        integrals: Sequence[_Integral],
        known: Sequence[Array],
        tolerance: Tolerance,
        initial: Array,
    ) -> None:
        self.values, self.faults = [part.copy() for part in known], dict[_Integral, bool]()
        self._unattained = 0.0
        of_field = np.maximum(initial, np.maximum.accumulate(sum(e.sizes for e in integrals)))
        self._noise, self._share = problem.transfer.noise, 1 / len(integrals)
        for k, (reading, values) in enumerate(zip(problem.readings, self.values, strict=True)):
            for each in integrals:
                values[each.sums[k].rows] += each.sums[k].values
            now = np.nan_to_num(_largest(values), nan=0.0, posinf=0.0)
            sizes = reading.unit * of_field[problem.places[k]]
            sizes = np.maximum(sizes, np.maximum.accumulate(now)) + TINY
            asked = tolerance.allowed(now, sizes, reading.unit)
            for each in integrals:
                sums = each.sums[k]
                self._judge(each, sums, sizes[sums.rows], asked[sums.rows])

    def _judge(self, integral: _Integral, sums: _Sums, sizes: Array, asked: Array) -> None:
        coarse = _largest(sums.alternating)
        gain = _GAIN_IF_REAL if integral.contour.narrowing < 1 else _GAIN
        of_rule = coarse * np.clip(_CAUTION * coarse / sizes, 1 / gain, 1)
        of_contour = sums.last + self._noise * sums.magnitudes
        allowed = self._share * np.maximum(asked, _ATTAINABLE * sizes)
        # Where the bound on the rounding is too coarse to tell, the rules must truly agree.
        rounding = _ROUNDINGS * self._noise * sizes
        if (fine := asked < rounding / 2).any():
            of_rule = np.where(fine, coarse, of_rule)
            of_contour = np.where(fine, sums.last, of_contour)
            if integral.doublings == _MOST_DOUBLINGS:
                allowed = np.where(fine, np.maximum(allowed, rounding), allowed)
        errors = of_rule + of_contour
        if not (errors <= allowed).all():
            fits = bool((of_contour <= allowed / 2).all())
            self.faults[integral] = fits and self.faults.get(integral, True)
        self._unattained = max(self._unattained, float((errors / asked).max(initial=0)))

    def warn_of_rounding(self) -> None:
        """Warn if the tolerance asks for less than the cancellation in the integrals leaves."""
        if self._unattained > 1:
            warn_accuracy(
                "the solution has decayed so far that solve_linear may miss the tolerance by a "
                f"factor of {self._unattained:.2g}: its rounding errors follow the largest values "
                "so far. Raise atol, or use solve."
            )
