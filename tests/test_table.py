"""Tables that jump, and records with dates."""

import datetime
import math

import numpy as np
import pytest
from exact import line, point

import subdiff as sd

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

HELD = sd.Table([0, 1, 2.5, 3, 4], [2, 0, 0, 5, 9], kind="previous")
SAW = sd.Table([0, 0, 1, 1, 4], [7, 0, 1, 0, 3])


def test_the_value_at_a_jump_is_that_after_it():
    before = math.nextafter(1, 0)
    assert [HELD(t) for t in (0, before, 1, 3.9, 4)] == [2, 2, 0, 5, 9]
    assert [SAW(t) for t in (-1e-16, 0, before, 1, 4)] == pytest.approx([0, 0, 1, 0, 3])


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_runs_land_on_jumps_and_integrate_them(alpha):
    def step(since, power=0):
        return (4 - since) ** (alpha + power) / math.gamma(1 + alpha + power)

    held, saw = (sd.solve(point(), 0, alpha=alpha, t_end=4, source=g) for g in (HELD, SAW))
    assert held.final[0] == pytest.approx(2 * step(0) - 2 * step(1) + 5 * step(3), rel=1e-6)
    assert saw.final[0] == pytest.approx(step(0, 1) - step(1), rel=1e-6)
    assert {1, 3} <= set(held.times)
    assert 2.5 not in held.times
    assert 1 in saw.times  # where the slope stays the same


def test_a_law_keeps_the_kind_for_each_species():
    inflow = sd.Table([0, 1, 2], [[1, 3], [0, 0], [0, 0]], kind="previous")
    law = sd.ConservationLaw(
        line(8).grid,
        lambda u, grad, x, t: -np.asarray(grad),
        boundary={"x-": sd.Neumann(inflow), "x+": sd.Neumann(0)},
        species=["a", "b"],
    )
    total = sd.solve(law, 0, alpha=1, t_end=2, observers=[sd.Integral(at=[2])]).series["integral"]
    np.testing.assert_allclose(total.values[-1], [1, 3], rtol=1e-5)


def test_fixed_steps_over_a_held_pulse_are_warned_of():
    pulse = sd.Table([0, 1.2, 1.4, 4], [0, 1, 0, 0], kind="previous")
    with pytest.warns(sd.AccuracyWarning, match="from t=1 to 2 passes over a peak"):
        sd.Stepper(sd.UniformMesh(4, 4), sd.FastL1(1), point(), source=pulse).run(0)


def test_labelled_rows_at_a_repeated_time_stay_apart():
    record = pd.Series([1.0, 2, 3, 4], [0.0, 1, 1, 2])
    assert sd.Table(record.index, record).values.tolist() == [1, 2, 3, 4]


def record(start="2024-03-29", rows=6, freq="D", tz=None):
    return pd.Series(np.arange(float(rows)), pd.date_range(start, periods=rows, freq=freq, tz=tz))


BERLIN = record(tz="Europe/Berlin")
DAILY = record()


@pytest.mark.parametrize(
    ("series", "unit", "times"),
    [
        (DAILY, "D", range(6)),
        (DAILY.astype("Float64"), "hours", range(0, 144, 24)),
        (DAILY.to_period(), "12h", range(0, 12, 2)),
        (DAILY.set_axis(DAILY.index.date), np.timedelta64(1, "D"), range(6)),
        (DAILY.set_axis(DAILY.index - DAILY.index[0]), datetime.timedelta(1), range(6)),
        (DAILY.rename_axis("date").to_xarray(), pd.Timedelta("1D"), range(6)),
        (BERLIN, "h", [0, 24, 48, 71, 95, 119]),
        (xr.DataArray(BERLIN.to_numpy(), {"time": BERLIN.index}), "h", [0, 24, 48, 71, 95, 119]),
        (record("2024-10-27", freq="h", tz="Europe/Berlin"), "min", range(0, 360, 60)),
        (record("2023-01-01", freq="MS"), "D", [0, 31, 59, 90, 120, 151]),
        (record(rows=30).iloc[[0, 1, 3, 7, 14, 28]], "D", [0, 1, 3, 7, 14, 28]),
        (record(rows=30).iloc[[0, 1, 2, 3, 10, 20]], "D", [0, 1, 2, 3, 10, 20]),
    ],
)
def test_dates_become_the_time_that_elapses(series, unit, times):
    table = sd.Table.from_series(series, unit, kind="previous")
    assert table.times.tolist() == list(times)
    assert table.values.tolist() == np.asarray(series, float).tolist()
    assert table.kind == "previous"


@pytest.mark.parametrize(
    ("origin", "first"),
    [("2024-03-30", -24), (datetime.date(2024, 4, 1), -71), ("2024-03-29T00:00Z", -1)],
)
def test_an_origin_is_in_the_zone_of_the_record_unless_it_has_one(origin, first):
    assert sd.Table.from_series(BERLIN, "h", origin=origin).times[0] == first


def test_columns_and_dimensions_keep_their_labels():
    frame = pd.DataFrame({"b": 2.0, "a": 1.0}, BERLIN.index)
    array = xr.DataArray([[2.0] * 6, [1.0] * 6], {"species": ["b", "a"], "day": DAILY.index})
    both = sd.Species({"a": point(), "b": point()})
    for series in frame, array:
        final = sd.solve(both, 0, alpha=1, t_end=3, source=sd.Table.from_series(series, "D")).final
        np.testing.assert_allclose(final[:, 0], [3, 6])


def daily(series, **options):
    return sd.Table.from_series(series, "D", **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sd.Table([0, 1, 1, 1, 2], range(5)), "1.0 at index 1 .* may come twice"),
        (lambda: sd.Table([0, 1], [0, 1], kind="step"), "'linear' or 'previous', got 'step'"),
        (lambda: HELD(4.5), "last value holds for no time"),
        (lambda: daily(DAILY.where(DAILY != 2)), "no value on 2024-03-31.*fillna"),
        (lambda: daily(DAILY.where(DAILY != 2).to_xarray()), "no value on 2024-03-31"),
        (lambda: daily(DAILY[DAILY != 1]), "from 2024-03-30.*asfreq"),
        (lambda: daily(BERLIN[BERLIN != 4]), "from 2024-04-02"),
        (lambda: daily(record("2023-01-01", freq="MS").drop("2023-03-01")), "between 2023-02-01"),
        (lambda: daily(DAILY[::-1]), "2024-04-03 00:00:00 is followed by .* Sort it"),
        (lambda: daily(DAILY.iloc[[0, 1, 1, 2]]), "repeated rows.*tz_localize"),
        (lambda: daily(DAILY.reset_index(drop=True)), "no index of dates"),
        (lambda: daily(DAILY.to_frame().assign(site="well")), "must hold numbers"),
        (lambda: daily([1, 2]), "must be a Series"),
        (lambda: daily(DAILY[:1]), "at least two"),
        (lambda: daily(DAILY, origin="2024-03-29T00:00Z"), "the series has none"),
        (lambda: daily(DAILY, origin=3), "origin=3"),
        (lambda: sd.Table.from_series(DAILY, "M"), "Months and years vary"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(sd.SubdiffError, match=message):
        mistake()
