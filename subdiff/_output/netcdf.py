"""A NetCDF file that grows by frames and survives a kill.

It is in the classic format, not HDF5: there a frame is appended, and then counted in the header,
and nothing else ever changes.

netCDF4 only composes the empty file, in memory. Given the disk, it crashes the process after a
failed close, never waits for its data to be stored, and on Windows misreads non-ASCII paths.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from subdiff._describe import Json
from subdiff._extras import needs_extra
from subdiff._output import layout
from subdiff._output.classic import Records
from subdiff._output.files import atomically, patiently, refuse_overwrite, writing
from subdiff._types import Array
from subdiff.errors import OutputError
from subdiff.space.operators.base import SpatialOperator

_LARGEST_FRAME = 2**32 - 4  # bytes, in the format with 64-bit offsets; CDF-5 takes more


class FrameFile:
    """The file of one run. Only the root opens it, but every rank calls `append`."""

    def __init__(self, path: Path, operator: SpatialOperator) -> None:
        with needs_extra("netcdf", "NetCDFWriter"):
            from netCDF4 import Dataset
        self._dataset = Dataset
        self._path, self._grid, self._species = path, operator.grid, operator.species
        self._shape = self._grid.communicator.whole_shape(self._grid.shape)
        self._names = layout.netcdf_names(layout.variables(operator.grid, operator.species))
        self._file: BinaryIO | None = None
        self._records: Records | None = None
        self.frames = 0

    def create(self, run: str, settings: Mapping[str, Json], overwrite: bool) -> None:
        """Start a new file."""
        refuse_overwrite(self._path, overwrite)
        with atomically(self._path) as partial:
            partial.write_bytes(self._empty(run, settings))
        self._attach(0)

    def _empty(self, run: str, settings: Mapping[str, Json]) -> memoryview:
        dims, coordinates = layout.coordinates(self._grid)
        large = 8 * math.prod(self._shape) >= _LARGEST_FRAME
        file = self._dataset(
            "frames",
            "w",
            format="NETCDF3_64BIT_DATA" if large else "NETCDF3_64BIT_OFFSET",
            memory=1,
        )
        file.setncatts({**layout.attributes(settings, self._species), "run": run})
        file.createDimension("time", None)
        for dim, size in zip(dims, self._shape, strict=True):
            file.createDimension(dim, size)
        for name, (its_dims, values) in coordinates.items():
            file.createVariable(name, "f8", its_dims)[:] = values
        for name in self._names:
            variable = file.createVariable(name, "f8", ("time", *dims))
            if dims != tuple(coordinates):
                variable.setncattr("coordinates", " ".join(coordinates))
        file.createVariable("time", "f8", ("time",))
        return file.close()

    def reopen(self, run: str, t: float, written: int, limit: float) -> bool:
        """Continue this run's file after its frames up to time t; tell whether there is one."""
        try:
            with self._path.open("rb") as file:
                records = Records(file)
                if records.attributes["run"] != run.encode():
                    return False
                version, times = records.attributes["subdiff_format"][0], records.column("time")
        except (OSError, ValueError, LookupError):
            return False
        if version > layout.VERSION:
            raise OutputError(
                f"path='{self._path}' is from a newer subdiff; upgrade to continue it."
            )
        if records.doubles != dict.fromkeys(self._names, math.prod(self._shape)) | {"time": 1}:
            raise OutputError(
                f"the variables in path='{self._path}' were changed after the run wrote it; "
                "restore it, or write the rest to another file."
            )
        if times.size and times.max() > limit:
            raise OutputError(
                f"path='{self._path}' has frames up to t={times.max()}, which this run, to "
                f"t_end={limit}, would drop; choose another path, or pass overwrite=True."
            )
        # After a power cut, frames that were counted but not stored read as zeros.
        sound = np.logical_and.accumulate(np.diff(times, prepend=-1.0) > 0)
        keep = int(np.count_nonzero(sound & (times <= t)))
        if keep < written:
            raise OutputError(
                f"path='{self._path}' holds {keep} of the {written} frames written before "
                "the checkpoint; restore it, or write the rest to another file."
            )
        self._attach(keep)  # later frames will be written again
        return True

    def _attach(self, frames: int) -> None:
        with writing(self._path), ExitStack() as on_failure:
            # Unbuffered, so that a frame is written before its count, and nothing after a failure.
            file = on_failure.enter_context(patiently(lambda: self._path.open("rb+", buffering=0)))
            records = Records(file)
            records.set_count(frames)
            on_failure.pop_all()
        self._file, self._records, self.frames = file, records, frames

    def append(self, t: float, u: Array) -> None:
        """Add a frame."""
        for name, field in zip(self._names, u.reshape(-1, *self._grid.shape), strict=True):
            whole = self._grid.communicator.gather(field)
            if self._records is not None and whole is not None:
                with writing(self._path):
                    self._records.write(name, self.frames, whole)
        if self._records is not None:
            with writing(self._path):
                self._records.write("time", self.frames, t)
                self._records.set_count(self.frames + 1)
        self.frames += 1

    def sync(self) -> None:
        """Wait until the frames so far are on the disk."""
        if self._file is not None:
            with writing(self._path):
                os.fsync(self._file.fileno())

    def close(self) -> None:
        """Store the frames, and close the file."""
        if self._file is not None:
            try:
                with writing(self._path), self._file:
                    self.sync()
            finally:
                self._file = self._records = None
