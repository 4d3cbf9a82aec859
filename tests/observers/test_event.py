"""Events in runs with space."""

import numpy as np
import pytest
import xarray
from exact import invert, line, wave, wave_rate
from scipy.optimize import brentq

import subdiff as sd


def test_when_half_the_drug_is_released():
    def released(t):
        return invert(lambda s: 3 * (1 / np.tanh(s**0.35) / s**0.35 - s**-0.7) / s, t)

    def left(u, x, t):
        return sd.RadialGrid.from_edges(x[0][::14], 3, 14).integrate(u) * 3 / (4 * np.pi) - 0.5

    sphere = sd.RadialGrid.from_edges([0, 0.6, 0.9, 1], 3, 14)
    found = sd.solve(
        sd.Laplacian(sphere), 1, alpha=0.7, t_end=1, rtol=1e-9, observers=[sd.Event(left, True)]
    )
    assert found.times[-1] == pytest.approx(brentq(lambda t: released(t) - 0.5, 1e-4, 1), rel=1e-8)


@pytest.mark.parametrize("terminal", [False, True])
def test_with_a_tolerance_in_space(terminal):
    event = sd.Event(lambda u, x, t: u.max() - 0.5, terminal)
    found = sd.solve(line(), wave, alpha=1, t_end=1, observers=[event], space_rtol=1e-8)
    assert found.series["event"].t == pytest.approx(np.log(2) / np.pi**2, rel=1e-8)


def test_all_see_the_step_end_at_a_terminal_event(tmp_path):
    watchers = [
        sd.Probes([0.5]),
        sd.Integral(at=[0.01, 0.0706, 0.5]),
        sd.NetCDFWriter(tmp_path / "u.nc"),
        sd.Checkpoint(tmp_path / "run.ckpt", every=1),
        sd.Event(lambda t, u: t - 0.0706, name="too late"),
        sd.Event(lambda u, x, t: u[8] - 0.5, terminal=True, direction=-1),
    ]
    found = sd.solve(line(), wave, alpha=1, t_end=1, save_at=[0.01, 0.0706], observers=watchers)
    (end,) = found.series["event"].t
    assert (
        end
        == found.times[-1]
        == found.series["probes"].t[-1]
        == pytest.approx(np.log(2) / wave_rate(16))
    )
    assert found.final[8] == pytest.approx(0.5, abs=1e-14)
    assert found.t.tolist() == found.series["integral"].t.tolist() == [0.01]
    assert found.series["too late"].t.size == 0 and found.series["event"].values == [-1]
    with xarray.open_dataset(tmp_path / "u.nc") as data:
        assert data.time[-1] == end
    again = sd.Stepper(
        sd.AdaptiveMesh(1), sd.Collocation(1), line(), observers=watchers[:2] + watchers[4:]
    )
    assert again.resume(tmp_path / "run.ckpt").times[-1] == pytest.approx(end, rel=1e-12)


@pytest.mark.parametrize(
    ("direction", "expected"), [(0, [0.5, 1.5, 2.5]), (1, [1.5]), (-1, [0.5, 2.5])]
)
def test_directions(direction, expected):
    string = sd.Laplacian(sd.Grid([(0, 1)], 1, degree=12))
    event = sd.Event(lambda u, t: u[6], direction=direction)
    found = sd.solve(string, wave, alpha=2, du0=0, t_end=3, observers=[event])
    np.testing.assert_allclose(found.series["event"].t, expected, atol=1e-6)


@pytest.mark.parametrize("scheme", [sd.FastL1, sd.Alikhanov])
def test_on_fixed_steps(scheme):
    event = sd.Event(lambda u, x, t: u.max() - 0.5, terminal=True)
    found = sd.Stepper(sd.UniformMesh(0.1, 400), scheme(1), line(), observers=[event]).run(wave)
    assert found.times[-1] == pytest.approx(np.log(2) / wave_rate(16), rel=2e-3)
    assert found.final.max() == pytest.approx(0.5)


def test_only_an_event_may_stop_within_a_step():
    class Hasty(sd.Observer):
        def on_step(self, state):
            state.stop(state.t / 2)

    with pytest.raises(sd.ArgumentError, match='output_kind = "event"'):
        sd.solve(line(), wave, alpha=1, t_end=1, observers=[Hasty()])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda u: u,), r"called as f\(u, x, t\)"),
        ((lambda u, x, t: u,), "must return one finite number"),
        ((lambda u, x, t: 1, -1), "terminal must be at least 0"),
        ((0.5,), "function must be a function"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sd.ArgumentError, match=message):
        sd.solve(line(), wave, alpha=1, t_end=1, observers=[sd.Event(*arguments)])


def test_a_checkpoint_that_an_event_prevents_is_warned_of(tmp_path):
    observers = [sd.Checkpoint(tmp_path / "c"), sd.Event(lambda u, x, t: u.max() - 0.5, True)]
    with pytest.warns(UserWarning, match="no checkpoint was written"):
        sd.solve(line(), wave, alpha=0.5, t_end=1, observers=observers)
