import math
from functools import partial

import numpy as np
import pytest
from exact import invert, line, point, relaxation, wave
from problems import ON_THE_GRID, SUITE, switch, worst_ratio

import subdiff as sd


@ON_THE_GRID
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", SUITE)
def test_the_tolerance_is_met_at_every_saved_time(name, rtol):
    assert worst_ratio(name, rtol)[0] <= 10


@ON_THE_GRID
@pytest.mark.parametrize(
    ("scheme", "rtol"),
    [(sd.FastL1, 1e-2), (sd.Alikhanov, 1e-3), (partial(sd.Collocation, degree=3), 1e-5)],
)
@pytest.mark.parametrize("name", SUITE)
@pytest.mark.sampled(0.35)
def test_other_schemes_meet_it_too(name, scheme, rtol):
    assert worst_ratio(name, rtol, scheme)[0] <= 10


@pytest.mark.parametrize("alpha", [0.15, 0.3, 0.5, 0.85, 0.999999, 1.0])
def test_the_tolerance_is_met_right_around_a_hidden_kink(alpha):
    rng = np.random.default_rng(1)
    for when, rtol in zip(rng.uniform(0.1, 0.9, 4), [1e-3, 1e-4, 1e-5, 1e-7], strict=True):
        problem, exact = switch(alpha, False, when)
        gaps = np.geomspace(1e-7, 0.09, 12)
        solution = sd.solve(
            **problem, rtol=rtol, save_at=np.sort([when, *(when + gaps), *(when - gaps)])
        )
        for t, u in zip(solution.t, solution.u, strict=True):
            assert np.abs(u - exact(t)).max() <= 10 * rtol * (exact(t).max() + 1e-4)


def test_eight_digits_of_example_1_in_about_a_hundred_steps():
    operator = sd.Laplacian(sd.Grid([(0, np.pi)] * 2, 32))
    u0 = np.sin(operator.grid.x[0]) * np.sin(operator.grid.x[1])
    solution = sd.solve(operator, u0, alpha=0.5, t_end=1.0, nonlinearity=sd.Fisher(), rtol=1e-8)
    assert solution.final[16, 16] == pytest.approx(0.35524038333, abs=1e-9)
    assert solution.stats.steps <= 150


def test_steps_grow_with_the_decades():
    def steps(t_end):
        solution = sd.solve(point(), 1, alpha=0.5, t_end=t_end, nonlinearity=sd.Linear(-1), atol=0)
        assert solution.final[0] == pytest.approx(relaxation(0.5, 1, t_end), rel=1e-5)
        return solution.stats.steps

    first, second, third = map(steps, (1e4, 1e8, 1e12))
    assert third - second == pytest.approx(second - first, rel=0.3)
    assert third < 200


def test_it_lands_exactly_and_save_at_does_not_move_the_steps():
    run = partial(sd.solve, line(), wave, alpha=0.6, t_end=0.7, breakpoints=[1 / 3, 0.1])
    times = run().times
    assert {0.1, 1 / 3} <= set(times)
    assert times[-1] == 0.7
    np.testing.assert_array_equal(run(save_at=[1e-5, 0.2, 0.69]).times, times)


@pytest.mark.parametrize("on", [np.less, np.less_equal])
def test_either_convention_at_a_breakpoint_gives_the_same(on):
    solution = sd.solve(
        point(),
        0,
        alpha=0.2,
        t_end=1,
        source=lambda x, t: 1.0 * on(t, 0.5),
        breakpoints=[0.5],
        save_at=[0.5, 1],
        rtol=1e-8,
    )
    expected = np.array([0.5**0.2, 1 - 0.5**0.2]) / math.gamma(1.2)
    np.testing.assert_allclose(solution.u[:, 0], expected, rtol=1e-7)


def test_a_jump_in_the_boundary_data():
    operator = line(8, boundary=sd.Dirichlet(lambda x, t: 1.0 * (t >= 0.5)))
    late = sd.solve(operator, 0, alpha=0.5, t_end=1.0, rtol=1e-7)
    early = sd.solve(line(8, boundary=sd.Dirichlet(1)), 0, alpha=0.5, t_end=0.5, rtol=1e-7)
    np.testing.assert_allclose(late.final, early.final, atol=1e-6)


