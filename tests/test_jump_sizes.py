"""The forms in which the sizes of jumps may be given."""

import numpy as np
import pytest
from exact import line

import subdiff as sd
from subdiff.jumps import jump_field, jump_times

ONE = line(4)
TWO = sd.Species({"a": ONE, "b": ONE})
X = ONE.grid.x[0]


@pytest.mark.parametrize(
    ("jumps", "operator", "expected"),
    [
        (sd.Jumps([0, 1], 2), ONE, 2 + 0 * X),
        (sd.Jumps([0, 1], lambda x: x[0]), ONE, X),
        (sd.Jumps([1, 0, 1], [X, 5, lambda x: x[0] ** 2]), ONE, X + X**2),
        (sd.Jumps([0, 1], np.array([[1, 2], [3, 4]])), TWO, [3 + 0 * X, 4 + 0 * X]),
        (sd.Jumps(1, [lambda x: x[0], 0]), TWO, [X, 0 * X]),
        (sd.Jumps([], []), ONE, 0 * X),
    ],
)
def test_the_field_of_a_jump(jumps, operator, expected):
    np.testing.assert_array_equal(jump_field(jumps, 1.0, operator), expected)


def test_a_frame_is_read_by_its_labels():
    pd = pytest.importorskip("pandas")
    doses = pd.DataFrame({"b": [1.0, 2, 4], "a": [0.0, 10, 20]}, [0.0, 1, 1])
    assert jump_field(sd.Jumps(doses.index, doses), 1.0, TWO)[:, 0].tolist() == [30, 6]


def test_a_run_has_the_distinct_times_up_to_its_end():
    assert jump_times(sd.Jumps([3, 0, 2, 2, 9], 1), 3).tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sd.Jumps([0, 1, 2], [1, 0]), "sizes has 2 entries for 3 times"),
        (lambda: sd.Jumps([0, np.nan], 1), "times must be finite"),
        (lambda: sd.Jumps([0, 1], [1, np.inf]), r"sizes\[1\] must be finite"),
        (lambda: sd.Jumps([0, 1], lambda x, t: 1), r"size\(x\)"),
        (lambda: sd.Jumps([0, 1], "big"), "sizes must hold real numbers"),
        (lambda: jump_times(sd.Jumps([-1], 1), 1), "before the start"),
        (lambda: jump_field(sd.Jumps([1], [[1, 2]]), 1, ONE), "jump at t=1 has shape"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(sd.SubdiffError, match=message):
        mistake()
