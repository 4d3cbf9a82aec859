"""A new kind of term needs nothing of Newton's method or of the estimates."""

import numpy as np
import pytest
from exact import line, relaxation, wave, wave_rate

import subdiff as sd
from subdiff._loop.equation.equation import Equation
from subdiff._loop.equation.term import Derivative, Term
from subdiff.space.discrete.discretization import Discretization
from subdiff.space.operators.nonlinear import Frozen

MODE = wave(line().grid.x)


class Projection(Term):
    """-30 times the part of u along the first mode, which couples all nodes."""

    name, pointwise, nonlinear = "the projection", False, True
    matrix = -30 * np.outer(MODE, MODE) / (MODE @ MODE)

    def value(self, u, t):
        return self.matrix @ u

    def linearize(self, u, t):
        return Derivative(transport=Discretization(Frozen(line(), self.matrix), self.space))


class Decay(Term):
    name, pointwise, nonlinear = "the decay", True, True

    def value(self, u, t):
        return -30 * u

    def linearize(self, u, t):
        return Derivative(np.full(u.shape, -30.0), -30.0, -30.0)


class Pulse(Term):
    name, pointwise, reads_u, timed = "the pulse", True, False, True

    def value(self, u, t):
        return 100 * MODE * (0.61 < t < 0.613)


def with_term(monkeypatch, kind):
    usual = Equation.terms
    monkeypatch.setattr(Equation, "terms", lambda self: [*usual(self), kind(self.space)])


@pytest.mark.parametrize("kind", [Projection, Decay])
def test_a_term_that_reads_u(kind, monkeypatch):
    with_term(monkeypatch, kind)
    exact = MODE * relaxation(0.5, wave_rate(16) + 31, 1)
    found = sd.solve(line(), wave, alpha=0.5, t_end=1, nonlinearity=sd.Linear(-1))
    np.testing.assert_allclose(found.final, exact, atol=1e-8)
    stepper = sd.Stepper(sd.GradedMesh(1, 200, 3), sd.FastL1(0.5), line(), sd.Linear(-1))
    np.testing.assert_allclose(stepper.run(wave).final, exact, atol=1e-5)


def test_data_are_searched_for_pulses(monkeypatch):
    with_term(monkeypatch, Pulse)
    rate = wave_rate(16)
    exact = np.exp(-rate) + 100 / rate * (np.exp(-0.387 * rate) - np.exp(-0.39 * rate))
    assert sd.solve(line(), wave, alpha=1, t_end=1).final[8] == pytest.approx(exact, rel=1e-5)
