"""When kept factors are renewed."""

import numpy as np
import pytest
from exact import line

import subdiff as sd
from subdiff.solvers.renewal import Upkeep


@pytest.mark.parametrize("cost", [lambda age: age, lambda age: 1 + int(3 * np.log(age))])
def test_it_renews_at_the_age_with_the_least_mean_cost(cost):
    upkeep, age = Upkeep(sd.ShiftedSystem(line(), 1.0), "factors"), 0
    assert upkeep.is_due()
    upkeep.renew()
    while not upkeep.is_due(cost(age + 1)):
        age += 1
        upkeep.begin_use()
        upkeep.spend(cost(age))
    means = (30 + np.cumsum([cost(k) for k in range(1, 200)])) / np.arange(1, 200)
    assert means[age - 1] == means.min()


def test_the_notes_of_an_older_checkpoint_serve():
    system = sd.ShiftedSystem(line(), 5.0)
    older = {"shifts": [[900.0, 0]], "jacobian": [], "error": [1e-12, 0], "waste": [2.0, 4]}
    system.notes.update({f"kept factors/{key}": np.array(value) for key, value in older.items()})
    z = np.sin(np.pi * system.operator.grid.x[0]) * system.discretization.free
    found = sd.ReusedLU().batch_inverse([system]).apply(system.apply(z)[None])
    np.testing.assert_allclose(found[0], z, atol=1e-12)
