"""A function of a user's may fill and return the same array at every call."""

import functools

import numpy as np
import pytest
from exact import wave

import subdiff as sd

LINE, SQUARE = sd.Grid([(0, 1)], 12), sd.Grid([(0, 1)] * 2, 3, degree=3)


def reusing(function):
    arrays = {}

    @functools.wraps(function)
    def call(*arguments):
        values = np.asarray(function(*arguments))
        kept = arrays.setdefault(values.shape, np.empty_like(values))
        kept[...] = values
        return kept

    return call


def solve(operator, **options):
    return sd.solve(operator, wave, alpha=0.5, t_end=1, **options).final


CASES = {
    "reaction": lambda w: solve(
        sd.Laplacian(LINE), nonlinearity=sd.Reaction(w(lambda u, x, t: u * (1 - u)))
    ),
    "check": lambda w: sd.check_derivative(
        sd.Reaction(w(lambda u, x, t: u * u), w(lambda u, x, t: 2 * u)), [0, 0.5, 1]
    ),
    "layers": lambda w: solve(sd.Laplacian(LINE, w(lambda x: np.where(x[0] < 0.43, 1, 3.0)))),
    "sides": lambda w: solve(
        sd.Laplacian(SQUARE, 1, sd.Robin(w(lambda x: 1 + x[0]), w(lambda x, t: t * x[0])))
    ),
    "law": lambda w: solve(
        sd.ConservationLaw(LINE, w(lambda u, grad, x, t: [u * u - (1 + u * u) * grad[0]]))
    ),
    "search": lambda w: solve(
        sd.Laplacian(LINE), source=w(lambda x, t: np.cos(5 * t) * x[0]), space_rtol=1e-5
    ),
    "vectorized": lambda w: sd.solve_ivp(
        w(lambda t, y: 1j * y * abs(y) + t), (0, 2), [1 + 0j], alpha=0.8, vectorized=True
    ).y[:, -1],
}


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_the_same(case):
    np.testing.assert_allclose(CASES[case](reusing), CASES[case](lambda f: f), atol=1e-12)
