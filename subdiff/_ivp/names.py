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
        if type(value) is np.ndarray or (type(value) is list and _is_plain(value)):
            return value  # the usual values of fun, which is called often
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


def _is_plain(values: list[Any]) -> bool:
    """Tell at little cost whether a list, or a list of lists, holds no array with a mask."""
    if values and type(values[0]) is list:
        return all(type(row) is list and _NUMBERS.issuperset(map(type, row)) for row in values)
    return _NUMBERS.issuperset(map(type, values))
