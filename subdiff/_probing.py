"""All that is found out about users' functions by reading or by trying them.

A finding may be wrong. So it may shape a preconditioner, a first guess or a warning, or spare a
search once calls have confirmed it; the equation itself is always what the function returns.
"""

from __future__ import annotations

import builtins
import dis
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, TypeVar

import numpy as np

from subdiff import _checks as check
from subdiff._types import Array, Mask, Shape

T = TypeVar("T")
Decide = Callable[[bool], float]
"""Tells whether something holds on any process."""

# Nothing in these looks into its caller's variables, as pandas' query and numexpr do.
_TRUSTED = frozenset({"builtins", "cmath", "math", "numpy", "scipy", "_operator", "subdiff"})
_REFLECTIVE = locals, vars, eval, exec, getattr, globals, __import__
_IMPLICIT = frozenset({"__call__", "__getitem__", "__getattr__"})  # reached without being named
_MOST_OBJECTS = 300  # that are followed from one function; one that reaches more may do anything

# Trial fields differ from u by up to this share of its range: f is likely to be defined there.
_NUDGE = 0.01
# A field that varies by less than this share of its size is nudged as a uniform one is.
_FLAT = 1e-3
# Other nodes count if they move f by these shares of what its own node does and of the size of f.
# Less may come from an iteration inside f that ends when all nodes have converged.
_OF_CHANGE, _OF_SIZE = 1e-4, 1e-7
_FIRST, _SECOND = (0.1, 0.4), (0.7, 1.0)  # shares of the nudge, apart from 0 and from each other

# Trial values of a flux's variables lie within so many decades of 1, with either sign.
_DECADES = 1, 3, 12
TRIAL_VALUES = 2003  # of each kind; a prime, so that no axis of a grid repeats them
LONG_STEP = 2.0**100  # beside which any constant term vanishes, and by which division is exact
_LINEAR = 1e-13  # of the sum of the terms' magnitudes: what rounding leaves
_ARITHMETIC = frozenset({"add", "subtract", "negative", "positive", "multiply", "divide"})
_LOOKUPS = frozenset({"interp", "searchsorted", "digitize", "clip", "piecewise"})


def may_read(function: Callable[..., object], position: int, *arguments: object) -> bool:
    """Tell whether a function may look at a positional argument, as far as its code shows.

    It may unless it never names the parameter, and reaches nothing that could find it by other
    means: neither by name, nor among the further ``arguments`` that it will be given.
    """
    reached = [function, *arguments]
    if inspect.ismethod(function):
        function = function.__func__
        position += 1
    if not inspect.isfunction(function) or position >= function.__code__.co_argcount:
        return True
    return _names_parameter(function.__code__, position) or not _all_plain(reached)


@lru_cache(maxsize=256)
def _names_parameter(code: CodeType, position: int) -> bool:
    name = code.co_varnames[position]
    operands = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return name in code.co_cellvars or any(
        name == used or (isinstance(used, tuple) and name in used) for used in operands
    )


