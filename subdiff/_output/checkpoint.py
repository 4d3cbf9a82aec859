"""The checkpoint format: a ZIP archive of a JSON header and .npy arrays; see docs/formats.md."""

from __future__ import annotations

import io
import json
import math
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
from numpy.lib import format as npy

from subdiff._describe import Json, spell
from subdiff._output.files import as_path, atomically, partial_path, patiently, writing
from subdiff._snapshot import Snapshot, include, part_of
from subdiff._types import Array, Shape
from subdiff._version import __version__
from subdiff.errors import CheckpointError, OutputError, SubdiffError
from subdiff.space.grids.domain import Domain
from subdiff.space.grids.structured import StructuredGrid, whole_coordinates
from subdiff.space.operators.base import SpatialOperator

FORMAT, VERSION = "subdiff checkpoint", 1
SEARCH = "space_rtol"  # the name under which a search leaves its notes in a run
_NOTES = "hints/notes"
_HEADER, _DOUBLE = "subdiff.json", np.dtype("<f8")
_NAME_OFFSET = 30  # bytes of a ZIP archive before the name of its first member
_SAME = 1e-12  # the relative difference that another platform's rounding may make


@attrs.frozen(eq=False)
class Stored:
    """What a checkpoint holds. The oldest have no fingerprint."""

    run: str
    state: Snapshot
    fingerprint: Mapping[str, Json] | None


@attrs.frozen(eq=False)
class Outline:
    """The cells of a stored run, and its notes. The oldest, and other meshes, have no edges."""

    edges: tuple[Array, ...]
    degree: int
    notes: Snapshot


def _cells(grid: Domain) -> Snapshot:
    """Return what it takes to make a grid again on the same body."""
    if not isinstance(grid, StructuredGrid):
        return Snapshot()
    edges = {f"edges/{k}": axis.edges for k, axis in enumerate(grid.axes)}
    return Snapshot({"degree": np.array([float(grid.axes[0].degree)]), **edges})


def _layout(operator: SpatialOperator) -> dict[str, Json]:
    """Return what tells one grid from another."""
    grid = operator.grid
    # Weighted with the node's number, so that the same nodes in another order differ.
    nodes: list[Json] = [
        [float(x.min()), float(x.max()), float(x.ravel() ** 2 @ np.linspace(1, 2, x.size))]
        for x in whole_coordinates(grid)
    ]
    return {
        "shape": list(grid.communicator.whole_shape(grid.shape)),
        "coordinates": nodes,
        "volume": grid.integrate(1.0),
        "species": list(operator.species),
    }


def check_target(path: Path) -> None:
    """Raise unless a checkpoint can be written there without destroying anything else."""
    with writing(path):
        if path.exists() and (path.is_dir() or path.stat().st_size):
            with path.open("rb") as file:
                if file.read(_NAME_OFFSET + len(_HEADER))[_NAME_OFFSET:] != _HEADER.encode():
                    raise OutputError(
                        f"path='{path}' exists and is not a checkpoint; choose another."
                    )
        probe = partial_path(path.resolve())
        probe.touch()
        patiently(probe.unlink)


def set_aside(path: Path, run: str) -> bool:
    """Keep another run's checkpoint under a second name; tell whether there is one."""
    if not path.exists() or not path.stat().st_size:
        return False
    with suppress(zipfile.BadZipFile, KeyError, ValueError), zipfile.ZipFile(path) as archive:
        if json.loads(archive.read(_HEADER))["run"] == run:
            return False
    old = path.with_name(path.name + ".old")
    check_target(old)
    with atomically(old) as partial:
        try:
            partial.hardlink_to(path.resolve())
        except OSError:
            shutil.copyfile(path, partial)
    return True


def write(
    path: Path, operator: SpatialOperator, about: Mapping[str, Json], state: Snapshot
) -> None:
    """Write a checkpoint. Under MPI, fields pass through the root one at a time."""
    grid = operator.grid
    state = Snapshot(dict(state.numbers), state.fields)
    include(state, "grid", _cells(grid))
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, **about}
    header |= {"grid": _layout(operator), "numbers": [*state.numbers], "fields": [*state.fields]}
    with ExitStack() as stack:
        root = grid.communicator.is_root
        target = stack.enter_context(atomically(path)) if root else io.BytesIO()
        archive = stack.enter_context(zipfile.ZipFile(target, "w"))
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for k, values in enumerate(state.numbers.values() if root else ()):
            with archive.open(f"numbers/{k}.npy", "w", force_zip64=True) as member:
                _write_header(member, np.shape(values))
                member.write(np.asarray(values, _DOUBLE).tobytes())
        for k, values in enumerate(state.fields.values()):
            lead = values.shape[: values.ndim - len(grid.shape)]
            with archive.open(f"fields/{k}.npy", "w", force_zip64=True) as member:
                _write_header(member, lead + grid.communicator.whole_shape(grid.shape))
                for field in values.reshape(math.prod(lead), *grid.shape):
                    if (whole := grid.communicator.gather(field)) is not None:
                        member.write(np.asarray(whole, _DOUBLE).tobytes())


