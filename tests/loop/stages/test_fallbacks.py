"""The order in which the ways to solve a step are tried."""

import itertools

import pytest

from subdiff._loop.stages.fallbacks import METHODS, Situation, strategies

USUAL = Situation(
    stages=5,
    small_system=False,
    mixed_orders=False,
    last_chance=False,
    linear=False,
    waves=False,
    distributed=False,
)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "batched decoupled"),
        ({"last_chance": True}, "batched decoupled sweep"),
        ({"last_chance": True, "linear": True}, "batched decoupled"),
        ({"last_chance": True, "waves": True}, "batched decoupled sweep coupled"),
        ({"last_chance": True, "waves": True, "distributed": True}, "batched decoupled sweep"),
        ({"mixed_orders": True}, "batched sweep"),
        ({"mixed_orders": True, "stages": 9}, "coupled coupled"),
        ({"mixed_orders": True, "stages": 9, "distributed": True}, "batched sweep"),
        ({"small_system": True}, "coupled coupled"),
    ],
)
def test_the_order(changes, expected):
    assert [s.method for s in strategies(USUAL._replace(**changes))] == expected.split()


@pytest.mark.parametrize("stages", [1, 5, 16])
def test_only_the_first_extrapolates_and_none_is_repeated(stages):
    for flags in itertools.product([False, True], repeat=6):
        first, *others = found = strategies(Situation(stages, *flags))
        assert first.extrapolated and others and not any(s.extrapolated for s in others)
        assert len(set(found)) == len(found) and {s.method for s in found} <= set(METHODS)
