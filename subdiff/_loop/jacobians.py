"""Checking the Jacobian that a user gave against differences of f.

One that is far too large makes every correction tiny, so that an iteration which has stalled looks
converged. No test on the corrections alone can tell the two apart.
"""

from __future__ import annotations

import logging
from contextlib import suppress

import numpy as np

from subdiff import _checks as check
from subdiff._loop.equation import Equation, Jacobian
from subdiff._loop.stages import Stages
from subdiff._loop.step import Attempt
from subdiff._probing import couples_nodes
from subdiff._types import Array
from subdiff._workspace import Workspace
from subdiff.errors import warn_accuracy
from subdiff.solvers.base import least_shift, times_jacobian

logger = logging.getLogger("subdiff")

# Steps of the differences, relative to u. The first is clear of rounding; the second gives another
# opinion where f turns within the first.
_STEPS = 1e-5, 1e-11
_SMALL = 1e-3  # of a species' largest magnitude: smaller values are stepped as if they were this
_SLACK = 1e-6  # the relative error that an entry may have, as rounding inside f cannot be seen
_LEFT = 0.1  # of their disagreement: the error left in the finer difference at a power's root
_ROUNDING = 8 * np.finfo(float).eps
_STIFF = 4.0  # a Jacobian so many times the shift is large enough to hide an error
_HARMFUL = 0.25  # of D^α u: an error of the linearization above this spoils a step
_NOTE = "jacobian"  # in a checkpoint: which of the following has been found
_TRUSTED, _WRONG, _NOT_POINTWISE = 0.0, 1.0, 2.0


class Jacobians:
    """Gives Newton's iteration f′, with differences for entries that have been found wrong."""

    def __init__(self, equation: Equation, work: Workspace) -> None:
        self._equation, self._work = equation, work
        self._warned = False

    @property
    def _finding(self) -> float:
        return float(self._work.notes.get(_NOTE, (_TRUSTED,))[0])

    def count_iteration(self) -> None:
        """Add one linearization to the work counters."""
        self._work.newton_iterations += 1

    def at(self, u: Array, t: float) -> Jacobian:
        """Return the derivative of the whole equation."""
        return self._equation.linearized(u, t, self._of_reaction(u, t))

    def _of_reaction(self, u: Array, t: float) -> Jacobian:
        jacobian = self._equation.jacobian(u, t)
        if jacobian.values is None or self._finding != _WRONG:
            return jacobian
        better = corrected_jacobian(self._equation, u, t, jacobian.values)
        return jacobian if better is None else Jacobian(better, *self._equation.space.range(better))

    def for_stages(self, u: Array, z: Array, times: list[float], shared: bool) -> list[Jacobian]:
        """Return the Jacobian of each stage; if it is ``shared``, that at their mean."""
        if self._equation.linear:
            return [Jacobian(None, 0.0, 0.0)] * len(times)
        if not shared:
            fields, plain = (
                check.locked(u + z),
                self._finding != _WRONG and not self._equation.nonlinear,
            )
            found = self._equation.jacobians(fields, times) if plain else None
            return found or [_detached(self.at(v, t)) for v, t in zip(fields, times, strict=True)]
        middle = check.locked(u + z.sum(axis=0) / len(times))
        return [self.at(middle, sum(times) / len(times))] * len(times)

    def found_wrong(self, u: Array, t: float) -> bool:
        """Check the given Jacobian; tell whether this is the first time that it fails."""
        if self._finding != _TRUSTED or self._error(u, t) is None:
            return False
        pointwise = self._pointwise(u, t)
        self._work.notes[_NOTE] = np.array([_WRONG if pointwise else _NOT_POINTWISE])
        logger.warning(
            "at t=%g the nonlinearity's derivative (Jacobian) is too far from the true one for "
            "Newton's method, which slows the run: %s",
            t,
            "differences of f stand in for it from here on. Correct it with check_derivative."
            if pointwise
            else "f couples nodes, which no derivative can express. Put transport in the operator.",
        )
        return True

    def _error(self, u: Array, t: float) -> Array | None:
        given = self._equation.jacobian(u, t).values
        if given is None:
            return None
        given = given.copy()  # the nonlinearity may use its array again
        better = corrected_jacobian(self._equation, u, t, given)
        return None if better is None else given - better

    def _pointwise(self, u: Array, t: float) -> bool:
        space = self._equation.space
        return not couples_nodes(
            lambda v: self._equation.f(v, t), u, space.grid.shape, space.comm.max
        )

    def overstatement(
        self, used: Jacobian, stages: Stages, u: Array, z: Array, times: list[float]
    ) -> float:
        """Return by what factor the matrix of an iteration may be larger than that of a stage."""
        shift = least_shift(stages.least_shift)
        if used.values is None or not is_stiff(used, shift):
            return 0.0
        sizes, most = np.abs(used.values), self._equation.space.comm.max
        if self._finding == _NOT_POINTWISE:
            return most(float(sizes.max())) / shift
        factor = 1.0
        for i in (0, -1) if stages.shared else ():
            own = np.asarray(self.at(check.locked(u + z[i]), times[i]).values)
            factor = max(factor, most(float(((shift + sizes) / (shift + np.abs(own))).max())))
        return factor - 1

    def check_linearized(self, attempt: Attempt, a0: float | Array, z: Array) -> None:
        """Warn if a wrong Jacobian spoils a step that is linearized once, and so cannot mend it."""
        u, t = attempt.u, attempt.time(attempt.rule.nodes[0])
        if self._warned or (error := self._error(u, t)) is None:
            return
        peaks = self._equation.space.peaks
        made, rate = peaks(times_jacobian(error, z).real), peaks(a0 * z + attempt.rule.history[0])
        harmful = made > _HARMFUL * np.maximum(rate, peaks(a0 * z))
        if (harmful & ~self._equation.algebraic).any() and self._pointwise(u, t):
            self._warned = True
            warn_accuracy(
                f"at t={t:.6g} the nonlinearity's derivative (Jacobian) is off by up to "
                f"{peaks(error.reshape(-1, *u.shape)).max():.3g}, against a weight of "
                f"{least_shift(a0):.3g}, which spoils a scheme that linearizes once a step. "
                "Correct it with check_derivative, or pass newton_tol=1e-10."
            )


