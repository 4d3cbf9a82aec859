"""The coarse rows of the tables of Liao, Yan and Zhang; examples/tables.py runs them all."""

import pytest
import tables

import subdiff as sd

ROWS = [row for row in tables.published() if row.steps <= 100]


def test_the_table_is_whole():
    assert len(tables.published()) == 59
    assert len(ROWS) == 22


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_published_error(row):
    assert tables.error(row) == pytest.approx(row.expected, rel=0.01)


@pytest.mark.parametrize("row", ROWS[::4], ids=str)
def test_without_the_derivative(row):
    found = tables.error(row, sd.Reaction(lambda u, x, t: u * (1 - u)))
    assert found == pytest.approx(tables.error(row), rel=1e-5)