def _write_header(member: IO[bytes], shape: Shape) -> None:
    npy.write_array_header_1_0(
        member, {"descr": _DOUBLE.str, "fortran_order": False, "shape": shape}
    )


@contextmanager
def reading(path: object, operator: SpatialOperator, scheme: Json) -> Iterator[Stored]:
    """Yield the stored run; errors in the block get the path too."""
    file = as_path(path)
    with _naming(file):
        yield _read(file, operator, scheme)


@contextmanager
def outlining(path: object) -> Iterator[Outline]:
    """Do as `reading` for one who does not know the grid yet."""
    file = as_path(path)
    with _naming(file):
        with _opened(file) as (archive, header):
            numbers = _read_numbers(archive, header["numbers"])
            cells = part_of(numbers, "grid")
            degree = int(cells.numbers["degree"].item()) if cells.numbers else 1
        edges = tuple(part_of(cells, "edges").numbers.values())
        yield Outline(edges, degree, part_of(numbers, _NOTES))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except CheckpointError as error:
        error.args = (f"cannot resume from path='{path}': {error}",)
        raise


def _read(path: Path, operator: SpatialOperator, scheme: Json) -> Stored:
    layout = _layout(operator)
    with _opened(path) as (archive, header):
        settings, state = header["settings"], _read_numbers(archive, header["numbers"])
        remedy = "It was written with {}; resume with that."
        _compare("scheme", header["scheme"], scheme, remedy.format(spell(settings["caputo"])))
        if part_of(state, f"{_NOTES}/{SEARCH}").numbers:
            remedy = (
                "It was written with {}, on cells that space_rtol chose; repeat that call of "
                "solve, space_rtol included, with resume=path."
            )
        _compare("grid", header["grid"], layout, remedy.format(spell(settings["operator"])))
        for k, name in enumerate(header["fields"]):
            with archive.open(f"fields/{k}.npy") as member:
                state.fields[name] = _read_fields(member, operator.grid)
        return Stored(str(header["run"]), state, header.get("fingerprint"))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, Any]]:
    """Yield the archive and its header; whatever goes wrong in the block is taken for damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise KeyError(FORMAT)
            if header["version"] > VERSION:
                raise CheckpointError(
                    f"it has version {header['version']}, from a newer subdiff "
                    f"({header.get('written_by')}); this one reads up to {VERSION}. Upgrade."
                )
            yield archive, header
    except (SubdiffError, MemoryError):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CheckpointError(
            f"{error.strerror}. Check the path, or start with run(), or with solve() and no resume."
        ) from error
    except Exception as error:  # damage can surface as almost any error of zipfile, json or NumPy
        raise CheckpointError(
            f"it is truncated, damaged or not a checkpoint ({error!r}). Use an earlier copy."
        ) from error


def _read_numbers(archive: zipfile.ZipFile, names: list[str]) -> Snapshot:
    state = Snapshot()
    for k, name in enumerate(names):
        with archive.open(f"numbers/{k}.npy") as member:
            shape = _read_header(member)
            state.numbers[name] = np.frombuffer(member.read(), _DOUBLE).reshape(shape).copy()
    return state


def _read_header(member: IO[bytes]) -> Shape:
    npy.read_magic(member)
    shape, transposed, dtype = npy.read_array_header_1_0(member)
    if transposed or dtype != _DOUBLE:
        raise ValueError(f"an array of type {dtype}")
    return tuple(shape)


def _read_fields(member: IO[bytes], grid: Domain) -> Array:
    comm, shape = grid.communicator, _read_header(member)
    whole = comm.whole_shape(grid.shape)
    lead = shape[: len(shape) - len(whole)]
    fields = np.empty((math.prod(lead), *grid.shape))
    for field in fields:
        data = member.read(8 * math.prod(whole)) if comm.is_root else None
        field[:] = comm.scatter(
            np.frombuffer(data, _DOUBLE).reshape(whole) if data is not None else field
        )
    if comm.is_root and member.read(1):  # the checksum is verified only at the end
        raise ValueError("an array longer than its header says")
    return fields.reshape(lead + grid.shape)


def _compare(what: str, stored: Json, ours: Json, remedy: str) -> None:
    if isinstance(stored, dict) and isinstance(ours, dict):
        for key in stored:
            if not _same(stored[key], ours.get(key)):
                values = "" if key == "alpha" else f" ({stored[key]} there, {ours.get(key)} here)"
                raise CheckpointError(
                    f"the {what} does not match the stepper's in its {key}{values}. {remedy}"
                )
    elif not _same(stored, ours):
        raise CheckpointError(f"the {what} does not match. {remedy}")


def _same(a: Json, b: Json) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_SAME)
    return a == b
