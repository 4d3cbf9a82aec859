"""Solutions as VTK files, for ParaView."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import attrs
import numpy as np

from subdiff._extras import needs_extra
from subdiff._output import layout
from subdiff._output.files import as_path, atomically, refuse_overwrite
from subdiff._types import Array, Indices
from subdiff.errors import ArgumentError
from subdiff.space.grids.domain import Domain, node_rows
from subdiff.space.grids.simplices import triangulate
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.operators.elements import CELL_TYPES, NodeSet

with needs_extra("vtk", "to_vtk"):
    import meshio


# The corners of a hexahedron in VTK's order; those of a line and a quadrilateral come first.
_CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
# The order of nodes that gives the mirror image of a cell.
_MIRRORED = {
    "line": [1, 0],
    "triangle": [1, 0, 2],
    "triangle6": [1, 0, 2, 3, 5, 4],
    "quad": [1, 0, 3, 2],
    "tetra": [1, 0, 2, 3],
    "tetra10": [1, 0, 2, 3, 4, 6, 5, 8, 7, 9],
}


@attrs.frozen(eq=False)
class _Mesh:
    points: Array  # one per row
    nodes: Indices  # for each point, the flat index of its value in a field
    kind: str
    cells: Indices


def _box(grid: StructuredGrid) -> _Mesh:
    """Return the boxes between the nodes; a periodic axis repeats its first at its far end."""
    lines = [axis.closed_nodes() for axis in grid.axes]
    dim, shape = len(lines), tuple(map(len, lines))
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    nodes = np.ravel_multi_index(tuple(np.indices(shape)), grid.shape, mode="wrap").ravel()
    numbers = np.arange(len(points)).reshape(shape)
    first = numbers[(slice(-1),) * dim].ravel()
    offsets = np.array([numbers[corner[:dim]] for corner in _CORNERS[: 2**dim]])
    return _Mesh(points, nodes, ("line", "quad", "hexahedron")[dim - 1], first[:, None] + offsets)


def _scattered(grid: Domain) -> _Mesh:
    """Return the cells, all right-handed: VTK takes the volume of the others to be negative."""
    points, dim = node_rows(grid), len(grid.x)
    cells = grid.cells if isinstance(grid, NodeSet) else None
    cells = triangulate(points) if cells is None else cells
    kind = CELL_TYPES[dim, cells.shape[1]]
    if kind == "line3":  # VTK leaves quadratic edges out of its integrals
        kind, cells = "line", cells[:, [0, 2, 2, 1]].reshape(-1, 2)
    ends, starts = ([2, 3], [0, 1]) if kind == "quad" else (list(range(1, dim + 1)), [0])
    left_handed = np.linalg.det(points[cells[:, ends]] - points[cells[:, starts]]) < 0
    cells = np.where(left_handed[:, None], cells[:, _MIRRORED[kind]], cells)
    return _Mesh(points, np.arange(len(points)), kind, cells)


def _as_attribute(name: str) -> str:
    """Return ASCII XML: meshio writes a name as it is, and in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def write_vtk(solution: layout.SolutionData, path: object, overwrite: bool) -> Path:
    """Do `Solution.to_vtk`."""
    index, grid = as_path(path), layout.serial_grid(solution, "to_vtk")
    if index.suffix != ".pvd":
        raise ArgumentError(f"path='{index}' must end in .pvd; the .vtu files go beside it.")
    times, frames = layout.frames(solution)
    files = [index.with_name(f"{index.stem}_{k:04d}.vtu") for k in range(len(times))]
    for file in (index, *files):
        refuse_overwrite(file, overwrite)
    mesh = _box(grid) if isinstance(grid, StructuredGrid) else _scattered(grid)
    points, cells = np.pad(mesh.points, ((0, 0), (0, 3 - len(grid.x)))), [(mesh.kind, mesh.cells)]
    names = [_as_attribute(name) for name in solution.species or ("u",)]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for file, t, frame in zip(files, times.tolist(), frames, strict=True):
        fields = dict(zip(names, frame.reshape(len(names), -1).take(mesh.nodes, 1), strict=True))
        with atomically(file) as partial:
            meshio.Mesh(points, cells, point_data=fields).write(partial, "vtu")
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=file.name)
    with atomically(index) as partial:
        ElementTree.ElementTree(root).write(partial, "utf-8", xml_declaration=True)
    return index
