"""A NetCDF file that grows by frames and survives a kill.

It is in the classic format, not HDF5: there a frame is appended, and then counted in the header,
and nothing else ever changes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from subdiff._describe import Json
from subdiff._extras import needs_extra
from subdiff._output import layout
from subdiff._output.files import atomically, refuse_overwrite, writing
from subdiff._types import Array
from subdiff.errors import OutputError
from subdiff.space.base import SpatialOperator

if TYPE_CHECKING:
    from netCDF4 import Dataset


class FrameFile:
    """The file of one run. Only the root opens it, but every rank calls `append`."""

    def __init__(self, path: Path, operator: SpatialOperator) -> None:
        with needs_extra("netcdf", "NetCDFWriter"):
            from netCDF4 import Dataset
        self._open = Dataset
        self._path, self._grid, self._species = path, operator.grid, operator.species
        self._names = layout.variables(operator.grid, operator.species)
        self._file: Dataset | None = None
        self.frames = 0

    def create(self, run: str, settings: Mapping[str, Json], overwrite: bool) -> None:
        """Start a new file."""
        refuse_overwrite(self._path, overwrite)
        dims, coordinates = layout.coordinates(self._grid)
        shape = self._grid._team.whole_shape(self._grid.shape)
        large = 8 * math.prod(shape) >= 2**32 - 4
        with (
            atomically(self._path) as partial,
            self._open(
                partial, "w", format="NETCDF3_64BIT_DATA" if large else "NETCDF3_64BIT_OFFSET"
            ) as file,
        ):
            file.setncatts({**layout.attributes(settings, self._species), "run": run})
            file.createDimension("time", None)
            for dim, size in zip(dims, shape, strict=True):
                file.createDimension(dim, size)
            for name, (its_dims, values) in coordinates.items():
                file.createVariable(name, "f8", its_dims)[:] = values
            for name in self._names:
                variable = file.createVariable(name, "f8", ("time", *dims))
                if dims != tuple(coordinates):
                    variable.setncattr("coordinates", " ".join(coordinates))
            file.createVariable("time", "f8", ("time",))
        self._attach()

    def reopen(self, run: str, t: float, written: int, limit: float) -> bool:
        """Continue this run's file after its frames up to time t; tell whether there is one."""
        try:
            with self._open(self._path) as file:
                if getattr(file, "run", None) != run:
                    return False
                version, times = file.getncattr("subdiff_format"), np.asarray(file["time"][:])
        except OSError:
            return False
        if version > layout.VERSION:
            raise OutputError(
                f"path='{self._path}' is from a newer subdiff; upgrade to continue it."
            )
        if times.size and times.max() > limit:
            raise OutputError(
                f"path='{self._path}' has frames up to t={times.max()}, which this run, to "
                f"t_end={limit}, would drop; choose another path, or pass overwrite=True."
            )
        # In a file cut short, the frames that are gone read as zeros.
        sound = np.logical_and.accumulate(np.diff(times, prepend=-1.0) > 0)
        keep = int(np.count_nonzero(sound & (times <= t)))
        if keep < written:
            raise OutputError(
                f"path='{self._path}' holds {keep} of the {written} frames written before "
                "the checkpoint; restore it, or write the rest to another file."
            )
        self._keep(keep)  # later frames will be written again
        self._attach()
        return True

    def _keep(self, frames: int) -> None:
        # No library call drops records, but their count is the integer after the magic bytes.
        with writing(self._path), self._path.open("rb+") as raw:
            raw.write(frames.to_bytes(8 if raw.read(4) == b"CDF\x05" else 4, "big"))

    def _attach(self) -> None:
        with writing(self._path):
            self._file = self._open(self._path, "a")
            self._file.set_fill_off()
            self._file.set_auto_maskandscale(False)
            self.frames = len(self._file.dimensions["time"])

    def append(self, t: float, u: Array) -> None:
        """Add a frame."""
        for name, field in zip(self._names, u.reshape(-1, *self._grid.shape), strict=True):
            whole = self._grid._team.gather(field)
            if self._file is not None:
                with writing(self._path):
                    self._file[name][self.frames] = whole
        if self._file is not None:
            with writing(self._path):
                self._file["time"][self.frames] = t
                self._file.sync()
        self.frames += 1

    def close(self) -> None:
        """Close the file, and drop a frame that an exception cut short."""
        if self._file is not None:
            file, self._file = self._file, None
            with writing(self._path):
                try:
                    file.close()
                finally:
                    self._keep(self.frames)
