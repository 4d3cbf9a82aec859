"""Keeping the algebraic components of a system on their branch.

Where two solutions of a constraint come close, a long step passes smoothly from one to the other,
and its defect shows nothing. But on the way the constraint's determinant changes sign, or else the
component passes a pole, which in practice lies at zero.
"""

from __future__ import annotations

import numpy as np

from subdiff._loop.equation.equation import Equation
from subdiff._loop.equation.step import Step
from subdiff.failures import StepError

_BISECTIONS = 52  # which reach rounding


def _applies(equation: Equation) -> bool:
    return equation.space.is_ode and bool(equation.algebraic.any())


def zeros(equation: Equation, step: Step) -> tuple[float, ...]:
    """Return points of a step at which algebraic components pass through zero."""
    if not _applies(equation):
        return ()
    first, last = step.attempt.u[:, 0], step.u_next[:, 0]
    crossing = np.flatnonzero(equation.algebraic & (first * last < 0))
    low, width = np.zeros(len(crossing)), 1.0
    for _ in range(_BISECTIONS * bool(crossing.size)):
        width /= 2
        offsets = step.offsets(tuple((low + width).tolist()))[range(len(low)), crossing, 0]
        low += width * ((first[crossing] + offsets) * first[crossing] > 0)
    return tuple(np.unique(low[low > step.attempt.rule.nodes[0] * width]).tolist())


def check_determined(equation: Equation, step: Step) -> None:
    """Raise if the constraints become singular within a step."""
    if not _applies(equation) or not equation.transport.is_still():
        return
    attempt, block = step.attempt, np.ix_(equation.algebraic, equation.algebraic)
    ends = (attempt.u, attempt.time(attempt.rule.nodes[0])), (step.u_next, attempt.t_last)
    matrices = (np.asarray(equation.derivative(u, t).values)[..., 0][block] for u, t in ends)
    if np.prod([np.linalg.slogdet(matrix)[0] for matrix in matrices]) < 0:
        raise StepError(
            "the constraints have more than one solution here, which they do not tell apart. State "
            "them so that they have one, such as by taking a logarithm as the unknown."
        )