@lru_cache(maxsize=256)
def _names(code: CodeType) -> frozenset[str]:
    """Return the globals and attributes that some code names; an import counts as __import__."""
    imports = {"__import__" for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"}
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(imports, *inner)


def _all_plain(pending: list[object]) -> bool:
    """Tell whether these objects lead only to data, to trusted libraries and to code like that."""
    seen: dict[int, object] = {}
    holders: list[object] = []  # whose attributes count, if any code that is reached names them
    names = set(_IMPLICIT)
    while pending:
        for value in pending:
            seen[id(value)] = value
        if len(seen) > _MOST_OBJECTS or any(v is r for v in pending for r in _REFLECTIVE):
            return False
        found: list[object] = []
        for value in pending:
            if (parts := _parts(value)) is not None:
                found += parts
            elif _package(value) in _TRUSTED:
                continue
            elif isinstance(value, FunctionType):
                names |= _names(value.__code__)
                found += _variables(value)
            elif inspect.isroutine(value):  # compiled, and so unreadable
                return False
            else:
                holders.append(value)
        found += [attribute for holder in holders for attribute in _attributes(holder, names)]
        pending = [value for value in found if id(value) not in seen]
    return True


def _parts(value: object) -> list[object] | None:
    """Return what a container or a wrapper holds, and None for anything else."""
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return [item for item in items if not isinstance(item, int | float | str)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    return [value.fget] if isinstance(value, property) else None


def _package(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    if isinstance(value, FunctionType):  # its __module__ may be that of a function that it wraps
        return str(value.__globals__.get("__name__")).partition(".")[0]
    named = inspect.isbuiltin(value) or isinstance(value, type)
    module = (value if named else type(value)).__module__ or "builtins"  # None for a method
    return module.partition(".")[0]


def _variables(function: FunctionType) -> Iterator[object]:
    """Yield the objects that a function has access to, besides its arguments."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for name in _names(function.__code__):
        yield function.__globals__.get(name, vars(builtins).get(name))
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it may be empty
            yield cell.cell_contents


def _attributes(holder: object, names: Iterable[str]) -> Iterator[object]:
    """Yield the attributes of these names in an object and its classes, and run no code."""
    kinds = (holder if isinstance(holder, type) else type(holder)).__mro__[:-1]
    for space in (getattr(holder, "__dict__", {}), *map(vars, kinds)):
        for name in names:
            value = space.get(name)
            yield getattr(holder, name, None) if type(value) is MemberDescriptorType else value


def changes_with(call: Callable[[T], object], arguments: Iterable[T]) -> bool:
    """Tell whether a call gives different numbers for some of these arguments, or refuses one."""
    first = None
    try:
        with np.errstate(all="ignore"):
            for argument in arguments:
                values = np.array(call(argument))  # a copy, as the function may use its array again
                if first is None:
                    first = values
                elif not np.array_equal(first, values, equal_nan=True):
                    return True
    except Exception:  # the run may never come there, so the function has every right to
        return True
    return False


def couples_nodes(
    f: Callable[[Array], Array | float], u: Array, shape: Shape, anywhere: Decide = float
) -> bool:
    """Tell whether f, which maps fields to fields, is seen to couple nodes near u.

    A pointwise f of a patchwork of two fields is the same patchwork of its values for each. That
    takes three calls. Where f is undefined or random, nothing is seen.
    """
    random = np.random.default_rng(0)
    patches = random.random(shape)
    patches = patches < (patches.min() + patches.max()) / 2
    for direction in (1, -1):  # the second in case u lies at the edge of the domain of f
        nudge = direction * _nudge(u, shape)
        # Neither field is uniform or zero, which would hide a term such as u ∂u/∂x.
        first = u + nudge * random.uniform(*_FIRST, u.shape)
        at_first = _attempt(f, first)
        if anywhere(bool(np.isfinite(at_first).any(axis=_nodes(u, shape)).all())):
            break
    second = u + nudge * random.uniform(*_SECOND, u.shape)
    at_second, at_both = _attempt(f, second), _attempt(f, np.where(patches, first, second))
    with np.errstate(all="ignore"):
        leak = np.abs(at_both - np.where(patches, at_first, at_second))
        size = np.abs(at_first).max(
            _nodes(u, shape), keepdims=True, where=np.isfinite(at_first), initial=0.0
        )
        coupled = leak > _OF_CHANGE * np.abs(at_first - at_second) + _OF_SIZE * size
    if not anywhere(bool(coupled.any())):
        return False
    return not anywhere(not np.array_equal(_attempt(f, first), at_first, equal_nan=True))


def _nodes(u: Array, shape: Shape) -> tuple[int, ...]:
    return tuple(range(u.ndim - len(shape), u.ndim))


def _nudge(u: Array, shape: Shape) -> Array:
    """Return a small change that keeps each species in its range; if uniform, towards zero."""
    low, high = (bound(_nodes(u, shape), keepdims=True) for bound in (u.min, u.max))
    size = np.maximum(high, -low)
    flat = high - low <= _FLAT * size
    reach = np.where(flat, np.where(size > 0, size, 1.0), high - low)
    return _NUDGE * np.where(u > np.where(flat, 0.0, (low + high) / 2), -reach, reach)


def _attempt(f: Callable[[Array], Array | float], u: Array) -> Array:
    # The run may never come to these values, so f has every right to refuse them.
    with suppress(Exception), np.errstate(all="ignore"):
        values = f(check.locked(u))
        return np.where(np.isfinite(values), values, np.nan)
    return np.full(u.shape, np.nan)


def _trials(shape: Shape) -> Iterator[Array]:
    random = np.random.default_rng(0)
    for decades in _DECADES:
        signs, powers = random.uniform(-1, 1, (2, TRIAL_VALUES))
        yield np.resize(np.sign(signs) * 10 ** (decades * powers), shape)


def dependence(f: Callable[[Array], Array], shape: Shape, outputs: int) -> Mask:
    """Tell at [i, j] whether row i of a pointwise f is seen to depend on row j of its argument.

    What cannot be tried counts as a dependence.
    """
    depends = np.zeros((outputs, shape[0]), bool)
    for trial in _trials(shape):
        before = _attempt(f, trial.copy())[:outputs]
        for j, row in enumerate(trial):
            moved = trial.copy()
            moved[j] = -0.7 / row
            after = _attempt(f, moved)[:outputs]
            differs = (before != after) & ~(np.isnan(before) & np.isnan(after))
            depends[:, j] |= differs.reshape(outputs, -1).any(axis=1) | np.isnan(before).all()
    return depends


def seems_linear(f: Callable[[Array], Array], shape: Shape) -> bool:
    """Tell whether a pointwise f looks like a constant plus constants times its rows."""
    offset, slopes = _attempt(f, np.zeros(shape)), []
    for j in range(shape[0]):
        far = np.zeros(shape)
        far[j] = LONG_STEP
        slopes.append((_attempt(f, far) - offset) / LONG_STEP)
    for trial in _trials(shape):
        with np.errstate(all="ignore"):
            terms = [offset, *(slope * row for slope, row in zip(slopes, trial, strict=True))]
            error = np.abs(_attempt(f, trial) - sum(terms))
            if not (error <= _LINEAR * np.abs(terms).sum(axis=0)).all():
                return False
    return _only_arithmetic(f, trial)


def _only_arithmetic(f: Callable[[Array], Array], trial: Array) -> bool:
    """Tell whether f is seen to compare or look up nothing, which rules out a narrow window."""
    seen: set[str] = set()

    class Traced(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
            seen.add(ufunc.__name__)
            options.pop("out", None)
            result = getattr(ufunc, method)(*map(np.asarray, inputs), **options)
            return result.view(Traced) if isinstance(result, np.ndarray) else result

        def __array_function__(self, function: Any, *rest: Any) -> Any:
            seen.update(_LOOKUPS & {function.__name__})
            return super().__array_function__(function, *rest)

    return bool(np.isfinite(_attempt(f, trial.view(Traced))).all()) and seen <= _ARITHMETIC
