"""Arrays whose dimensions have names, such as xarray's, which is never imported here.

They become plain arrays in two stages: `align` goes by the coordinates, where the positions of the
nodes are known, and `arrange` by the names of the dimensions, where the shape is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from subdiff._types import Array, Coordinates, Indices, Shape
from subdiff.errors import ArgumentError, warn_accuracy

_AXES = {"x": 0, "y": 1, "z": 2}
_ONLY_AXIS = {"x": 0, "r": 0, "node": 0}
# A coordinate names a node if it is this close, in spacings: it may have been rounded for a file.
_NEAR = 0.01
_SINGLE = float(np.finfo(np.float32).eps)  # or stored in single precision


@attrs.frozen(eq=False)
class Labelled:
    """Values, the names of their dimensions, and each 1-D coordinate with its dimension."""

    values: NDArray[Any]
    dims: tuple[str, ...]
    coords: dict[str, tuple[str, NDArray[Any]]]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


def read(value: Any) -> Labelled | None:
    """Return the values and labels of an array that has ``dims``, and None for anything else."""
    dims = getattr(value, "dims", None)
    if not isinstance(dims, tuple) or not dims:
        return None
    if isinstance(value, Labelled):
        return value
    coords = {
        str(key).lower(): (str(labels.dims[0]).lower(), np.array(labels))
        for key, labels in getattr(value, "coords", {}).items()
        if len(labels.dims) == 1
    }
    return Labelled(np.asarray(value), tuple(str(dim).lower() for dim in dims), coords)


def _is_pandas(value: object) -> bool:
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return hasattr(value, "iloc") and "pandas" in packages


def along_axes(value: Any) -> list[list[object] | None]:
    """Return the labels of each axis of a labelled array, or None; nothing for other values."""
    if _is_pandas(value):
        each = [index.tolist() for index in value.axes]
    elif (array := read(value)) is not None:
        each = [array.coords[d][1].tolist() if d in array.coords else [] for d in array.dims]
    else:
        return []
    return [None if labels == list(range(len(labels))) else labels for labels in each]


def _axes(ndim: int) -> dict[str, int]:
    return _ONLY_AXIS if ndim == 1 else {name: k for name, k in _AXES.items() if k < ndim}


def spare_lengths(array: Labelled, ndim: int) -> list[int]:
    """Return the lengths of the dimensions that are not named after an axis of a field."""
    pairs = zip(array.dims, array.values.shape, strict=True)
    return [length for dim, length in pairs if dim not in _axes(ndim)]


def align(name: str, value: object, x: Coordinates, entries: Sequence[str] = ()) -> object:
    """Pick, in any labelled arrays, the values at the nodes x and those of the named entries.

    ``entries`` are the names of the species, or of the components of a vector.
    """
    if isinstance(value, list | tuple):
        return [p if type(p) is np.ndarray else align(name, p, x, entries) for p in value]
    if (array := read(value)) is None:
        return value
    values, coords = array.values, dict(array.coords)
    for key, (dim, labels) in array.coords.items():
        k = None if key == "node" else _axes(len(x)).get(key)  # nodes are labelled by number
        index = None
        if k is not None and dim == key and x[k].size == max(x[k].shape):
            index = _match(name, key, labels, x[k].ravel())
        elif k is not None and dim != key and labels.shape == x[k].shape:
            # One coordinate of scattered nodes cannot tell which node is which.
            if not _agree(labels, x[k]):
                _warn(name, key, labels, x[k])
        elif dim == key and entries and _are_names(labels):
            if set(entries) <= set(labels.tolist()):
                index = np.array([labels.tolist().index(entry) for entry in entries])
            else:
                _warn(name, key, labels, np.array(entries))
        else:
            continue
        del coords[key]
        if index is not None:
            values = values.take(index, array.dims.index(dim))
    return Labelled(values, array.dims, coords)


def _are_names(labels: NDArray[Any]) -> bool:
    return labels.size > 0 and isinstance(labels[0], str)


def _agree(labels: NDArray[Any], nodes: Array) -> bool:
    if labels.shape != nodes.shape or labels.dtype.kind not in "iuf":
        return False
    return bool(np.array_equal(labels, nodes) or (np.abs(labels - nodes) <= _slack(labels)).all())


def _slack(labels: NDArray[Any]) -> float:
    distinct = np.unique(labels).astype(float)
    gap = float(np.diff(distinct).min()) if distinct.size > 1 else 0.0
    rounding = _SINGLE * float(np.abs(distinct).max())
    return max(_NEAR * gap, rounding if labels.dtype == np.float32 or not gap else 0.0)


def _match(name: str, key: str, labels: NDArray[Any], nodes: Array) -> Indices | None:
    """Return where each node is among the labels, or None to take the values as they come."""
    if _agree(labels, nodes):
        return None
    if labels.size and labels.dtype.kind in "iuf":
        order = np.argsort(labels)
        ranked, slack = labels[order].astype(float), _slack(labels)
        places = np.minimum(np.searchsorted(ranked, nodes - slack), len(ranked) - 1)
        if (np.abs(ranked[places] - nodes) <= slack).all():
            return order[places]
    if 1 != labels.size != nodes.size != 1:
        raise ArgumentError(
            f"{name} has the coordinates {key}={_span(labels)}, but values are needed at "
            f"{_span(nodes)}; interpolate it to those, as .interp({key}=...) does."
        )
    _warn(name, key, labels, nodes)
    return None


def _warn(name: str, key: str, labels: NDArray[Any], wanted: NDArray[Any]) -> None:
    warn_accuracy(
        f"{name} has the coordinates {key}={_span(labels)}, but values are needed at "
        f"{_span(wanted)}; they are taken by position. Interpolate or relabel it, or drop the "
        f"coordinates with .drop_vars({key!r}) if that is meant."
    )


def _span(labels: NDArray[Any]) -> str:
    return np.array2string(labels, precision=6, threshold=4, edgeitems=2, separator=", ")


def arrange(name: str, value: object, shape: Shape, lead: Shape = ()) -> object:
    """Return a labelled array as a plain one with the axes of ``lead + shape``, some of length 1.

    Dimensions with other names than the axes' fill the places left, in their order.
    """
    if (array := read(value)) is None:
        return value
    axes, dims = _axes(len(shape)), array.dims
    places = {axes[dim]: i for i, dim in enumerate(dims) if dim in axes}
    spare = [i for i in range(len(dims)) if i not in places.values()]
    if len(spare) > len(lead):
        spare.sort(key=lambda i: not dims[i].startswith("species"))
    first, rest = spare[: len(lead)], spare[len(lead) :]
    for dim in (dims[i] for i in first):
        if dim in array.coords and _are_names(labels := array.coords[dim][1]):
            warn_accuracy(
                f"{name} has the labels {dim}={_span(labels)}, which are not read here. Put its "
                f"entries in the order of the species, and drop them with .drop_vars({dim!r})."
            )
    if not places and not (lead and "species" in dims):
        return array.values
    free = [k for k in range(len(shape)) if k not in places]
    if len(rest) != len(free):
        free = [k for k in free if shape[k] > 1]  # a side has no extent across itself
    foreign = any(dims[i] == "time" for i in spare) or any(dims[i] == "species" for i in rest)
    if foreign or len(first) < len(lead) or len(rest) not in (0, len(free)):
        wanted = ("species",) * len(lead) + (tuple(axes) if len(shape) > 1 else ("x",))
        raise ArgumentError(
            f"{name} has the dims {dims}, but {wanted} are needed, in any order; select from the "
            "others, as .isel(time=-1) does, and give one entry per species if there are several."
        )
    places |= dict(zip(free, rest, strict=False))
    values = array.values.transpose(*first, *(places[k] for k in sorted(places)))
    return np.expand_dims(values, [len(lead) + k for k in range(len(shape)) if k not in places])
