"""A breakpoint at which the solution is singular costs few steps."""

import numpy as np
import pytest
from exact import relaxation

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
