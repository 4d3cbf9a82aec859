"""How fields are named and laid out in files, datasets and pictures."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from subdiff._describe import Json, spell
from subdiff._types import Array
from subdiff._version import __version__
from subdiff.errors import ArgumentError
from subdiff.space.grids.domain import Domain
from subdiff.space.grids.structured import axis_names, whole_coordinates
from subdiff.space.operators.elements import NodeSet

VERSION = 1
_LONGEST_NAME = 256  # bytes: NetCDF's NC_MAX_NAME


class SeriesData(Protocol):
    """What files and pictures read of a `TimeSeries`."""

    @property
    def name(self) -> str: ...
    @property
    def t(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def between(self) -> SeriesData | None: ...


class SolutionData(Protocol):
    """What they read of a `Solution`."""

    @property
    def t(self) -> Array: ...
    @property
    def u(self) -> Array: ...
    @property
    def final(self) -> Array: ...
    @property
    def times(self) -> Array: ...
    @property
    def series(self) -> Mapping[str, SeriesData]: ...
    @property
    def grid(self) -> Domain: ...
    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def settings(self) -> Mapping[str, Json]: ...


def serial_grid(solution: SolutionData, feature: str) -> Domain:
    """Return the grid of a solution that one process holds whole."""
    grid = solution.grid
    if grid.communicator.whole_shape(grid.shape) != grid.shape:
        raise ArgumentError(
            f"{feature} needs the whole field, but this solution is split over MPI ranks; "
            "write it with NetCDFWriter, and open that file."
        )
    return grid


def frames(solution: SolutionData) -> tuple[Array, Array]:
    """Return the saved times and frames, or the last state of a run that ended before the first."""
    return (
        (solution.t, solution.u) if solution.t.size else (solution.times[-1:], solution.final[None])
    )


def coordinates(grid: Domain) -> tuple[tuple[str, ...], dict[str, tuple[tuple[str, ...], Array]]]:
    """Return the dimensions of a field, and the dimensions and values of each coordinate."""
    axes = dict(zip(axis_names(grid), whole_coordinates(grid), strict=True))
    shape = np.broadcast_shapes(*(x.shape for x in axes.values()))
    if (
        not isinstance(grid, NodeSet)
        and len(shape) == len(axes)
        and all(
            x.size == n and _is_monotonic(x.ravel())
            for x, n in zip(axes.values(), shape, strict=True)
        )
    ):
        return tuple(axes), {name: ((name,), x.ravel()) for name, x in axes.items()}
    dims = ("node",) if len(shape) == 1 else tuple(f"node_{k}" for k in range(len(shape)))
    return dims, {name: (dims, np.broadcast_to(x, shape)) for name, x in axes.items()}


def _is_monotonic(x: Array) -> bool:
    """Tell whether a coordinate may be a dimension, which readers take to be in order."""
    return bool((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all())


def variables(grid: Domain, species: tuple[str, ...]) -> tuple[str, ...]:
    """Return the name of the variable of each species."""
    taken = {"time", "node", *axis_names(grid)}
    for name in species:
        if name in taken or "/" in name or name != name.strip() or not name[:1].isalnum():
            raise ArgumentError(
                f"the species {name!r} cannot name a variable; rename it to start with a letter, "
                f"hold no slash, and differ from {sorted(taken)}."
            )
    return species or ("u",)


def netcdf_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names as NetCDF stores them: with accents composed, in Unicode's form NFC."""
    stored = tuple(unicodedata.normalize("NFC", name) for name in names)
    for given, name in zip(names, stored, strict=True):
        control = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name)
        if control or len(name.encode()) > _LONGEST_NAME or stored.count(name) > 1:
            raise ArgumentError(
                f"the species {given!a} cannot name a NetCDF variable; rename it to hold no "
                f"control character, fit in {_LONGEST_NAME} bytes, and differ from the others."
            )
    return stored


def attributes(
    settings: Mapping[str, Json], species: tuple[str, ...]
) -> dict[str, str | int | float]:
    """Return the global attributes: the settings for people to read, and as JSON."""
    found: dict[str, str | int | float] = {
        "subdiff_format": VERSION,
        "subdiff_version": __version__,
        "species": json.dumps(species),
        "settings": json.dumps(settings),
    }
    found |= {name: spell(value) for name, value in settings.items() if value is not None}
    caputo = settings.get("caputo")
    if isinstance(caputo, dict) and isinstance(alpha := caputo.get("alpha"), float):
        found["alpha"] = alpha
    return found
