"""The observer that streams frames to a NetCDF file."""

from __future__ import annotations

import logging
import math
from typing import ClassVar, Literal

import attrs
import numpy as np

from subdiff._output.files import as_path
from subdiff._output.netcdf import FrameFile
from subdiff._types import FilePath
from subdiff.observers.base import State
from subdiff.observers.paths import claim
from subdiff.observers.schedule import Scheduled, due

logger = logging.getLogger("subdiff")


@attrs.frozen(slots=False, eq=False, repr=False)
class NetCDFWriter(Scheduled):
    """Writes frames to a file as the run goes, in constant memory. Needs ``subdiff[netcdf]``.

    The file opens with ``xarray.open_dataset``, also after a kill. A resumed run continues it from
    the time of the checkpoint.

    Parameters
    ----------
    path : str or path
        The file.
    every : int
        Write every so many steps, and at both ends of the mesh.
    at : array_like, optional
        Write at these times instead, by interpolation: in increasing order, and once each.
    overwrite : bool
        Whether the file of another run may be replaced.
    """

    path: FilePath
    overwrite: bool = attrs.field(default=False, kw_only=True)
    output_kind: ClassVar[Literal["file"]] = "file"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        as_path(self.path)

    def on_prepare(self, state: State) -> None:
        super().on_prepare(state)
        claim(as_path(self.path), self, state)
        self._file(state)

    def on_start(self, state: State) -> None:
        file = self._file(state)
        if state.operator.grid.communicator.is_root:
            written = int(state.notes.get(self._note, (0,))[0])
            limit = math.inf if self.overwrite else state.t_end
            if not (state.resumed and file.reopen(state.run_id, state.t, written, limit)):
                file.create(state.run_id, state.settings, self.overwrite)
                if written:
                    logger.warning(
                        "%s starts anew, without the frames up to t=%g", self.path, state.t
                    )
        self.on_step(state)

    def on_step(self, state: State) -> None:
        for t, u in due(self, state):
            file = self._file(state)
            file.append(t, u)
            state.notes[self._note] = np.array([float(file.frames)])

    def on_checkpoint(self, state: State) -> None:
        self._file(state).sync()

    def on_finish(self, state: State) -> None:
        self._file(state).close()

    @property
    def _note(self) -> str:
        return f"frames in {as_path(self.path).name}"

    def _file(self, state: State) -> FrameFile:
        return state.cache(self, lambda: FrameFile(as_path(self.path), state.operator))