def _detached(jacobian: Jacobian) -> Jacobian:
    """Return a copy that is safe to keep, as a nonlinearity may use its array again."""
    return jacobian if jacobian.values is None else Jacobian(jacobian.values.copy(), *jacobian[1:])


def is_stiff(jacobian: Jacobian, shift: float) -> bool:
    """Tell whether a Jacobian outweighs the shift."""
    return max(-jacobian.low, jacobian.high) > _STIFF * shift


def corrected_jacobian(equation: Equation, u: Array, t: float, given: Array) -> Array | None:
    """Return the Jacobian with differences in place of its wrong entries; None if it has none.

    An entry is right if it lies between the forward and the backward difference, which allows for
    curvature and for kinks, or if the differences tend to it, as those of u³ do at 0. Where f is
    undefined nearby, it is taken on trust.
    """
    space = equation.space
    count, shape = max(len(space.species), 1), space.grid.shape
    entries = np.array(given).reshape(count, count, *shape)
    fields, value = u.reshape(count, *shape), np.array(equation.f(u, t)).reshape(count, *shape)
    noise = _ROUNDING * (np.abs(value) + (np.abs(entries) * np.abs(fields)).sum(axis=1))
    scales, found = space.peaks(u), False

    def difference(j: int, step: Array) -> Array:
        moved = fields.copy()
        moved[j] += step
        # The run may never come to these values, so f has every right to refuse them.
        with suppress(Exception):
            changed = equation.f(check.locked(moved.reshape(u.shape)), t)
            return np.asarray((np.reshape(changed, value.shape) - value) / (moved[j] - fields[j]))
        return np.full(value.shape, np.nan)

    for j, column in enumerate(entries.swapaxes(0, 1)):
        size = np.maximum(np.abs(fields[j]), _SMALL * (scales[j] or scales.max() or 1.0))
        wrong, central = np.ones(value.shape, bool), []
        wrong.put(space.fixed, False)
        for share in _STEPS:
            step = share * size
            ahead, behind = difference(j, step), difference(j, -step)
            middle, slack = (ahead + behind) / 2, noise / step + _SLACK * np.abs(column)
            central.append(middle)
            slack += _LEFT * np.abs(middle - central[0])
            wrong &= np.abs(column - middle) > np.abs(ahead - behind) / 2 + slack
            if not space.anywhere(wrong):
                break
        else:
            found = True
            np.copyto(column, central[0], where=wrong)
    if not found or space.anywhere(np.abs(np.reshape(equation.f(u, t), value.shape) - value) > 0):
        return None  # an f that is random has no differences
    return entries.reshape(given.shape)
