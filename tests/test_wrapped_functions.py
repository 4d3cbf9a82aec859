"""Functions whose signatures are not what they seem."""

import functools
import sys

import numpy as np
import pytest

import subdiff as sd

POOL = sd.Laplacian(sd.Grid([(0, 1)], 4), boundary=sd.Neumann(0))


def decay(u, x, t, rate):
    return -rate * u


def of_u(u):
    return -2 * u


def passing(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def final(f):
    return sd.solve(POOL, 1, alpha=1, t_end=1, nonlinearity=sd.Reaction(f)).final


@pytest.mark.parametrize(
    "f",
    [
        functools.update_wrapper(functools.partial(decay, rate=2), decay),
        functools.update_wrapper(functools.partial(passing(decay), rate=2), decay),
        passing(functools.update_wrapper(functools.partial(decay, rate=2), decay)),
        functools.wraps(decay)(lambda u, x, t: decay(u, x, t, 2)),
        functools.wraps(decay)(lambda *args: decay(*args, 2)),
        functools.wraps(of_u)(lambda u, x, t: of_u(u)),
        functools.wraps(of_u)(lambda u, *_: of_u(u)),
    ],
)
def test_a_wrapper_is_judged_by_what_it_takes(f):
    np.testing.assert_allclose(final(f), np.exp(-2), rtol=1e-6)


def test_a_wrapper_that_takes_too_little():
    with pytest.raises(sd.ArgumentError, match=r"called as f\(u, x, t\)"):
        sd.Reaction(functools.wraps(lambda u, x, t: u)(lambda u: u))


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_that_only_type_checkers_know():
    def f(u: Field, x: grids.Points, t: float) -> Field:  # noqa: F821
        return -2 * u

    def half(u: Field, x: Points) -> float:  # noqa: F821
        return u[0] - 0.5

    for function in f, passing(f), functools.partial(f):
        np.testing.assert_allclose(final(function), np.exp(-2), rtol=1e-6)
    found = sd.solve(POOL, 1, alpha=1, t_end=1, source=-1, observers=[sd.Event(half)])
    np.testing.assert_allclose(found.series["event"].t, [0.5])
    with pytest.raises(sd.ArgumentError, match="called as"):
        sd.Reaction(half)
