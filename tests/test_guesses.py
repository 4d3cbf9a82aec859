"""No guess about a user's code may change the answer."""

import sys

import attrs
import numpy as np
import pandas as pd
import pytest
from exact import wave_rate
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


def tabulated(u, grad, x, t):
    return [-np.interp(u, [273, 298, 323], [1, 10, 1]) * d for d in grad]


@pytest.mark.parametrize("dim", [1, 2])
def test_a_conductivity_tabulated_in_kelvin(dim):
    """The steady flux is the integral of the conductivity over u."""
    grid = sd.Grid([(0, 1)] * dim, (50, 2)[:dim])
    sides = {"x-": sd.Dirichlet(273), "x+": sd.Dirichlet(323)} | ({"y": WALL} if dim > 1 else {})
    law = sd.ConservationLaw(grid, tabulated, boundary=sides)
    found = sd.solve(law, 273, alpha=1, t_end=5, rtol=1e-4, observers=[sd.Flux("x-")])
    assert found.series["flux"].values[-1] == pytest.approx(275, rel=2e-3)
    with pytest.raises(sd.ArgumentError, match="has no matrix"):
        law.matrix()


def window(u):
    return np.maximum(0, 1 - ((np.asarray(u) - 300) / 5) ** 2)


@pytest.mark.parametrize(
    "flux",
    [
        lambda k, g: [-g[0] - 0.8 * k * g[1], -g[1] - 0.8 * k * g[0]],
        lambda k, g: [40 * k - g[0], -g[1]],
        lambda k, g: [-(1 + k) * g[0], -g[1]],
    ],
    ids=["cross diffusion", "a flow", "diffusion"],
)
@pytest.mark.parametrize("fixed", [False, True])
def test_a_term_within_a_window_counts(flux, fixed):
    def final(extra):
        law = sd.ConservationLaw(
            sd.Grid([(0, 1)] * 2, 8),
            lambda u, grad, x, t: flux(window(u) + extra * np.sin(u), grad),
            boundary=sd.Dirichlet(294),
        )
        if fixed:
            return sd.Stepper(sd.UniformMesh(0.02, 20), sd.FastL1(0.7), law, source=200).run(294)
        return sd.solve(law, 294, alpha=0.7, t_end=0.02, source=200, rtol=1e-5)

    exact, disturbed = final(0).final, final(1e-8).final
    assert exact.max() > 298
    np.testing.assert_allclose(exact, disturbed, rtol=0, atol=1e-5 if fixed else 3e-3)


def test_a_flux_whose_time_is_read_by_a_query():
    schedule = pd.DataFrame({"start": [0, 0.5], "k": [0.01, 1]})

    def flux(u, grad, x, t):
        return [-schedule.query("start < @t or start == 0").k.iloc[-1] * grad[0]]

    law = sd.ConservationLaw(LINE, flux)
    found = sd.Stepper(sd.UniformMesh(1, 2), sd.Collocation(1, 8), law).run(bump).final
    assert law.depends_on_time()
    assert found.max() == pytest.approx(np.exp(-0.505 * wave_rate(20)), rel=1e-5)


def test_functions_see_the_times_of_the_run_only():
    seen = []

    def flux(u, grad, x, t):
        seen.append(t)
        return [[-grad[0][0], 0]]

    law = sd.ConservationLaw(LINE, flux, species=("a", "b"))
    sd.solve(law, [bump, 1], alpha=0.5, t_end=0.1, rtol=1e-3)
    assert min(seen) >= 0 and max(seen) <= 0.1


def test_a_flux_may_change_between_runs():
    rates = [0.0]
    law = sd.ConservationLaw(
        LINE, lambda u, g, x, t: [[-g[0][0], -rates[0] * g[0][1]]], species=("a", "b")
    )
    assert np.allclose(sd.solve(law, [bump, bump], alpha=1, t_end=0.1).final[1], bump(LINE.x))
    rates[0] = 1.0
    a, b = sd.solve(law, [bump, bump], alpha=1, t_end=0.1).final
    np.testing.assert_allclose(a, b, atol=1e-12)


def test_a_species_that_starts_to_move_needs_a_condition():
    law = sd.ConservationLaw(
        LINE, lambda u, g, x, t: [[-g[0][0], -1.0 * (t > 0.5) * g[0][1]]], species=("a", "b")
    )
    with pytest.raises(sd.ArgumentError, match="left out for the species 'b'"):
        sd.solve(law, [bump, bump], alpha=1, t_end=1)


def test_calls_overrule_the_belief_that_the_time_is_ignored():
    class Mistaken(sd.Nonlinearity):
        def value(self, u, x, t):
            return t + 100 * PUMP.on(t)

        def depends_on_time(self):
            return False

    still = sd.Laplacian(sd.Grid([(0, 1)], 2), 0)
    found = sd.solve(still, 0, alpha=1, t_end=10, nonlinearity=Mistaken())
    np.testing.assert_allclose(found.final, 52, rtol=1e-5)


def test_users_may_declare_whether_the_time_counts():
    def calls(autonomous):
        seen = []
        f = sd.Reaction(lambda u, x, t: seen.append(t) or -u, autonomous=autonomous)
        sd.solve(sd.Laplacian(LINE), bump, alpha=1, t_end=1, nonlinearity=f)
        return len(seen)

    assert calls(True) + 900 < calls(None)
    assert sd.Reaction(lambda u, x, t: -u, autonomous=False).depends_on_time()
    assert sd.ConservationLaw(LINE, tabulated, autonomous=False).depends_on_time()
    with pytest.raises(sd.ArgumentTypeError, match="autonomous must be True, False or None"):
        sd.Reaction(lambda u, x, t: -u, autonomous="yes")


@pytest.mark.parametrize("solver", [None, sd.TransformSolver()])
def test_a_linear_flux_keeps_the_fast_solver(solver):
    class Declared(sd.ConservationLaw):
        def is_linear(self):
            return True

    box, case = sd.Grid([(0, 1)] * 2, 12), {"alpha": 0.5, "t_end": 1, "solver": solver}
    expected = sd.solve(sd.Laplacian(box, 2), bump, **case).final
    for kind in (sd.ConservationLaw, Declared):
        found = sd.solve(kind(box, lambda u, grad, x, t: [-2 * d for d in grad]), bump, **case)
        np.testing.assert_allclose(found.final, expected, atol=1e-7)
        assert found.stats.factorizations == 0


def test_a_system_may_be_declared_autonomous_or_not():
    def calls(fun, autonomous):
        return sd.solve_ivp(fun, (0, 1), [1], alpha=1, autonomous=autonomous).nfev

    assert calls(lambda t, y: 0 * t - y, True) < 500 < calls(lambda t, y: -y, False)
