"""Importing and initialising PETSc and MPI."""

from __future__ import annotations

import sys

from subdiff.errors import MissingExtraError

try:
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(sys.argv)  # so that options on the command line count
    import mpi4py.MPI  # noqa: F401
    from petsc4py import PETSc
except ImportError as error:
    raise MissingExtraError(
        f"subdiff.petsc needs petsc4py and mpi4py, the extra subdiff[petsc] ({error}). PETSc has "
        "no wheel, so take both from your cluster's modules, from conda-forge, or on Debian from "
        "`apt-get install python3-petsc4py-real python3-petsc4py python3-mpi4py openmpi-bin`; "
        "see docs/parallel.md."
    ) from error

__all__ = ["PETSc"]
