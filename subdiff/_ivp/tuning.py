"""The scheme and the first step that suit a system with no space."""

from __future__ import annotations

from contextlib import suppress

import attrs
import numpy as np

from subdiff._ivp.parts import Field, Point
from subdiff._loop.stages.coupled import DENSE
from subdiff._types import Array
from subdiff.caputo.collocation import HIGHEST_DEGREE, Collocation
from subdiff.caputo.scheme import GivenOrder
from subdiff.meshes.adaptive import AdaptiveMesh
from subdiff.meshes.base import StepController, TimeMesh
from subdiff.meshes.controller import PredictiveController

_DECOUPLED, _DECOUPLED_TIGHT, _TIGHT = 5, 7, 2e-8  # degrees for large systems, as in `solve`
_LEAST_WHOLE = 8  # a lower degree is no reason to solve all stages as one
_NEWTON, _LEAST_NEWTON = 1e-4, 1e-13  # of rtol: few unknowns converge fast, so digits come cheaply
_REACH = 3.0  # the first step ends where the Jacobian times t^α is this


@attrs.frozen(slots=False, eq=False)
class Eager(TimeMesh):
    """An adaptive mesh with no longest step by default, and with a good guess of the first."""

    mesh: AdaptiveMesh
    first_step: float

    @property
    def times(self) -> Array:
        return self.mesh.times

    def step_controller(self) -> StepController:
        mesh = self.mesh
        return PredictiveController(
            mesh.rtol,
            mesh.atol,
            max_steps=mesh.max_steps,
            longest_step=mesh.longest_step,
            first_step=self.first_step,
        )


def tuned(
    mesh: AdaptiveMesh, alpha: GivenOrder, field: Field | None, u0: Array
) -> tuple[TimeMesh, Collocation, float | None]:
    """Return the mesh, the scheme and the tolerance of Newton's method."""
    degree = min(DENSE // len(u0), HIGHEST_DEGREE)
    if field is None or degree < _LEAST_WHOLE:
        caputo = Collocation(
            alpha, _DECOUPLED_TIGHT if mesh.rtol < _TIGHT else _DECOUPLED, powers=True
        )
        return Eager(mesh, 0.0), caputo, max(0.02 * mesh.rtol, 1e-15) if mesh.rtol else None
    caputo, first = Collocation(alpha, degree, powers=True), mesh.t_end
    # The run itself will tell if the functions fail here.
    with suppress(Exception), np.errstate(all="ignore"):
        magnitudes = np.abs(field.derivative_each(u0[None], Point.x, [0.0])[0, ..., 0])
        rate = np.abs(np.linalg.eigvals(magnitudes)).max()  # unlike a norm, it has no units of y
        order = min(order for order in caputo.species_orders() if order)
        first = min(first, float((_REACH / rate) ** (1 / order)))
    return Eager(mesh, first), caputo, max(_NEWTON * mesh.rtol, _LEAST_NEWTON)
