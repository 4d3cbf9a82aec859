"""Data that users give as a number, an array or a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from subdiff import _checks as check
from subdiff._types import Array, Coordinates, Shape
from subdiff.errors import ArgumentTypeError


def keep(name: str, data: object, call: str) -> object:
    """Check data as far as can be done without a grid, and detach them from the user's arrays."""
    if callable(data):
        _check_signature(name, data, call)
        return data
    if isinstance(data, list | tuple) and not all(isinstance(d, float | int) for d in data):
        return tuple(keep(f"{name}[{i}]", part, call) for i, part in enumerate(data))
    values = check.array(name, data)
    return float(values) if values.ndim == 0 else values


def _check_signature(name: str, function: Callable[..., object], call: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*call.split(","))
    except TypeError as error:
        raise ArgumentTypeError(
            f"{name} is called as f({call}), with x a tuple of coordinate arrays; "
            f"got a function of {signature}."
        ) from error


def varies(data: object) -> bool:
    """Tell whether kept data hold a function."""
    return callable(data) or (isinstance(data, tuple) and any(map(varies, data)))


def evaluate(data: object, x: Coordinates, *t: float) -> object:
    """Call the functions in kept data."""
    if callable(data):
        try:
            return data(x, *t)
        except (TypeError, ValueError) as error:
            if "tuple" not in str(error) and "inhomogeneous" not in str(error):
                raise
            raise ArgumentTypeError(
                f"the function {getattr(data, '__name__', data)} failed: {error}. Its first "
                "argument is a tuple of coordinate arrays, so write x[0], in one dimension too."
            ) from error
    return [evaluate(part, x, *t) for part in data] if isinstance(data, tuple) else data


def sample(name: str, data: object, x: Coordinates, shape: Shape, species: Shape = ()) -> Array:
    """Return the finite values on the nodes of kept data that do not depend on time."""
    return check.finite(name, check.field(name, evaluate(data, x), shape, species))
