"""Data that users give as a number, an array or a function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _labels
from subdiff._callbacks import check_signature, explain
from subdiff._types import Array, Coordinates, Shape
from subdiff.table import Table, entry, labelled_values


def keep(name: str, data: object, call: str) -> object:
    """Check data as far as can be done without a grid, and detach them from the user's arrays."""
    if callable(data):
        check_signature(name, data, call)
        return data
    if isinstance(data, list | tuple) and not all(isinstance(d, float | int) for d in data):
        return tuple(keep(f"{name}[{i}]", part, call) for i, part in enumerate(data))
    if (labelled := _labels.read(data)) is not None:
        return attrs.evolve(labelled, values=check.array(name, labelled.values))
    values = check.array(name, data)
    return float(values) if values.ndim == 0 else values


def varies(data: object) -> bool:
    """Tell whether kept data hold a function."""
    return callable(data) or (isinstance(data, tuple) and any(map(varies, data)))


def evaluate(
    data: object, x: Coordinates, *t: float, name: str = "a field", species: Sequence[str] = ()
) -> object:
    """Call the functions in kept data, and align labelled arrays with x and the species."""
    if isinstance(data, tuple):
        return [evaluate(part, x, *t, name=name, species=species) for part in data]
    if isinstance(data, Table) and t and labelled_values(data) is not None:
        data = entry(data, *t)
    elif callable(data):
        try:
            data = _copied(data(x, *t))  # the function may use its array again
        except (TypeError, ValueError) as error:
            explain(name, error, "first")
            raise
    return (
        data
        if type(data) in (np.ndarray, float, np.float64)
        else _labels.align(name, data, x, species)
    )


def _copied(values: object) -> object:
    if type(values) in (list, tuple):
        return [_copied(part) for part in cast(Sequence[object], values)]
    return values.copy() if isinstance(values, np.ndarray) else values


def sample(
    name: str, data: object, x: Coordinates, shape: Shape, species: Sequence[str] = ()
) -> Array:
    """Return the finite values on the nodes of kept data that do not depend on time."""
    values = evaluate(data, x, name=name, species=species)
    return check.finite(name, check.field(name, values, shape, (len(species),) if species else ()))
