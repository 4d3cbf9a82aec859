"""Telling users what is wrong with a function of theirs."""

from __future__ import annotations

import dis
import inspect
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from types import CodeType

from subdiff.errors import ArgumentTypeError, is_ours, warn_accuracy

# Names that mean the unknown. Others, such as v, y, rho and theta, as often mean a coordinate.
_SOLUTION = {"u", "uh", "u_h", "c", "conc", "concentration", "temperature", "sol", "solution"}
_MEANINGS = {"x": "the coordinates x", "t": "the time t"}

# With these a function can find a parameter by its name, as numexpr's evaluate does.
_BY_NAME = frozenset({"locals", "vars", "eval", "exec", "evaluate", "_getframe"})
_TRACES = frozenset({"append", "add", "extend", "update", "write", "print", "next"})
_REDUCTIONS = frozenset(
    [
        "all",
        "allclose",
        "amax",
        "amin",
        "any",
        "argmax",
        "argmin",
        "average",
        "count_nonzero",
        "dot",
        "einsum",
        "inner",
        "max",
        "mean",
        "median",
        "min",
        "norm",
        "prod",
        "sum",
        "trapezoid",
    ]
)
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


def check_signature(name: str, function: Callable[..., object], call: str) -> None:
    """Raise if a function cannot be called as ``f(call)``, and warn if it seems to expect u."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        passed = signature.bind(*call.split(", ")).arguments
    except TypeError as error:
        raise ArgumentTypeError(
            f"{name} is called as f({call}), with x a tuple of coordinate arrays; "
            f"got a function of {signature}."
        ) from error
    for parameter, given in passed.items():
        # T is a temperature, unless it stands where the time does.
        unknown = parameter.lower() in _SOLUTION or (parameter, given) == ("T", "x")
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


def may_read(function: Callable[..., object], position: int) -> bool:
    """Tell whether a function may look at a positional argument, as far as its code shows."""
    if inspect.ismethod(function):
        function, position = function.__func__, position + 1
    if not inspect.isfunction(function) or position >= (code := function.__code__).co_argcount:
        return True
    return _reads(code, position)


@lru_cache(maxsize=256)
def _reads(code: CodeType, position: int) -> bool:
    name = code.co_varnames[position]
    if name in code.co_cellvars or _BY_NAME.intersection(code.co_names):
        return True
    operands = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return any(name == used or (isinstance(used, tuple) and name in used) for used in operands)


def may_reduce(function: Callable[..., object]) -> bool:
    """Tell whether a function, or one that it names, may combine the entries of an array."""
    pending, seen = [function], set[object]()
    while pending:
        if inspect.isfunction(each := inspect.unwrap(pending.pop())) and each not in seen:
            seen.add(each)
            if _REDUCTIONS.intersection(names := _names(each.__code__)):
                return True
            pending += [each.__globals__[n] for n in names if callable(each.__globals__.get(n))]
            with suppress(ValueError):  # a cell may be empty
                cells = (cell.cell_contents for cell in each.__closure__ or ())
                pending += filter(callable, cells)
    return False


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def has_effects(function: Callable[..., object]) -> bool:
    """Tell whether a function may leave a trace of its calls, as far as its own code shows."""
    return not inspect.isfunction(function) or _stores(function.__code__)


@lru_cache(maxsize=256)
def _stores(code: CodeType) -> bool:
    stores = (step.opname for step in dis.get_instructions(code) if "STORE" in step.opname)
    return any("FAST" not in name for name in stores) or bool(_TRACES.intersection(code.co_names))
