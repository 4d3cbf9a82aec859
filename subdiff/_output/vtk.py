"""Solutions as VTK files, for ParaView."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from subdiff._extras import needs_extra
from subdiff._output import layout
from subdiff._output.files import as_path, atomically, refuse_overwrite
from subdiff._types import Indices
from subdiff.errors import ArgumentError
from subdiff.space.domain import Domain
from subdiff.space.elements import CELL_TYPES, NodeSet
from subdiff.space.grids import StructuredGrid
from subdiff.space.simplices import triangulate

with needs_extra("vtk", "to_vtk"):
    import meshio

if TYPE_CHECKING:
    from subdiff.solution import Solution

# The corners of a hexahedron in VTK's order; those of a line and a quadrilateral come first.
_CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


def _cells(grid: Domain) -> tuple[str, Indices]:
    dim = len(grid.x)
    if isinstance(grid, StructuredGrid):
        numbers = np.arange(grid.weights.size).reshape(grid.shape)
        first = numbers[(slice(-1),) * dim].ravel()
        offsets = [numbers[corner[:dim]] for corner in _CORNERS[: 2**dim]]
        return ("line", "quad", "hexahedron")[dim - 1], first[:, None] + np.array(offsets)
    cells = grid.cells if isinstance(grid, NodeSet) else None
    cells = triangulate(grid._nodes()) if cells is None else cells
    return CELL_TYPES[dim, cells.shape[1]], cells


def write_vtk(solution: Solution, path: object, overwrite: bool) -> Path:
    """Do `Solution.to_vtk`."""
    index, grid = as_path(path), layout.serial_grid(solution, "to_vtk")
    if index.suffix != ".pvd":
        raise ArgumentError(f"path='{index}' must end in .pvd; the .vtu files go beside it.")
    times, frames = layout.frames(solution)
    files = [index.with_name(f"{index.stem}_{k:04d}.vtu") for k in range(len(times))]
    for file in (index, *files):
        refuse_overwrite(file, overwrite)
    points, cells = np.pad(grid._nodes(), ((0, 0), (0, 3 - len(grid.x)))), [_cells(grid)]
    # meshio puts names into its XML as they are.
    names = [escape(name, {'"': "&quot;"}) for name in solution.species or ("u",)]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for file, t, frame in zip(files, times.tolist(), frames, strict=True):
        fields = dict(zip(names, frame.reshape(len(names), -1), strict=True))
        with atomically(file) as partial:
            meshio.Mesh(points, cells, point_data=fields).write(partial, "vtu")
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=file.name)
    with atomically(index) as partial:
        ElementTree.ElementTree(root).write(partial, "utf-8", xml_declaration=True)
    return index
