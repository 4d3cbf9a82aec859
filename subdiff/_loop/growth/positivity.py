"""Whether a step is short enough for the growth that f′ brings.

Once shift - f′ - A is no longer positive, the step flips the sign of a growing mode and returns
a number that looks fine and means nothing.
"""

from __future__ import annotations

import numpy as np

from subdiff._loop.equation.equation import Jacobian
from subdiff._loop.equation.systems import LinearSystems
from subdiff._types import Array
from subdiff.failures import StepError
from subdiff.space.discrete.discretization import Discretization
from subdiff.space.operators.base import diffusivities

_DIGITS = 1e-6  # the relative error of a solve of which only the signs count
# Wavelengths are tried until diffusion is below this share of the shift, or of the second share of
# the reactions: longer waves then behave as uniform states do.
_NEGLIGIBLE, _OF_REACTIONS = 0.02, 1e-3
_WAVES = np.linspace(0, 1, 24)  # that are tried, as powers of the number of nodes
_SHORT = 1e12  # times the shift: surely enough for any growth


def check_positive(
    space: Discretization, systems: LinearSystems, shift: float | Array, jacobian: Jacobian
) -> None:
    """Raise unless the matrix is positive."""
    values, top = jacobian.values, jacobian.high
    if space.species and values is not None:
        if _reactions_dissipate(space, shift, values):
            return
        own = np.eye(len(values), dtype=bool).reshape(values.shape[:2] + (1,) * (values.ndim - 2))
        values = np.where(own, values, np.abs(values))  # can only grow faster
        growth = values.sum(axis=1)
    elif np.min(shift) + space.decay > top:
        return
    else:
        growth = np.zeros(space.shape) if values is None else values
    # With no positive entry off its diagonal, K is positive exactly if K v = 1 has a positive
    # solution; and if not, v is negative at a node where growth outweighs the shift. Looking only
    # there makes the test serve finite elements too, where v may dip near a boundary.
    ones = space.weigh(np.ones(space.shape)).real
    ones.put(space.fixed, 0.0)
    suspect = growth - min(space.decay, 0.0) >= shift
    suspect.put(space.fixed, False)
    if not space.anywhere(suspect):
        return
    if space.anywhere(
        systems.solve(shift, Jacobian(values, *jacobian[1:]), ones, 0.0, _DIGITS).real[suspect] <= 0
    ):
        raise StepError(
            f"the step is too long for the linearization: f′ reaches {top:.6g} against a weight of "
            f"{np.min(shift):.6g}, so that a0 - f′ - A is no longer positive."
        )


def check_waves(space: Discretization, shift: float | Array, jacobian: Jacobian) -> None:
    """Raise if the step flips a wave about the mean state, where transport couples the species."""
    if (mean := space.operator.mean_diffusion()) is None:
        return
    count, shifts = space.count, np.diag(np.broadcast_to(np.ravel(shift), space.count))
    rates = (
        0.0 if jacobian.values is None else jacobian.values.reshape(count, count, -1).mean(axis=2)
    )
    for x, weights in zip(space.grid.x, diffusivities(mean), strict=True):
        waves = (np.pi / np.ptp(x) * 2 * max(x.size / 4, 1) ** _WAVES) ** 2
        matrices = waves[:, None, None] * weights - rates
        signs = np.linalg.slogdet([matrices + shifts, matrices + _SHORT * shifts])[0]
        if (signs[0] * signs[1] < 0).any():
            raise StepError(
                "the step is too long for the linearization: a wave grows faster than it can "
                "follow."
            )


def _reactions_dissipate(space: Discretization, shift: float | Array, values: Array) -> bool:
    """Tell whether, at each node, the local reactions grow more slowly than the shifts allow."""
    count = len(values)
    limits = np.ravel(shift) + space.decays
    local = values.reshape(count, count, -1) - np.diag(limits)[:, :, None]
    if not _decays(local):
        return False
    # A species that feeds itself can still outrun a partner that diffuses away, as in Turing's
    # patterns: try all wavelengths of the grid.
    feeding = np.einsum("iin->in", local).max(axis=0) >= 0
    if not feeding.any():
        return True
    damping = -space.matrix.diagonal().reshape(space.shape) / space.mass_diagonal
    damping = np.eye(count)[:, :, None] * damping.reshape(count, -1)[:, feeding]
    local = local[:, :, feeding]
    least = _NEGLIGIBLE * max(float(np.min(shift)), _OF_REACTIONS * float(np.abs(local).max()))
    while np.abs(damping).max() > least:
        if not _decays(local - 2 * damping):
            return False
        damping /= 2
    return True


def _decays(matrices: Array) -> bool:
    """Tell whether all eigenvalues have negative real parts; nodes are on the last axis."""
    diagonal = np.einsum("iin->in", matrices)
    if len(matrices) == 2:
        stable = diagonal[0] * diagonal[1] > matrices[0, 1] * matrices[1, 0]
        return bool((stable & (diagonal.sum(axis=0) < 0)).all())
    # Gershgorin's discs decide most nodes: by rows, or by columns where mass is conserved.
    radii = (np.abs(matrices).sum(axis=k) - np.abs(diagonal) for k in (0, 1))
    reach = np.minimum(*((diagonal + radius).max(axis=0) for radius in radii))
    return bool((np.linalg.eigvals(matrices[:, :, reach >= 0].T).real < 0).all())
