"""Rough data: `project` and `point`."""

import math

import numpy as np
import pytest
from exact import invert, orders
from hypothesis import given
from hypothesis import strategies as st
from true_solutions import step

import subdiff as sd


@given(
    ends=st.lists(st.floats(0.001, 0.999), min_size=2, max_size=2).filter(
        lambda e: abs(e[0] - e[1]) > 1e-3
    ),
    degree=st.integers(1, 9),
)
def test_mass_and_position_are_kept(ends, degree):
    (a, b), grid = sorted(ends), sd.Grid.from_edges([[0, 0.1, 0.5, 1]], degree=degree)
    u = grid.project(lambda x: np.exp(x[0]) * ((a < x[0]) & (x[0] < b)))
    assert grid.integrate(u) == pytest.approx(math.exp(b) - math.exp(a), abs=1e-13)
    moment = (b - 1) * math.exp(b) - (a - 1) * math.exp(a)
    assert grid.integrate(u * grid.x[0]) == pytest.approx(moment, abs=1e-13)


@given(edge=st.floats(0.001, 1.999), dim=st.integers(1, 3))
def test_degree_1_stays_in_range_on_a_radius(edge, dim):
    grid = sd.RadialGrid(2, 7, dim)
    u = grid.project(lambda x: x[0] < edge)
    assert -1e-14 < u.min() <= u.max() < 1 + 1e-14
    assert grid.integrate(u) == pytest.approx(grid.integrate(1) * (edge / 2) ** dim, rel=1e-10)


@pytest.mark.parametrize("degree", [1, 5])
@pytest.mark.parametrize(
    ("dim", "inside", "volume", "rtol"),
    [
        (2, lambda x: (x[0] < 0.123) & (x[1] > 0.77), 1.123 * 0.23, 1e-12),
        (2, lambda x: x[0] + 2 * x[1] < 0.3, 2.3, 1e-9),
        (2, lambda x: x[0] ** 2 + x[1] ** 2 < 0.5, math.pi / 2, 1e-8),
        (3, lambda x: (x[0] < 0.1) & (x[1] < 0.2) & (x[2] < 0.3), 1.1 * 1.2 * 1.3, 1e-12),
        (3, lambda x: sum(c**2 for c in x) < 0.49, 0.343 * 4 * math.pi / 3, 3e-4),
    ],
)
def test_bodies_keep_their_volume(degree, dim, inside, volume, rtol):
    grid = sd.Grid([(-1, 1)] * dim, 5, periodic=[True, False, False][:dim], degree=degree)
    assert grid.integrate(grid.project(inside)) == pytest.approx(volume, rel=rtol)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_step_converges_at_second_order(degree):
    case, error = step()
    errors = []
    for cells in (20, 80, 320):
        grid = sd.Grid([(0, 1)], cells, degree=degree)
        operator, u0 = sd.Laplacian(grid, boundary=sd.Neumann(0)), grid.project(case["u0"])
        errors.append(error(sd.solve(operator, u0, alpha=0.5, t_end=0.01, rtol=1e-9)))
    assert np.all(orders(errors) / 2 > 1.9)


@pytest.mark.parametrize(("cells", "degree", "atol"), [(400, 1, 1e-4), (4, 16, 1e-9)])
def test_a_point_mass_spreads_as_the_green_function(cells, degree, atol):
    grid = sd.Grid([(-1, 1)], cells, degree=degree)
    found = sd.solve(sd.Laplacian(grid), grid.point(0), alpha=0.5, t_end=0.1, rtol=1e-10).final

    def green(s):
        return s**-0.75 * np.sinh(s**0.25 * (1 - np.abs(grid.x[0]))) / np.cosh(s**0.25) / 2

    np.testing.assert_allclose(found, invert(green, 0.1), atol=atol)


@pytest.mark.parametrize("degree", [1, 4])
def test_a_point_mass_anywhere(degree):
    grid = sd.Grid([(0, 1), (0, 2)], 3, (True, False), degree=degree)
    u = grid.point((0.4, 1.9))
    moments = [grid.integrate(u * weight) for weight in (1, *grid.x)]
    assert moments == pytest.approx([1, 0.4, 1.9])
    sphere = sd.RadialGrid(2, 3, 3, degree=degree)
    assert sphere.integrate(sphere.point(0)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda g: g.point(2), r"position holds \[2.0\], but x runs from"),
        (lambda g: g.point([0.1, 0.2]), "position holds 2 points"),
        (lambda g: g.project(np.ones(5)), "function must be a function of x"),
        (lambda g: g.project(lambda x: np.where(x[0] < 0.5, np.nan, 1)), "must be finite"),
    ],
)
def test_bad_input(use, message):
    with pytest.raises(sd.ArgumentError, match=message):
        use(sd.Grid([(0, 1)], 4))
