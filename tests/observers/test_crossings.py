"""Events find the zeros that there are, and no others."""

import functools
from pathlib import Path

import numpy as np
import pytest
from exact import line, wave, wave_rate

import subdiff as sd


def swing(t, y):
    return [y[1], -y[0]]


def event(function, **attributes):
    vars(function).update(attributes)
    return function


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize("level", [0.999, 0.99999, -0.9999])
def test_a_level_that_is_grazed(level, unit):
    found = sd.solve_ivp(
        swing, (0, 100), [0, unit], alpha=1, events=lambda t, y: y[0] - level * unit
    )
    peaks = np.arange(0.5 if level > 0 else 1.5, 100 / np.pi, 2) * np.pi
    right = peaks[:, None] + np.array([-1, 1]) * np.arccos(abs(level))
    np.testing.assert_allclose(found.t_events[0], right.ravel(), atol=1e-3)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("longest", [None, 0.01])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_terminal_event_near_a_peak(direction, longest, rtol):
    high = event(lambda t, y: y[0] - 0.999, terminal=True, direction=direction)
    found = sd.solve_ivp(swing, (0, 100), [0, 1], alpha=1, events=high, max_step=longest, rtol=rtol)
    assert found.t[-1] == pytest.approx(np.pi / 2 - direction * np.arccos(0.999), abs=10 * rtol)


def test_a_peak_in_a_field():
    string = sd.Laplacian(sd.Grid([(0, 1)], 1, degree=12))
    low = sd.Event(lambda u, x: u[6] + 0.9999)
    found = sd.solve(string, wave, alpha=2, du0=0, t_end=4, observers=[low], rtol=1e-8)
    half = np.arccos(0.9999) / np.pi
    np.testing.assert_allclose(
        found.series["event"].t, [1 - half, 1 + half, 3 - half, 3 + half], atol=1e-5
    )


@pytest.mark.parametrize(
    ("function", "right"),
    [
        (lambda t, y: abs(y[0] - 3) - 1e-6, [3 - 1e-6, 3 + 1e-6]),
        (lambda t, y: (y[0] - 0.01) * (y[0] - 0.011), [0.01, 0.011]),
        (lambda t, y: (y[0] - 9.98) * (y[0] - 9.99), [9.98, 9.99]),
        (lambda t, y: (y[0] - 3) * (y[0] - 3.01) * (y[0] - 3.02), [3, 3.01, 3.02]),
        (lambda t, y: (t - 3) ** 2 - 1e-10, [3 - 1e-5, 3 + 1e-5]),
        (lambda t, y: (y[0] - 3) ** 2 + 1e-9, []),
        (lambda t, y: np.inf if y[0] < 3 else -np.inf, [3]),
        (lambda t, y: -np.inf if t < 1 else y[0] - 3, [3]),
        (lambda t, y: np.sign(y[0] - 3), [3]),
    ],
)
def test_zeros_of_the_function_within_one_step(function, right):
    found = sd.solve_ivp(lambda t, y: [1.0], (0, 10), [0], alpha=1, events=function)
    np.testing.assert_allclose(found.t_events[0], right, rtol=1e-9)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (0, -1e-20), (300, 20)])
def test_a_decay_does_not_cross_zero(offset, unit, rtol):
    rod = sd.Laplacian(sd.Grid([(0, 1)], 20), boundary=sd.Dirichlet(offset))
    events = [
        sd.Event(lambda u, grid: grid.integrate(u - offset), name="mass"),
        sd.Event(lambda u, x: u[10] - u[3], terminal=True, name="slope"),
    ]
    found = sd.solve(
        rod, lambda x: offset + unit * wave(x), alpha=1, t_end=30, rtol=rtol, observers=events
    )
    assert found.series["mass"].t.size == found.series["slope"].t.size == 0


@pytest.mark.parametrize("atol", [None, 1e-30])
def test_a_damped_oscillation_is_followed_down_to_atol(atol):
    def damped(t, y):
        return [y[1] - y[0] / 2, -y[0] - y[1] / 2]

    found = sd.solve_ivp(damped, (0, 120), [1, 0], alpha=1, atol=atol, events=lambda t, y: y[0])
    (times,) = found.t_events
    right = np.pi * (np.arange(38) + 0.5)
    assert (np.exp(-right / 2) > (atol or 1e-9)).sum() <= len(times)
    np.testing.assert_allclose(times, right[: len(times)], atol=0.05)


def test_events_of_time_go_on_after_the_decay():
    found = sd.solve_ivp(lambda t, y: -y, (0, 100), [1], alpha=1, events=lambda t, y: np.cos(t))
    np.testing.assert_allclose(found.t_events[0], np.pi * (np.arange(32) + 0.5))


