import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subdiff as sd


def test_levels():
    assert sd.UniformMesh(2, 4).times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert sd.GradedMesh(8, 2, 3).times.tolist() == [0, 1, 8]
    assert sd.CustomMesh([0, 1, 3]).times.tolist() == [0, 1, 3]
    assert sd.AdaptiveMesh(2, breakpoints=[1]).times.tolist() == [0, 1, 2]


def test_the_two_part_mesh_of_the_paper():
    times = sd.GradedUniformMesh(50, 2000, 2).times  # ⌈2000/50.5⌉ = 40 graded steps, up to 1/2
    np.testing.assert_allclose(times[:41], 0.5 * (np.arange(41) / 40) ** 2)
    np.testing.assert_allclose(np.diff(times[40:]), 49.5 / 1960)
    np.testing.assert_allclose(
        sd.GradedUniformMesh(0.25, 9, 3).times, sd.GradedMesh(0.25, 9, 3).times
    )
    np.testing.assert_allclose(sd.GradedUniformMesh(1, 10, 1).times, np.linspace(0, 1, 11))


@pytest.mark.parametrize("kind", [sd.GradedMesh, sd.GradedUniformMesh])
@given(
    st.floats(1e-3, 1e3) | st.sampled_from([0.5, 1.0, 1.01]), st.integers(1, 300), st.floats(1, 12)
)
def test_any_graded_mesh_is_sound(kind, t_end, steps, grading):
    times = kind(t_end, steps, grading).times
    assert (len(times), times[0], times[-1]) == (steps + 1, 0, t_end)
    assert np.diff(times).min() > 0
    assert not times.flags.writeable
