"""Newton's method with poor Jacobians, and at the edge of the domain of f."""

import math

import numpy as np
import pytest
from exact import invert, line, point, wave, wave_rate
from scipy.optimize import brentq

import subdiff as sd

PAIR = sd.Species({"free": line(20, np.pi), "bound": line(20, np.pi, diffusivity=0)})
START = [lambda x: np.sin(x[0]), lambda x: 2 * np.sin(x[0])]


def binding(rate, jacobian):
    return sd.Reaction(
        lambda u, x, t: [-rate * (2 * u[0] - u[1]), rate * (2 * u[0] - u[1])],
        lambda u, x, t: (rate * np.array(jacobian)).tolist(),
    )


def centre(rate):
    matrix = rate * np.array([[2, -1], [-2, 1]]) + np.diag([wave_rate(20) / np.pi**2, 0])
    return invert(lambda s: np.linalg.solve(s**0.5 * np.eye(2) + matrix, [1, 2]) / s**0.5, 1.0)[0]


POOR = {
    "diagonal": [[-2, 0], [0, -1]],
    "zero": [[0, 0], [0, 0]],
    "far too large": [[-2e4, 1e4], [2e4, -1e4]],
    "transposed": [[-2, 2], [1, -1]],
    "a percent off": [[-2.02, 1], [2, -1]],
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("name", POOR)
def test_a_poor_jacobian_costs_no_accuracy(name, rtol, caplog):
    assert centre(1e5) == pytest.approx(0.7127, abs=1e-4)
    reaction = binding(1e5, POOR[name])
    solution = sd.solve(PAIR, START, alpha=0.5, t_end=1, nonlinearity=reaction, rtol=rtol)
    assert solution.final[0, 10] == pytest.approx(centre(1e5), abs=rtol)
    assert solution.stats.steps < 100
    assert caplog.text.count("Jacobian") == 1


@pytest.mark.parametrize("caputo", [sd.FastL1(0.5), sd.Collocation(0.5, 2)])
def test_nor_does_it_on_a_fixed_mesh(caputo):
    parts = sd.GradedMesh(1, 100, 3), caputo, PAIR, binding(1e5, POOR["diagonal"])
    final = sd.Stepper(*parts, newton_tol=1e-10).run(START).final
    assert final[0, 10] == pytest.approx(centre(1e5), abs=2e-4)


def test_one_linearization_cannot_mend_it_and_says_so():
    stepper = sd.Stepper(
        sd.UniformMesh(1, 50), sd.FastL1(0.5), PAIR, binding(1e5, POOR["diagonal"])
    )
    with pytest.warns(sd.AccuracyWarning, match=r"Jacobian.*off by up to 2e\+05.*newton_tol"):
        stepper.run(START)


def test_an_explicit_reaction_on_fine_steps_is_the_users_choice():
    explicit = sd.Reaction(lambda u, x, t: -u, lambda u, x, t: 0)
    final = sd.Stepper(sd.UniformMesh(1, 100), sd.FastL1(1), point(), explicit).run(1).final
    assert final[0] == pytest.approx(0.99**100, rel=1e-12)


def test_a_right_jacobian_at_an_inflection_is_left_alone(caplog):
    sink = sd.Reaction(lambda u, x, t: -2.5 * u * abs(u), lambda u, x, t: -5 * abs(u))
    sd.solve(point(), [1, 0, 0], alpha=0.05, t_end=50, nonlinearity=sink, source=2.5)
    assert not caplog.text


def test_a_right_jacobian_with_a_kink_is_left_alone(caplog):
    sink = sd.Reaction(lambda u, x, t: -1e6 * np.maximum(u, 0), lambda u, x, t: -1e6 * (u > 0))
    final = sd.solve(point(), [-1, 0, 1], alpha=1, t_end=1, nonlinearity=sink).final
    np.testing.assert_allclose(final, [-1, 0, 0], atol=1e-8)
    assert not caplog.text


def test_stiffness_that_ends_within_a_step_hides_nothing():
    def rate(t):
        return 1e9 * (t < 0.5777)

    clamp = sd.Reaction(lambda u, x, t: rate(t) * (1 - u) - u, lambda u, x, t: -rate(t) - 1)
    final = sd.solve(point(), 1, alpha=1, t_end=1, nonlinearity=clamp).final
    assert final[0] == pytest.approx(math.exp(0.5777 - 1), rel=1e-5)


def test_a_solver_that_hardly_moves_is_not_taken_for_converged():
    class Sluggish(sd.SparseLU):
        def solve(self, system, rhs):
            return 1e-3 * super().solve(system, rhs)

    parts = sd.UniformMesh(1e-7, 1), sd.Collocation(1, 2), line(), sd.Fisher()
    with pytest.raises(sd.ConvergenceError):
        sd.Stepper(*parts, solver=Sluggish(), newton_tol=1e-8).run(wave)


BOUNDED = sd.Reaction(
    lambda u, x, t: 1.6 * u - 0.8 * np.arctanh(u), lambda u, x, t: 1.6 - 0.8 / (1 - u * u)
)


@pytest.mark.parametrize("observers", [[], [sd.Integral()]])
@pytest.mark.parametrize("times", [[0, 2], [0, 2, 4], [0, 1e-9, 2, 4]])
def test_no_result_lies_where_f_is_undefined(times, observers):
    parts = sd.CustomMesh(times), sd.FastL1(0.5), point(), BOUNDED
    with pytest.raises(sd.StepError, match=r"takes u to \[3\.3.*newton_tol") as caught:
        sd.Stepper(*parts, observers=observers).run(0.3)
    so_far, steps = caught.value.solution, times.index(2) - 1
    assert caught.value.step == so_far.stats.steps + 1 == steps + 1
    assert so_far.times.tolist() == times[: steps + 1]
    np.testing.assert_allclose(so_far.final, 0.3, rtol=1e-4)


def test_iterated_newton_backtracks_into_the_domain():
    a0 = 2**-0.5 / math.gamma(1.5)
    root = brentq(lambda u: a0 * (u - 0.3) - BOUNDED.value(u, (), 0), 0.3, 0.99, xtol=1e-15)
    parts = sd.UniformMesh(2, 1), sd.FastL1(0.5), point(), BOUNDED
    assert sd.Stepper(*parts, newton_tol=1e-12).run(0.3).final[0] == pytest.approx(root, rel=1e-11)
    final = sd.solve(point(), 0.3, alpha=0.5, t_end=2, nonlinearity=BOUNDED).final
    assert final[0] == pytest.approx(0.87644, abs=1e-5)


def test_frames_between_stages_stay_in_the_domain():
    decay = sd.Reaction(lambda u, x, t: -(u**1.5), lambda u, x, t: -1.5 * u**0.5)
    parts = sd.UniformMesh(1, 1), sd.Collocation(1, 3), point(), decay
    pulse = sd.Stepper(*parts, source=lambda x, t: 10 * t**3)
    assert pulse.run(1e-6, np.linspace(0, 1, 101)).u.min() >= 0
