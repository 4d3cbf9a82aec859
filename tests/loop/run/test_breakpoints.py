"""A breakpoint at which the solution is singular costs few steps."""

import numpy as np
import pytest
from exact import relaxation
from scipy import sparse

import subdiff as sd


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9, 1.0])
def test_a_jump_in_the_data_takes_few_steps(alpha):
    starts, t = 3.0 * np.arange(10), np.linspace(0.01, 29.99, 200)
    found = sd.solve_ivp(
        lambda t, z: -z - (t >= starts).sum(),
        (0, 30),
        [0],
        alpha=alpha,
        breakpoints=starts,
        t_eval=t,
    )
    exact = sum(np.where(t > s, relaxation(alpha, 1, np.abs(t - s)) - 1, 0) for s in starts)
    assert found.y[0] == pytest.approx(exact, rel=1e-6)
    assert found.stats.steps <= 5 * len(starts)
    assert found.stats.rejected_steps <= len(starts)


def test_a_row_of_a_rough_record_takes_few_steps():
    random, days = np.random.default_rng(0), np.arange(61.0)
    rain = sd.Table(days, random.exponential(1, 61) * (random.random(61) < 0.4))
    soil = sd.Laplacian(sd.Grid([(0, 10)], 100), 1, {"x-": sd.Neumann(rain), "x+": sd.Dirichlet(0)})
    problem = {"alpha": 0.7, "t_end": 60, "save_at": np.arange(0.25, 60, 0.5)}
    found, exact = sd.solve(soil, 0, **problem), sd.solve_linear(soil, 0, rtol=1e-9, **problem)
    assert np.abs(found.u - exact.u).max() < 1e-6 * exact.u.max()
    assert found.stats.steps <= 3 * 60
    assert found.stats.rejected_steps <= 30


@pytest.mark.parametrize("kind", ["linear", "previous"])
@pytest.mark.parametrize("place", ["source", "Dirichlet", "Neumann"])
def test_a_smooth_table_needs_no_step_for_each_row(place, kind):
    times = np.linspace(0, 100, 10_000)
    table = sd.Table(times, 2 + np.sin(times / (2 if kind == "linear" else 40)), kind=kind)
    sides = {
        "x-": getattr(sd, place, sd.Neumann)(0 if place == "source" else table),
        "x+": sd.Dirichlet(0),
    }
    rod = sd.Laplacian(sd.Grid([(0, 1)], 20), 1, sides)
    problem = {"alpha": 0.7, "t_end": 100, "save_at": np.linspace(1, 100, 77)}
    problem["source"] = table if place == "source" else None
    found = sd.solve(rod, 0, rtol=1e-3, **problem)
    exact = sd.solve_linear(rod, 0, rtol=1e-7, **problem)
    assert np.abs(found.u - exact.u).max() < 1e-3 * exact.u.max()
    assert found.stats.steps < 100


def test_a_gentle_bump_between_the_teeth_of_the_comb_is_found():
    times = np.concatenate([[0], np.linspace(50.005, 50.035, 3000), [100]])
    bump = sd.Table(times, 1 + 50 * np.exp(-(((times - 50.02) / 0.003) ** 2)))
    rod = sd.Laplacian(sd.Grid([(0, 1)], 4), 1, sd.Neumann(0))
    found = sd.solve(rod, 0, alpha=1, t_end=100, source=bump, rtol=1e-3)
    assert found.final == pytest.approx(100 + 0.15 * np.sqrt(np.pi), 3e-4)
    assert found.stats.steps < 300


@pytest.mark.parametrize("caputo", [sd.FastL1(1.0), sd.Collocation(1.0)])
def test_a_fixed_step_sees_a_held_value_to_its_end(caputo):
    rain = sd.Table([0, 1, 2, 3], [2, 0, 5, 100], kind="previous")
    rod = sd.Laplacian(sd.Grid([(0, 1)], 4), 1, sd.Neumann(0))
    found = sd.Stepper(sd.CustomMesh([0, 1, 2, 3]), caputo, rod, source=rain).run(0, [1, 2, 3])
    assert found.u[:, 0] == pytest.approx([2, 2, 7])


def test_a_table_as_the_load_of_matrices_is_landed_on():
    pulse = sd.Table([0, 500, 500.01, 500.02, 1e3], [0, 0, 100, 0, 0])
    one = sparse.eye_array(2)
    operator = sd.MatrixOperator(0 * one, one, np.array([0.0, 1]), load=pulse)
    assert sd.solve(operator, 0, alpha=1, t_end=1e3).final == pytest.approx(1)