@pytest.mark.parametrize(("alpha", "low", "high"), [(1.0, 0.9999, 1.0001), (0.5, 0.17, 0.18)])
def test_blow_up_is_reported_with_its_time(alpha, low, high):
    square = sd.Reaction(lambda u, x, t: u**2, lambda u, x, t: 2 * u)
    with pytest.raises(sd.StepError, match="blows up") as caught:
        sd.solve(point(), 1, alpha=alpha, t_end=2, nonlinearity=square, save_at=[0.1, 1.5])
    assert low < caught.value.t < high
    assert f"{caught.value.t:.12g}" in str(caught.value)
    assert caught.value.solution.t.tolist() == [0.1]


def test_the_limit_on_steps_keeps_the_results():
    with pytest.raises(sd.StepError, match="max_steps=7") as caught:
        sd.solve(line(), wave, alpha=0.5, t_end=1, max_steps=7)
    assert caught.value.solution.stats.steps == 7


def test_a_failed_solve_is_retried_with_a_shorter_step():
    class Timid(sd.SparseLU):
        def solve(self, system, rhs):
            if abs(system.shift) < 15:
                raise sd.ConvergenceError("too long for me")
            return super().solve(system, rhs)

    problem, exact = SUITE["smooth, α=0.5"]()
    mesh = sd.AdaptiveMesh(1.0, 1e-5)
    solution = sd.Stepper(mesh, sd.Collocation(0.5), problem["operator"], solver=Timid()).run(wave)
    assert solution.stats.rejected_steps > 10
    np.testing.assert_allclose(solution.final, exact(1.0), atol=1e-6)


@pytest.mark.parametrize("scheme", [sd.FastL1, sd.DirectL1, sd.Collocation])
def test_rejected_steps_leave_the_history_untouched(scheme):
    def run(mesh):
        source = lambda x, t: 20 * np.tanh(200 * (t - 0.5))  # noqa: E731
        return sd.Stepper(mesh, scheme(0.5), line(), source=source).run(wave)

    adaptive = run(sd.AdaptiveMesh(1.0, 1e-2))
    assert adaptive.stats.rejected_steps > 1
    np.testing.assert_allclose(run(sd.CustomMesh(adaptive.times)).final, adaptive.final, atol=1e-10)


def test_a_time_that_float64_cannot_resolve_gives_a_warning():
    with pytest.warns(sd.AccuracyWarning, match="may miss the tolerance"):
        sd.solve(point(), 0, alpha=0.01, t_end=1, source=1.0, rtol=1e-4, save_at=[1e-205])


@pytest.mark.parametrize("u0", [0.0, 1.0])
def test_a_steady_state_takes_few_steps(u0):
    operator = line(boundary=sd.Neumann())
    solution = sd.solve(operator, u0, alpha=0.5, t_end=1, nonlinearity=sd.Fisher(), rtol=1e-10)
    assert solution.stats.steps < 20
    np.testing.assert_allclose(solution.final, u0, atol=1e-14)


def test_newton_does_not_mistake_a_steep_reaction_for_convergence():
    uptake = sd.Reaction(
        lambda u, x, t: -u / (1e-9 + abs(u)), lambda u, x, t: -1e-9 / (1e-9 + abs(u)) ** 2
    )
    solution = sd.solve(
        point(),
        [0, 0, 1],
        alpha=1,
        t_end=2,
        nonlinearity=uptake,
        source=lambda x, t: 2.0 * (t > 1) + (x[0] == 1),
        breakpoints=[1],
        save_at=[1.1, 2],
    )
    np.testing.assert_allclose(solution.u[:, 0], [0.1, 1], atol=1e-5)


def test_l1_meets_the_tolerance_when_tempering_makes_it_backward_euler():
    rate = 3 * 1e3**-0.9
    stepper = sd.Stepper(
        sd.AdaptiveMesh(1, 1e-3), sd.FastL1(sd.Tempered(0.1, 1e3)), point(), sd.Linear(-rate)
    )
    exact = invert(lambda s: 1 / (s + rate * (s + 1e3) ** 0.9), 1.0)
    assert stepper.run(1).final[0] == pytest.approx(exact, rel=1e-2)
