"""Finding out whether a reaction at one node depends on u at others."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from subdiff import _checks as check
from subdiff import _labels
from subdiff._types import Array, Shape

Decide = Callable[[bool], float]
"""Tells whether something holds on any process."""

# The trial fields differ from u by up to this share of its range: f is likely to be defined there.
_NUDGE = 0.01
# A field that varies by less than this share of its size is nudged as a uniform one is.
_FLAT = 1e-3
# Other nodes count if they move f by these shares of what its own node does and of the size of f.
# Less may come from an iteration inside f that ends when all nodes have converged.
_OF_CHANGE, _OF_SIZE = 1e-4, 1e-7

NOT_POINTWISE = (
    "is not pointwise: its value at one node depends on u at others, which its derivative cannot "
    "express. Put transport in the operator, such as a ConservationLaw, whose flux and production "
    "get the gradient; for the larger of two values write np.maximum, not np.max"
)

_FIRST, _SECOND = (0.1, 0.4), (0.7, 1.0)  # shares of the nudge, apart from 0 and from each other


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


def is_labelled(value: object) -> bool:
    """Tell whether f returned a DataArray, which arithmetic with the plain u may have scrambled."""
    parts = value if isinstance(value, list | tuple) else [value]
    return any(_labels.read(part) is not None for part in parts)
