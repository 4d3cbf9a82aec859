"""Sums of orders, given as pairs."""

import numpy as np
import pytest

import subdiff as sd


def test_equal_orders_add_up():
    found = sd.solve_ivp(lambda t, y: -y, (0, 1), [1], alpha=sd.MultiTerm([(1, 1), (1.0, 3)]))
    assert found.y[0, -1] == pytest.approx(np.exp(-1 / 4), rel=1e-6)


def test_pairs_of_any_kind():
    tempered = sd.Tempered(0.5, 2)
    assert sd.MultiTerm([(tempered, 1), [sd.Tempered(0.5, 2), 2]]) == sd.MultiTerm({tempered: 3})
    for pairs in zip([1, 0.5], [2, 3], strict=True), np.array([[1, 2], [0.5, 3]]):
        assert sd.MultiTerm(pairs) == sd.MultiTerm({1: 2, 0.5: 3})


@pytest.mark.parametrize("terms", [0.5, (1, 0.5), [(1, 2, 3)], "ab", [], [(1, 2), (1, -1)]])
def test_what_is_no_list_of_terms(terms):
    with pytest.raises(sd.ArgumentError, match="coefficient"):
        sd.MultiTerm(terms)
