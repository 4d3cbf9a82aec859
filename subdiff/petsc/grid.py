"""A box that is split over MPI ranks."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from subdiff.errors import ArgumentError
from subdiff.petsc.communicator import MpiCommunicator
from subdiff.petsc.library import PETSc, check_indices, explanation
from subdiff.space.grids.axis import Axis
from subdiff.space.grids.structured import Grid, box_axes

_OUT_OF_RANGE = 63  # PETSc's error code when a rank would get too few nodes


@attrs.frozen(slots=False)
class PetscGrid(Grid):
    """A `subdiff.Grid` in two or three dimensions that a PETSc DMDA splits over all ranks.

    ``x``, ``shape``, ``weights`` and fields are the rank's own part. `norm`, `integrate` and
    `interpolate` are global, and so all ranks must call them together.

    Parameters
    ----------
    bounds, cells, periodic
        As for `subdiff.Grid`, for the whole box. The cells are equal, and of degree 1.
    """

    def __attrs_post_init__(self) -> None:
        if len(self.bounds) == 1:
            raise ArgumentError("bounds has one axis, but PetscGrid needs two or three; use Grid.")
        if self.degree != 1:
            raise ArgumentError(f"degree={self.degree} is not supported under MPI; use 1, or Grid.")
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise ArgumentError(
                f"PETSc was built for {np.dtype(PETSc.ScalarType)}; point PETSC_DIR to a real "
                "build in double precision."
            )
        super().__attrs_post_init__()  # which makes the DMDA, as all ranks must do together

    @property
    def rank(self) -> int:
        """The number of this MPI rank."""
        return int(self._da.getComm().getRank())

    @property
    def part(self) -> tuple[slice, ...]:
        """The index of this rank's nodes in a whole field."""
        return tuple(slice(axis.start, axis.stop) for axis in self.axes)

    @cached_property
    def _da(self) -> Any:
        axes = box_axes(self)[::-1]  # PETSc's first index is the fastest, and NumPy's last
        if not all(axis.even for axis in axes):
            raise ArgumentError(
                "edges gives unequal cells, which are not supported under MPI; use equal ones, "
                "or Grid."
            )
        nodes = math.prod(axis.size for axis in axes)
        check_indices(nodes, f"the nodes of cells={self.cells}", "use fewer cells")
        try:
            return PETSc.DMDA().create(
                sizes=[axis.size for axis in axes],
                boundary_type=["periodic" if axis.periodic else "none" for axis in axes],
                stencil_type="star",
                stencil_width=1,
            )
        except PETSc.Error as error:
            few = error.ierr == _OUT_OF_RANGE
            raise ArgumentError(
                f"cells={self.cells} cannot be split over {PETSc.COMM_WORLD.size} ranks "
                f"({explanation(error)}); use "
                + ("more cells or fewer ranks." if few else "fewer cells or more ranks.")
            ) from error

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        ranges = zip(box_axes(self), self._da.getRanges()[::-1], strict=True)
        return tuple(attrs.evolve(axis, start=a, stop=b) for axis, (a, b) in ranges)

    @cached_property
    def communicator(self) -> MpiCommunicator:
        return MpiCommunicator(self._da)
