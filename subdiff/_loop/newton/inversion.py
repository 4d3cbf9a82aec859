"""Moving each node until a rising function of it has changed by a given amount."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subdiff._types import Array

_CLOSE = 0.1  # the share of the change that may be missed, which Newton's method soon makes up for
_TRIES = 40  # of which every third halves the bracket, and so finds a ramp of 1e-4 of it for sure
_SHORTEST, _LONGEST = 1e-12, 1e6  # factors on a move, from one try to the next
_BLIND = 30.0  # the same where the secant says nothing
_WIDENINGS, _BISECTIONS = 120, 200  # which cover 70 decades above a first move, and 60 below


def moves_for(
    change: Callable[[Array], Array], wanted: Array, first: Array, most: Array, slack: Array
) -> Array:
    """Return the moves, of at ``most`` these magnitudes, whose ``change`` is about that ``wanted``.

    The ``first`` moves have the right signs. A change that is off by ``slack`` will do. The tries
    follow the secant in logarithms, which is exact for a power. The last call is at the result.
    """
    signs, goal = np.sign(first), np.abs(wanted)
    now, allowed = np.minimum(np.abs(first), most), _CLOSE * goal + slack
    low, high = np.zeros(now.shape), np.full(now.shape, np.inf)
    before = reached_before = np.zeros(())
    for count in range(_TRIES):
        reached = signs * change(signs * now)
        short = reached < goal  # and NaN is too far
        done = (np.abs(reached - goal) <= allowed) | (short & (now >= most)) | (now == 0)
        if done.all():
            return np.asarray(signs * now)
        low, high = np.where(short, now, low), np.where(short, high, now)
        power = np.log(reached / reached_before) / np.log(now / before) if count else 1.0
        factors = np.clip((goal / np.maximum(reached, 0.0)) ** (1 / power), _SHORTEST, _LONGEST)
        secant = np.minimum(now * factors, most)
        middle = np.where(high < np.inf, (low + high) / 2, np.minimum(_BLIND * now, most))
        inside = (low < secant) & (secant < high) & ((count % 3 < 2) | (low == 0))
        before, reached_before = now, reached
        now = np.where(done, now, np.where(inside, secant, middle))
    moves = signs * np.where(done, now, np.where(high < np.inf, high, low))
    change(moves)
    return np.asarray(moves)


def inverse(function: Callable[[Array], Array], u: Array, goal: Array, slack: Array) -> Array:
    """Return the values nearest to u at which a rising function reaches a goal, or else NaN.

    A node that is within ``slack`` of it stays. This is slow and sure, and serves outside of steps.
    """
    gaps = goal - function(u)
    signs = np.where(np.abs(gaps) > slack, np.sign(gaps), 0.0)

    def short(values: Array) -> Array:
        return np.asarray(signs * (goal - function(values)) > 0)

    near, far = u, u + signs * (np.abs(u).max() or 1.0)
    for _ in range(_WIDENINGS):
        if not (more := short(far)).any():
            break
        near, far = np.where(more, far, near), np.where(more, u + 4 * (far - u), far)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if ((middle == near) | (middle == far)).all():
            break
        before = short(middle)
        near, far = np.where(before, middle, near), np.where(before, far, middle)
    return np.where(more | np.isnan(function(far)), np.nan, far)
