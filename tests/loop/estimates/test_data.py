"""No feature of the data that lasts a thousandth of the run is stepped over."""

import math
import pickle

import numpy as np
import pytest
from exact import line, point
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import subdiff as sd

DAYS, RAIN = np.arange(366.0), np.zeros(366)
RAIN[[17, 18, 60, 93, 131, 150, 201, 202, 203, 270, 301, 344]] = 1


def year(operator=None, alpha=1, **options):
    return sd.solve(operator or point(), 1, alpha=alpha, t_end=365, **options)


def test_a_daily_table_behind_a_function():
    final = year(source=lambda x, t: np.interp(t, DAYS, RAIN)).final
    assert final[0] == pytest.approx(13, rel=1e-5)


@pytest.mark.parametrize("day", np.linspace(3, 362, 12))
def test_a_gaussian_pulse_anywhere_in_the_year(day):
    final = year(source=lambda x, t: np.exp(-(((t - day) / 0.25) ** 2))).final
    assert final[0] == pytest.approx(1 + 0.25 * math.sqrt(math.pi), rel=1e-5)


@given(st.floats(1, 364), st.sampled_from([0.6, 1.0]))
def test_the_narrowest_pulse_on_a_changing_background(start, alpha):
    def source(x, t):
        return t / 365 + (start < t < start + 0.366)

    pulse = ((365 - start) ** alpha - (364.634 - start) ** alpha) / math.gamma(1 + alpha)
    exact = 1 + 365**alpha / math.gamma(2 + alpha) + pulse
    assert year(alpha=alpha, source=source, rtol=1e-5).final[0] == pytest.approx(exact, rel=5e-5)


def dose(x, t):
    return 1.0 * (200.2 < t < 200.7)


def slab(condition):
    return line(8, diffusivity=1e-2, boundary={"x-": condition, "x+": sd.Neumann(0)})


@pytest.mark.parametrize(
    "problem",
    [
        {"operator": slab(sd.Neumann(dose))},
        {"operator": slab(sd.Robin(1e-3, dose))},
        {"operator": slab(sd.Dirichlet(lambda x, t: 1 + 1e3 * dose(x, t)))},
        {"operator": line(300, diffusivity=0), "source": lambda x, t: dose(x, t) * (x[0] == 0.5)},
        {"operator": line(diffusivity=0), "source": lambda x, t: dose(x, t) * (x[0] - 0.5)},
        {"operator": sd.Species({"a": point(), "b": point()}), "source": [1e6, dose]},
        {"nonlinearity": sd.Reaction(lambda u, x, t: -dose(x, t) * u, lambda u, x, t: -dose(x, t))},
    ],
)
def test_a_pulse_in_any_term(problem):
    declared = year(**problem, breakpoints=[200.2, 200.7]).final
    assert np.abs(declared - 1).max() > 0.1
    np.testing.assert_allclose(year(**problem).final, declared, rtol=2e-5)


def test_longest_step_and_solver():
    solution = year(source=lambda x, t: dose(x, 200 * t), longest_step=3, solver=sd.SparseLU())
    assert np.diff(solution.times).max() == pytest.approx(3)
    assert solution.settings["solver"] == {"class": "SparseLU"}


@pytest.mark.parametrize("alpha", [0.5, 1.0])
def test_a_table_is_integrated_exactly(alpha):
    solution = year(alpha=alpha, source=sd.Table(DAYS, RAIN), rtol=1e-8)
    bends = np.diff(RAIN, 2)
    exact = 1 + bends @ (365 - DAYS[1:-1]) ** (1 + alpha) / math.gamma(2 + alpha)
    assert solution.final[0] == pytest.approx(exact, rel=1e-8)
    assert set(DAYS[1:-1][bends != 0]) <= set(solution.times)
    assert 100.0 not in solution.times  # a dry day among dry days


SPIKE = sd.Table([-5, 100, 100.001, 100.002, 400], [0, 0, 1e3, 0, 0])
EYE = sparse.eye_array(3)


@pytest.mark.parametrize(
    "problem",
    [
        {"operator": slab(sd.Neumann(SPIKE))},
        {"operator": slab(sd.Dirichlet(SPIKE))},
        {"operator": sd.Species({"a": slab(sd.Neumann()), "b": slab(sd.Robin(1, SPIKE))})},
        {"operator": sd.Species({"a": point(), "b": point()}), "source": [0, SPIKE]},
        {"operator": sd.MatrixOperator(EYE, EYE, [0, 1, 2], [0], SPIKE)},
    ],
)
def test_the_mesh_knows_a_table_wherever_it_is_given(problem):
    assert {100, 100.001, 100.002} <= set(year(**problem, rtol=1e-3).times)


def test_a_table_of_fields_can_be_pickled():
    table = pickle.loads(pickle.dumps(sd.Table([0, 1, 365], [[0, 0, 0], [1, 2, 3], [0, 0, 0]])))
    np.testing.assert_allclose(year(source=table).final, 1 + 182.5 * np.array([1, 2, 3]))


def test_fixed_steps_over_a_peak_of_a_table_are_warned_of():
    def run(steps):
        return sd.Stepper(sd.UniformMesh(365, steps), sd.FastL1(1), point(), source=table).run(1)

    table = sd.Table(DAYS, RAIN)
    assert run(365).final[0] == pytest.approx(13)
    with pytest.warns(sd.AccuracyWarning, match="passes over a peak of a Table, at t=17"):
        run(73)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sd.Table([0, 1, 1], [0, 1, 2]), "times must strictly increase"),
        (lambda: sd.Table([0, 1], [0, np.nan]), "values must be finite"),
        (lambda: sd.Table([0, 1, 2], [0, 1]), r"values has shape \(2,\) for 3 times"),
        (lambda: year(source=sd.Table([0, 300], [0, 1])), "to 300 has no value at t=365"),
        (lambda: year(source=sd.Table([1, 365], [0, 1])), "no value at t=0"),
        (lambda: year(source=sd.Table(DAYS, DAYS**2), max_steps=99), "364 kinks.*max_steps=99"),
    ],
)
def test_mistakes_with_tables(mistake, message):
    with pytest.raises(sd.ArgumentError, match=message):
        mistake()
