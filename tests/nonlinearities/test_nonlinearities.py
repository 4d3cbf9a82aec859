import numpy as np
import pytest

import subdiff as sd

U = np.linspace(-1, 2, 13)
X = (np.linspace(0, 1, 13),)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (sd.Fisher(), U - U**2),
        (sd.AllenCahn(), U - U**3),
        (sd.Linear(-2), -2 * U),
        (sd.Linear(X[0]), X[0] * U),
        (sd.Linear(lambda x: x[0]), X[0] * U),
        (sd.Reaction(lambda u, x, t: t * np.sin(u), lambda u, x, t: t * np.cos(u)), 3 * np.sin(U)),
    ],
)
def test_values_and_derivatives(term, expected):
    np.testing.assert_allclose(term.value(U, X, 3.0), expected, atol=1e-14)
    assert sd.check_derivative(term, U, X, 3.0) < 1e-7


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_a_wrong_derivative_is_found_at_any_scale(scale):
    def term(factor):
        return sd.Reaction(
            lambda u, x, t: u**3 / scale**2, lambda u, x, t: factor * (u / scale) ** 2
        )

    sd.check_derivative(term(3), scale * U)
    with pytest.raises(sd.ArgumentError, match="differences of its value"):
        sd.check_derivative(term(3.001), scale * U)


def test_a_transposed_jacobian_is_found():
    def value(u, x, t):
        return [u[0] * u[1], 2 * u[1]]

    sd.check_derivative(sd.Reaction(value, lambda u, x, t: [[u[1], u[0]], [0, 2]]), [U, U + 1], X)
    with pytest.raises(sd.ArgumentError, match=r"derivative\[1\]\[0\]"):
        sd.check_derivative(
            sd.Reaction(value, lambda u, x, t: [[u[1], 0], [u[0], 2]]), [U, U + 1], X
        )


def test_a_reaction_knows_whether_it_may_depend_on_time():
    class Pulsed(sd.Fisher):
        def value(self, u, x, time):
            return np.array([node * time for node in u])

    def zero(u, x, t):
        return 0

    steady = [sd.Fisher(), sd.Linear(1), sd.Reaction(lambda u, x, t: u * x[0], zero)]
    timed = [lambda u, x, t: u * (t > 1), lambda *given: given[2], lambda u, x, t: locals()["t"]]
    assert not any(term.depends_on_time() for term in steady)
    assert all(
        term.depends_on_time() for term in [Pulsed(), *(sd.Reaction(f, zero) for f in timed)]
    )


@pytest.mark.parametrize(
    ("f", "df"),
    [
        (lambda u: np.maximum(u, 0) ** 1.5, lambda u: 1.5 * np.maximum(u, 0) ** 0.5),
        (lambda u: np.maximum(u, 0), lambda u: 1.0 * (u > 0)),
        (lambda u: u * abs(u), lambda u: 2 * abs(u)),
        (lambda u: u**3, lambda u: 3 * u**2),
    ],
)
@pytest.mark.parametrize("u", [np.zeros(3), np.linspace(0, 1, 5)])
def test_a_derivative_is_judged_fairly_where_f_is_not_smooth(f, df, u):
    assert sd.check_derivative(sd.Reaction(lambda u, x, t: f(u), lambda u, x, t: df(u)), u) < 1e-8
    with pytest.raises(ValueError, match="correct one of the two"):
        sd.check_derivative(sd.Reaction(lambda u, x, t: f(u), lambda u, x, t: df(u) - 1e-2), u)
