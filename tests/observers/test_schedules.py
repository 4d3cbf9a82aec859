"""Times in any order, and very many observers."""

import numpy as np
import pytest
import xarray
from exact import line, wave, wave_rate
from matplotlib.figure import Figure

import subdiff as sd

TIMES = [0.2, 0.05, 0, 0.2, 0.1, 0.05, 0]


def middle(t, rate=None):
    return np.exp(-(rate or wave_rate(16)) * np.array(t))


@pytest.mark.parametrize(("space_rtol", "rate"), [(None, None), (1e-6, np.pi**2)])
def test_a_series_is_in_the_order_of_its_times(space_rtol, rate):
    probe = sd.Probes([0.5], at=TIMES)
    found = sd.solve(line(), wave, alpha=1, t_end=0.2, observers=[probe], space_rtol=space_rtol)
    series = found.series["probes"]
    assert series.t.tolist() == found.to_xarray().probes_time.values.tolist() == TIMES
    np.testing.assert_allclose(found.to_xarray().probes[:, 0], middle(TIMES, rate), rtol=1e-5)
    (curve,) = series.plot(Figure().subplots()).lines
    np.testing.assert_allclose(curve.get_ydata(), middle(sorted(TIMES), rate), rtol=1e-5)


def test_the_order_survives_a_restart(tmp_path):
    class Stop(sd.Observer):
        def on_step(self, state):
            if state.t > 0.06:
                state.stop()

    def stepper(*more):
        observers = [sd.Probes([0.5], at=TIMES), sd.Checkpoint(tmp_path / "c", every=1), *more]
        observers.append(sd.NetCDFWriter(tmp_path / "u.nc", at=TIMES))
        return sd.Stepper(sd.AdaptiveMesh(0.2), sd.Collocation(1), line(), observers=observers)

    assert stepper(Stop()).run(wave).series["probes"].t.tolist() == [0.05, 0, 0.05, 0]
    series = stepper().resume(tmp_path / "c").series["probes"]
    assert series.t.tolist() == TIMES
    np.testing.assert_allclose(series.values[:, 0], middle(TIMES), rtol=1e-5)
    with xarray.open_dataset(tmp_path / "u.nc") as frames:
        assert frames.time.values.tolist() == sorted(set(TIMES))


def test_a_time_outside_the_run():
    with pytest.raises(sd.ArgumentError, match="at holds 3"):
        sd.solve(line(), wave, alpha=1, t_end=1, observers=[sd.Integral(at=[0.5, 3, 0.1])])


def test_all_of_very_many_observers_finish_though_one_fails():
    finished = []

    class Last(sd.Observer):
        def on_finish(self, state):
            finished.append(self)
            if len(finished) == 7:
                raise KeyError("seventh")

    observers = [Last() for _ in range(3000)]
    with pytest.raises(KeyError, match="seventh"):
        sd.solve(line(), wave, alpha=1, t_end=0.01, observers=observers)
    assert finished == observers
