"""What the parameters of an event's function stand for, going by their names."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter

from subdiff._callbacks import SOLUTION, check_signature, signature_of
from subdiff.errors import ArgumentError, warn_accuracy

_USUAL = "u", "x", "t"
_MEANINGS = {
    **dict.fromkeys([*SOLUTION, "field", "state"], "u"),
    **dict.fromkeys(["x", "xs", "coords", "coordinates", "nodes", "pos", "position"], "x"),
    **dict.fromkeys(["t", "time"], "t"),
}


def meanings(function: Callable[..., object]) -> tuple[str, ...]:
    """Return "u", "x", "t" or "grid" for each argument that a function is to get."""
    names = _names(function)
    others = [name for name in names if name != "grid"]
    if len(others) == 2:
        found = _of_two(*others)
    elif len(others) == 3:
        found = _of_three(others)
    elif len(others) == 1 and others != names:
        found = ["t" if _meaning(others[0]) == "t" else "u"]
    else:
        check_signature("function", function, ", ".join(_USUAL))
        return _USUAL
    return tuple("grid" if name == "grid" else found.pop(0) for name in names)


def _meaning(name: str) -> str | None:
    bare = name.strip("_")
    return None if bare == "T" else _MEANINGS.get(bare.lower())  # T is a temperature as often


def _names(function: Callable[..., object]) -> list[str]:
    """Return those of the parameters that must be given, and of a time that follows (u, x)."""
    signature, certain = signature_of(function)
    if signature is None:
        return []
    positional = [p for p in signature.parameters.values() if p.kind < Parameter.VAR_POSITIONAL]
    names = [p.name for p in positional if p.default is Parameter.empty]
    known = [name == "grid" or _meaning(name) or name == "y" for name in names]
    if not certain and len(names) > 2 and all(known[:2]) and not any(known[2:]):
        return names[:2]  # the wrapper supplies the rest
    if [_meaning(p.name) for p in positional[1:3]] == ["x", "t"] and len(names) == 2:
        return [p.name for p in positional[:3]]
    return names


def _of_two(first: str, second: str) -> list[str]:
    one, other = _meaning(first), _meaning(second)
    # Beside a time stands the solution, even under the name x, which is usual for a system.
    if one == "t":
        return ["t", "u"]
    if other == "t":
        return ["u", "t"]
    if other == "x" and (one == "u" or first == "y"):
        return ["u", "x"]
    if (one, other) == ("x", "u"):
        return ["x", "u"]
    if first.startswith("_") and one is None:
        return ["t", "u"]
    if second.startswith("_") and other is None:
        return ["u", "t"]
    remedy = "name them (u, x), (u, t) or (t, u), or take all of (u, x, t)."
    if one == "u" or first == "y" or other == "x":
        raise ArgumentError(
            f"function has the parameters ({first}, {second}), which do not tell what it is to "
            f"get; {remedy}"
        )
    if one == "x" or not (other == "u" or second == "y"):
        warn_accuracy(
            f"function has the parameters ({first}, {second}), and gets the time and the solution, "
            f"in SciPy's order; to say what is meant, {remedy}"
        )
    return ["t", "u"]


def _of_three(names: list[str]) -> list[str]:
    named = [_meaning(name) for name in names]
    if all(meaning in (None, usual) for meaning, usual in zip(named, _USUAL, strict=True)):
        return list(_USUAL)
    left = [usual for usual in _USUAL if usual not in named]
    if len(left) == named.count(None) <= 1:
        return [meaning or left[0] for meaning in named]
    if named[1:] == ["x", "t"]:  # the solution under a name such as x
        return list(_USUAL)
    raise ArgumentError(
        f"function has the parameters ({', '.join(names)}), but is called as f(u, x, t); put them "
        "in that order, and bind any others with functools.partial."
    )
