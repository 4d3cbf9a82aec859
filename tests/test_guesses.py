"""No guess about a user's code may change the answer."""

import sys

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import subdiff as sd

LINE, WALL = sd.Grid([(0, 1)], 20), sd.Neumann(0)
DOSING = pd.DataFrame({"start": [0, 5, 5.02], "rate": [0, 100.0, 0]})


def bump(x):
    return np.sin(np.pi * x[0])


class Pump:
    def on(self, t):
        return np.all((t > 5) & (t < 5.02))

    def peeks(self):
        return self.on(sys._getframe(1).f_locals["t"])


PUMP = Pump()


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda t, y: 100 * PUMP.on(t) + 0 * y, ()),
        (lambda t, y, on: 100 * on(t) + 0 * y, (PUMP.on,)),
        (lambda t, y: 100 * PUMP.peeks() + 0 * y, ()),
        (lambda t, y, pump: 100 * pump.peeks() + 0 * y, (PUMP,)),
        (lambda t, y: [100 * PUMP.on(eval("t"))], ()),
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_pulse_is_found_however_the_time_is_read(fun, args, vectorized):
    found = sd.solve_ivp(fun, (0, 10), [1], alpha=1, args=args, vectorized=vectorized)
    assert found.y[0, -1] == pytest.approx(3, rel=1e-5)


def test_a_query_may_read_the_time():
    class Dosed(sd.Nonlinearity):
        table = DOSING

        def value(self, u, x, t):
            return self.table.query("start <= @t").rate.iloc[-1]

    assert Dosed().depends_on_time()
    assert sd.Reaction(lambda u, x, t: DOSING.query("start <= @t").rate.iloc[-1]).depends_on_time()


def test_plain_code_is_spared_the_search():
    @attrs.frozen
    class Uptake(sd.Nonlinearity):
        rates: dict

        def saturation(self, u):
            return u / (1 + abs(u))

        def value(self, u, x, t):
            return -self.rates["most"] * special.expit(self.saturation(u)) * bump(x)

    assert not Uptake({"most": 2.0}).depends_on_time()
    found = sd.solve_ivp(lambda t, y, a: a @ y, (0, 1), [1], alpha=1, args=[-sparse.eye_array(1)])
    assert found.nfev < 1000


class Decay(sd.SpatialOperator):
    grid, rate = LINE, 0.0

    def matrix(self):
        return -self.rate * sparse.eye_array(21)


class Leaky(sd.Laplacian):
    rate = 0.0

    def matrix(self):
        return super().matrix() - self.rate * sparse.eye_array(21)


@pytest.mark.parametrize("make", [Decay, lambda: Leaky(LINE, 1, WALL)])
@pytest.mark.parametrize("among_species", [False, True])
def test_an_operator_may_change_between_runs(make, among_species):
    part = make()
    operator = sd.Species({"a": part, "b": sd.Laplacian(LINE, 1, WALL)}) if among_species else part
    for rate in (0.0, 5.0, 1.0):
        vars(part)["rate"] = rate
        final = sd.solve(operator, 1, alpha=1, t_end=1).final
        assert final.flat[0] == pytest.approx(np.exp(-rate), rel=1e-5)
        assert operator.apply(np.ones(operator.shape)).flat[0] == pytest.approx(-rate)
