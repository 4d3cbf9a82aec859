"""Whether a step is short enough for the growth that f′ brings.

Once shift - f′ - A is no longer positive, the step flips the sign of a growing mode and returns
a number that looks fine and means nothing.
"""

from collections.abc import Callable

import numpy as np

from subdiff._loop.equation import Slope
from subdiff._types import Array
from subdiff.errors import StepError
from subdiff.space.base import SpatialOperator


def check_positive(
    operator: SpatialOperator,
    shift: float | Array,
    slope: Slope,
    solve: Callable[[Array | None, Array], Array],
) -> None:
    """Raise unless the matrix is positive; ``solve(J, rhs)`` solves with this shift."""
    jacobian, (_, top) = slope
    if operator.species and jacobian is not None:
        if _reactions_are_tame(operator, shift, jacobian):
            return
        own = np.eye(len(jacobian), dtype=bool).reshape(
            jacobian.shape[:2] + (1,) * (jacobian.ndim - 2)
        )
        jacobian = np.where(own, jacobian, np.abs(jacobian))  # can only grow faster
        growth = jacobian.sum(axis=1)
    elif np.min(shift) + operator._decay > top:
        return
    else:
        growth = np.zeros(operator.shape) if jacobian is None else jacobian
    # With no positive entry off its diagonal, K is positive exactly if K v = 1 has a positive
    # solution; and if not, v is negative at a node where growth outweighs the shift. Looking only
    # there makes the test serve finite elements too, where v may dip near a boundary.
    ones = operator._weigh(np.ones(operator.shape)).real
    ones.put(operator._fixed, 0.0)
    suspect = growth - min(operator._decay, 0.0) >= shift
    suspect.put(operator._fixed, False)
    team = operator.grid._team
    if team.max(suspect.any()) and team.max((solve(jacobian, ones)[suspect] <= 0).any()):
        raise StepError(
            f"the step is too long for the linearization: f′ reaches {top:.6g} against a weight of "
            f"{np.min(shift):.6g}, so that a0 - f′ - A is no longer positive. Use more steps or "
            "AdaptiveMesh; if that does not help, the solution blows up."
        )


def _reactions_are_tame(operator: SpatialOperator, shift: float | Array, jacobian: Array) -> bool:
    """Tell whether, at each node, the local reactions grow more slowly than the shifts allow."""
    count = len(jacobian)
    limits = np.ravel(shift) + np.array([part._decay for part in operator._parts])
    local = jacobian.reshape(count, count, -1) - np.diag(limits)[:, :, None]
    diagonal = np.einsum("iin->in", local)
    if diagonal.max() >= 0:  # a species that feeds itself can outrun a partner that diffuses away
        return False
    if count == 2:
        return bool((diagonal[0] * diagonal[1] > local[0, 1] * local[1, 0]).all())
    # Gershgorin's discs settle most nodes: by rows, or by columns where mass is conserved.
    reach = np.minimum(*((np.abs(local).sum(axis=k) + 2 * diagonal).max(axis=0) for k in (0, 1)))
    return bool((np.linalg.eigvals(local[:, :, reach >= 0].T).real < 0).all())
