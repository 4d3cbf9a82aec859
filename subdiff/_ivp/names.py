"""The labels of a system's components, by which other labelled arguments are put in order."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff import _labels
from subdiff.errors import ArgumentError

T = TypeVar("T")

_NUMBERS = frozenset({int, float, complex, np.float64, np.complex128})


@attrs.frozen
class Names:
    """The labels of the components, if they have any."""

    labels: list[object] | None

    @classmethod
    def of(cls, *arguments: object) -> Names:
        """Return those of the first argument that has any."""
        each = (labels for value in arguments for labels in _labels.along_axes(value)[:1])
        return cls(next((labels for labels in each if labels is not None), None))

    def ordered(self, name: str, value: Any, axes: int = 1) -> Any:
        """Return a value with its first axes in the order of the components, if labelled."""
        # The usual values of fun, which is called often. Beside a number stand only numbers, and
        # NumPy makes NaN of a masked one.
        kind = type(value)
        if kind is np.ndarray or (
            kind is list and value and (type(value[0]) in _NUMBERS or _is_plain(value))
        ):
            return value
        check.unmasked(name, value)
        if self.labels is None or not (given := _labels.along_axes(value)):
            return value
        values = np.asarray(value)
        for axis, labels in enumerate(given[:axes]):
            if labels is None or labels == self.labels:
                continue
            if not len(labels) == len({*labels} & {*self.labels}) == len(self.labels):
                raise ArgumentError(
                    f"{name} has the labels {check.show(labels)}, but the components have "
                    f"{check.show(self.labels)}; give the same, or drop them with .to_numpy()."
                )
            places = {label: k for k, label in enumerate(labels)}
            values = values.take([places[label] for label in self.labels], axis)
        return values

    def listed(self, name: str, value: T) -> T:
        """Return a setting for each component as a list, if it is labelled."""
        if not _labels.along_axes(value):
            return value
        return cast(T, np.asarray(self.ordered(name, value)).tolist())


def _is_plain(rows: list[Any]) -> bool:
    """Tell whether a list holds only lists that start with a number."""
    for row in rows:  # noqa: SIM110
        if not (type(row) is list and row and type(row[0]) in _NUMBERS):
            return False
    return True
