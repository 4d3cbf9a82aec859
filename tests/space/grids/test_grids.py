import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import subdiff as sd


def test_shape_integral_and_norm():
    grid = sd.Grid([(0, np.pi), (1, 3), (0, 1)], (8, 4, 5), periodic=(False, False, True))
    assert grid.shape == (9, 5, 5)
    assert [x.shape for x in grid.x] == [(9, 1, 1), (1, 5, 1), (1, 1, 5)]
    assert grid.integrate(grid.x[1]) == pytest.approx(4 * np.pi)
    assert grid.norm(np.sin(grid.x[0])) == pytest.approx(np.sqrt(np.pi))


@pytest.mark.parametrize(("dim", "volume"), [(1, 4), (2, 4 * np.pi), (3, 32 * np.pi / 3)])
def test_radial_volumes(dim, volume):
    assert sd.RadialGrid(2, 7, dim).integrate(1) == pytest.approx(volume, rel=1e-14)


@given(st.floats(0, 1), st.floats(-1, 2), st.floats(0, 5))
@example(0.0, 0.0, 5e-324)
def test_interpolation_is_exact_for_multilinear_fields(x, y, z):
    grid = sd.Grid([(0, 1), (-1, 2), (0, 5)], (3, 4, 7))
    u = 1 + grid.x[0] * grid.x[1] - grid.x[2] * grid.x[0]
    assert grid.interpolate(u, [x, y, z])[0] == pytest.approx(1 + x * y - z * x, abs=1e-13)


def test_interpolation_wraps_around():
    grid = sd.Grid([(0, 4)], 4, periodic=True)
    np.testing.assert_allclose(grid.interpolate([0, 1, 2, 3], [3.5, 4, -1]), [1.5, 0, 3])