@pytest.mark.parametrize("longest", [None, 0.1])
def test_a_level_within_the_tolerance_of_the_limit(longest):
    events = [lambda t, y: y[0] - 0.9999]
    found = sd.solve_ivp(
        lambda t, y: 1 - y, (0, 30), [0], alpha=1, rtol=1e-3, events=events, max_step=longest
    )
    np.testing.assert_allclose(found.t_events, [[np.log(1e4)]], rtol=0.02)
    np.testing.assert_allclose(found.y_events, [[[0.9999]]], rtol=1e-12)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_quantity_that_comes_out_on_the_other_side(terminal):
    sign = event(lambda t, y: y[0], terminal=terminal)
    found = sd.solve_ivp(
        lambda t, y: -10 * y - (t > 50), (0, 60), [1], alpha=1, events=sign, breakpoints=[50]
    )
    np.testing.assert_allclose(found.t_events, [[50]], atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "end"), [(lambda y: np.sqrt(np.maximum(y, 0)), 2), (lambda y: 1.0 * (y > 0), 1)]
)
def test_a_tank_that_runs_dry(rate, end):
    empty = event(lambda t, y: y[0], terminal=True)
    found = sd.solve_ivp(lambda t, y: -rate(y), (0, 5), [1], alpha=1, events=empty)
    assert found.t[-1] == pytest.approx(end, rel=1e-3)


def test_a_resumed_run_remembers_the_decay(tmp_path: Path):
    def stepper(t_end):
        observers = [sd.Event(lambda u, x: u[8]), sd.Checkpoint(tmp_path / "c")]
        return sd.Stepper(sd.AdaptiveMesh(t_end), sd.Collocation(1), line(), observers=observers)

    stepper(5).run(wave)
    assert stepper(30).resume(tmp_path / "c").series["event"].t.size == 0


def test_an_event_gets_true_times_only():
    seen = []

    def spy(*arguments):
        seen.append((arguments[0], arguments[1][0]))
        return arguments[1][0] - 5.5

    def hidden(t, y):
        return spy(*map(locals().get, "ty"))

    for function in spy, hidden:
        sd.solve_ivp(lambda t, y: [1.0], (5, 6), [5], alpha=1, events=function)
    np.testing.assert_allclose(*np.transpose(seen), rtol=1e-5)


def above(u, x, t, level):
    return u.max() - level


def above_at(t, u, level):
    return u.max() - level


def supplied(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments, 0.5))


@pytest.mark.parametrize(
    "function",
    [
        lambda u, x: u.max() - x[0][8],
        lambda x, u: u.max() - x[0][8],
        lambda y, x: y.max() - x[0][8],
        lambda u, x, t=None: u.max() - 0.5 + 0 * t,
        lambda u, x, level=0.5: u.max() - level,
        lambda u, x, grid: u.max() - grid.integrate(x[0]),
        lambda x, t, u: u.max() - x[0][8],
        lambda t, phi, x: phi.max() - x[0][8],
        lambda t, x: x.max() - 0.5,
        lambda t, y: y.max() - 0.5,
        lambda s, y: y.max() - 0.5,
        lambda _, v: v.max() - 0.5,
        lambda u, _: u.max() - 0.5,
        lambda v, time: v.max() - 0.5,
        functools.update_wrapper(functools.partial(above, level=0.5), above),
        functools.update_wrapper(functools.partial(above_at, level=0.5), above_at),
        functools.wraps(above)(lambda t, u: above(u, None, t, 0.5)),
        supplied(above),
        supplied(above_at),
    ],
)
def test_parameters_go_by_their_names(function):
    found = sd.solve(line(), wave, alpha=1, t_end=0.1, observers=[sd.Event(function)])
    np.testing.assert_allclose(found.series["event"].t, [np.log(2) / wave_rate(16)], rtol=1e-6)


@pytest.mark.parametrize("function", [lambda u, s: 0, lambda v, x: 0, lambda t, y, k: 0])
def test_names_that_leave_the_meaning_open(function):
    with pytest.raises(sd.ArgumentError, match=r"\(u, x, t\)"):
        sd.Event(function)


def test_unknown_names_are_taken_in_the_order_of_scipy():
    with pytest.warns(sd.AccuracyWarning, match="SciPy's order"):
        late = sd.Event(lambda a, b: a - 0.05)
    found = sd.solve(line(), wave, alpha=1, t_end=0.1, observers=[late])
    np.testing.assert_allclose(found.series["event"].t, [0.05])
