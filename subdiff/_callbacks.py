"""Telling users what is wrong with a function of theirs."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable

from subdiff.errors import ArgumentTypeError, is_ours, warn_accuracy

# Names that mean the unknown. Others, such as v, y, rho and theta, as often mean a coordinate.
SOLUTION = {"u", "uh", "u_h", "c", "conc", "concentration", "temperature", "sol", "solution"}
_MEANINGS = {"x": "the coordinates x", "t": "the time t"}

_WHOLE = "It gets the values at all nodes at once, as arrays, so"
_TUPLE = "{x} is a tuple of coordinate arrays, so write x[0], in one dimension too."
# Parts of the messages of NumPy and Python, and the remedy.
_REMEDIES = (
    (
        ("arrays can be converted to Python scalars", "ndarray doesn't define __"),
        f"{_WHOLE} use NumPy's functions, such as np.sin and np.round, in place of those of math "
        "and of float, int and round; or wrap a function of numbers in np.vectorize.",
    ),
    (
        ("The truth value of an array", "The truth value of an empty array"),
        f"{_WHOLE} write np.where(condition, a, b) for if, np.maximum and np.minimum for max and "
        "min, and (a < b) & (b < c) for a < b < c and for 'and'.",
    ),
    (
        ("only integer scalar arrays can be converted", "unhashable type: 'numpy.ndarray'"),
        f"{_WHOLE} look values up in an array, or with np.interp, not in a list or a dict.",
    ),
    (("'tuple'", '"tuple"', "not tuple", "can't multiply sequence"), _TUPLE),
    (
        ("inhomogeneous shape",),
        f"{_TUPLE} To return numbers beside fields, use a list, not np.array.",
    ),
)


def _signature(function: Callable[..., object], follow_wrapped: bool) -> inspect.Signature | None:
    try:
        if sys.version_info >= (3, 14):  # which would evaluate names that only type checkers know
            from annotationlib import Format

            return inspect.signature(
                function, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF
            )
        return inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # some built-in functions have none
        return None


def signature_of(function: Callable[..., object]) -> tuple[inspect.Signature | None, bool]:
    """Return the signature of a function, if it has one, and whether that is certain.

    A wrapper need not take what the function in it does, so its own signature counts. If that is
    ``*args``, the one within is the best guess.
    """
    own = _signature(function, follow_wrapped=False)
    if own is not None and all(p.kind != p.VAR_POSITIONAL for p in own.parameters.values()):
        return own, True
    if inspect.isfunction(function) and hasattr(function, "__wrapped__"):
        return signature_of(function.__wrapped__)[0], False
    inner = _signature(function, follow_wrapped=True)
    names = [list(signature.parameters) for signature in (own, inner) if signature is not None]
    return inner, own is not None and names[0] == names[-1]


def check_signature(name: str, function: Callable[..., object], call: str) -> None:
    """Raise if a function cannot be called as ``f(call)``, and warn if it seems to expect u."""
    signature, certain = signature_of(function)
    if signature is None:
        return
    try:
        passed = signature.bind(*call.split(", ")).arguments
    except TypeError as error:
        if not certain:
            return
        raise ArgumentTypeError(
            f"{name} is called as f({call}), with x a tuple of coordinate arrays; "
            f"got a function of {signature}."
        ) from error
    for parameter, given in passed.items():
        # T is a temperature, unless it stands where the time does.
        unknown = parameter.lower() in SOLUTION or (parameter, given) == ("T", "x")
        if unknown and given in _MEANINGS:
            remedy = (
                "Put the parameters in that order"
                if call.startswith("u")
                else "It cannot depend on the solution, as a Reaction or a ConservationLaw can"
            )
            warn_accuracy(
                f"{name} is called as f({call}), so its parameter {parameter!r} gets "
                f"{_MEANINGS[given]}, not the solution. {remedy}; if {given} is meant, "
                f"name the parameter {given}."
            )
            return


def explain(name: str, error: Exception, x: str) -> None:
    """Raise an error that has the remedy, if a callback made one of the usual mistakes.

    Otherwise return, for the caller to raise the error as it is. ``x`` says which argument of
    the callback holds the coordinates.
    """
    if type(error) not in (TypeError, ValueError):
        return
    for signs, remedy in _REMEDIES:
        if any(sign in str(error) for sign in signs):
            raise ArgumentTypeError(
                f"{name} failed{_place(error)}: {str(error).partition('. ')[0].rstrip('.')}. "
                + remedy.format(x=f"Its {x} argument")
            ) from error


def _place(error: Exception) -> str:
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not is_ours(frame):
            return f" in {frame.f_code.co_name} ({frame.f_code.co_filename}, line {line})"
    return ""
