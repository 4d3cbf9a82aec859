"""Labels are followed or refused; masks, dates and durations are refused."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import subdiff as sd

WALL = sd.Neumann(0)
LINE, SQUARE = sd.Grid([(0, 1)], 4), sd.Grid([(0, 1)] * 2, 4)
X = LINE.x[0]
PAIR = sd.Species({name: sd.Laplacian(LINE, 0, WALL) for name in "ab"})
BOTH = pd.Series({"b": 2.0, "a": 1.0})
PLAIN = X[:, None] + 10 * X**2


def final(operator=PAIR, u0=0, **options):
    """Nothing moves, so this is u0 plus the integral of the source."""
    return sd.solve(operator, u0, **{"alpha": 1, "t_end": 1} | options).final


def still(grid):
    return sd.Laplacian(grid, 0, WALL)


def law(boundary=WALL, production=None, **options):
    def flux(u, grad, x, t):
        return [-1e6 * grad[0]]

    return sd.ConservationLaw(
        LINE, flux, production=production, boundary=boundary, species=("a", "b"), **options
    )


def steady(value):
    return sd.Table([0, 1], [value, value])


BY_SPECIES = {
    "u0": lambda a: final(u0=a),
    "u0(x)": lambda a: final(u0=lambda x: a),
    "du0": lambda a: final(alpha=2, du0=a),
    "source": lambda a: final(source=a),
    "source(x, t)": lambda a: final(source=lambda x, t: a),
    "table": lambda a: final(source=steady(a)),
    "pickled table": lambda a: final(source=pickle.loads(pickle.dumps(steady(a)))),
    "f": lambda a: final(nonlinearity=sd.Reaction(lambda u, x, t: a)),
    "Dirichlet": lambda a: final(law(sd.Dirichlet(a))),
    "Dirichlet(x, t)": lambda a: final(law(sd.Dirichlet(lambda x, t: a))),
    "Dirichlet table": lambda a: final(law(sd.Dirichlet(steady(a)))),
    "capacity": lambda a: 1 / final(law(sd.Neumann(0.5), capacity=a)),
}


@pytest.mark.parametrize("use", BY_SPECIES.values(), ids=BY_SPECIES)
def test_species_go_by_their_names(use):
    for labelled in BOTH, BOTH.rename_axis("compound"), xr.DataArray(BOTH.rename_axis("species")):
        np.testing.assert_allclose(use(labelled), [[1] * 5, [2] * 5], rtol=1e-5)
    with pytest.raises(sd.ArgumentError, match="labels"):
        use(BOTH.rename({"b": "c"}))


def test_columns_of_species():
    frame = pd.DataFrame({"b": 2 * X, "a": X})
    for given in frame, frame.T, frame.set_index(X)[::-1], frame.set_index(X + 0).T:
        np.testing.assert_allclose(final(u0=given), [X, 2 * X])
    rates = pd.DataFrame({"b": [0, 4.0], "a": [1, 1.0]}, index=[0.0, 1.0])
    for table in (
        sd.Table(rates.index, rates),
        sd.Table([0, 1], rates[::-1]),
        sd.Table([0, 1], rates.T),
    ):
        np.testing.assert_allclose(final(source=table)[:, 0], [1, 2])
    with pytest.warns(sd.AccuracyWarning, match="order of the species"):
        final(source=lambda x, t: table(x, t))


FRAME = pd.DataFrame(PLAIN, X, X)
NAMED = FRAME.rename_axis(index="x", columns="y")


@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.iloc[::-1, ::-1], NAMED.T, NAMED.T[::-1], pd.DataFrame(PLAIN, columns=X)]
)
def test_a_frame_as_a_field(frame):
    np.testing.assert_allclose(final(still(SQUARE), frame), PLAIN)
    np.testing.assert_allclose(final(still(SQUARE), source=steady(frame)), PLAIN, atol=1e-12)
    assert SQUARE.interpolate(frame, [(1, 0)]) == 1


def test_a_profile():
    profile = pd.Series(1 + X, X).rename_axis("depth")[::-1]
    np.testing.assert_allclose(final(still(LINE), profile), 1 + X)
    np.testing.assert_allclose(
        final(still(LINE), 1, nonlinearity=sd.Linear(-profile)), np.exp(-1 - X), rtol=1e-5
    )
    np.testing.assert_allclose(final(still(LINE), pd.Series(X, [7, 3, 9, 4, 5])), X)


@pytest.mark.parametrize(
    "index",
    [
        X + 0.1,
        pd.date_range("2020", periods=5),
        pd.Index(X, name="time"),
        list("abcde"),
        pd.MultiIndex.from_arrays([X, X]),
    ],
)
def test_an_index_that_fits_no_field(index):
    with pytest.raises(sd.ArgumentError, match=r"labels|index"):
        final(still(LINE), source=pd.Series(X, index))


@pytest.mark.parametrize("dims", [("time", "y", "x"), ("x", "time", "y"), ("y", "x", "time")])
def test_a_table_of_fields(dims):
    frames = xr.DataArray([0 * PLAIN, 2 * PLAIN], {"time": [0, 1], "x": X, "y": X})
    table = sd.Table([0, 1], frames.transpose(*dims).isel(time=[1, 0], y=slice(None, None, -1)))
    for source in table, lambda x, t: 1 * table(x, t):
        np.testing.assert_allclose(final(still(SQUARE), source=source), PLAIN, atol=1e-12)
    held = sd.Laplacian(SQUARE, boundary=sd.Dirichlet(table))
    np.testing.assert_allclose(final(held)[-1], 2 * PLAIN[-1])


def test_the_rows_of_a_table():
    record = pd.DataFrame({"t": [2.0, 0, 1], "v": [30.0, 10, 20]}).sort_values("t")
    assert sd.Table(record.t, record.v).values.tolist() == [10, 20, 30]
    dated = pd.Series([1.0, 2], pd.to_datetime(["2021", "2020"]))
    with pytest.raises(sd.ArgumentError, match="not in the order of the times"):
        sd.Table([0, 1], dated)
    with pytest.raises(sd.ArgumentError, match="differ in their labels"):
        sd.Table([0, 1], [BOTH, BOTH[::-1]])


def test_points():
    points = pd.DataFrame({"y": [0, 1.0], "x": [1, 0.0]})
    assert SQUARE.interpolate(PLAIN, points).tolist() == [1, 10]
    found = sd.solve(still(SQUARE), PLAIN, alpha=1, t_end=1, observers=[sd.Probes(points)])
    assert found.series["probes"].values[-1].tolist() == [1, 10]


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": BOTH / 2},
        {"atol": BOTH},
        {"operator": law(production=lambda u, grad, x, t: BOTH)},
        {"operator": law(sd.Inflow(lambda u, x, t: BOTH))},
        {"nonlinearity": sd.Linear(pd.DataFrame(np.eye(2), ["b", "a"], ["b", "a"]))},
    ],
)
def test_labels_that_cannot_be_followed(options):
    with pytest.raises(sd.ArgumentError, match="labels"):
        final(**options)


def test_the_components_of_a_system():
    y0 = pd.Series({"a": 0.0, "b": 0.0})
    found = sd.solve_ivp(
        lambda t, y: 3 * BOTH, (0, 1), y0, alpha=BOTH, dy0=BOTH * 5, atol=BOTH / 1e9
    )
    np.testing.assert_allclose(found.y[:, -1], [3, 13])
    with pytest.raises(sd.ArgumentError, match="dy0 has the labels"):
        sd.solve_ivp(lambda t, y: y, (0, 1), y0, alpha=2, dy0=BOTH.rename({"a": "c"}))
    unnamed = sd.solve_ivp(lambda t, y: BOTH, (0, 1), [0, 0], alpha=1)
    np.testing.assert_allclose(unnamed.y[:, -1], [2, 1])


def test_a_table_finds_its_dimension_of_time():
    rates = xr.DataArray([[1, 1], [2, 2]], dims=("species", "day"))
    np.testing.assert_allclose(final(source=sd.Table([0, 1], rates))[:, 0], [1, 2])
    profiles = xr.DataArray(X[:, None] + 0 * X, {"depth": X, "day": range(5)})
    np.testing.assert_allclose(final(still(LINE), source=sd.Table(range(5), profiles)), X)
    rain = pd.DataFrame({"rain": [3.0, 3.0]})
    np.testing.assert_allclose(final(still(LINE), source=sd.Table([0, 1], rain)), 3)


def test_nodes_by_number():
    np.testing.assert_allclose(final(still(LINE), pd.Series(X).rename_axis("node")[::-1]), X)


ROW = np.ma.masked_equal([1, 1, -9999.0, 1, 1], -9999)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: sd.Table([0, 1], [ROW, ROW]),
        lambda: sd.Table([0, 1], [[ROW, ROW]] * 2),
        lambda: sd.Table(range(5), list(ROW)),
        lambda: sd.Probes([ROW[1:3]]),
        lambda: final(u0=[ROW, 0]),
        lambda: final(still(SQUARE), lambda x: [ROW] * 5),
        lambda: final(source=lambda x, t: [0, ROW]),
        lambda: final(still(SQUARE), nonlinearity=sd.Reaction(lambda u, x, t: [ROW] * 5)),
        lambda: final(law(sd.Dirichlet(lambda x, t: ROW[1:3]))),
        lambda: final(law(production=lambda u, grad, x, t: ROW[1:3])),
        lambda: final(atol=ROW[1:3]),
        lambda: final(t_end=ROW[2]),
        lambda: sd.solve_ivp(lambda t, y: y, (0, 1), list(ROW), alpha=1),
        lambda: sd.solve_ivp(lambda t, y: y, (0, 1), 1j * ROW, alpha=1),
        lambda: sd.solve_ivp(lambda t, y: ROW, (0, 1), X, alpha=1),
        lambda: sd.solve_ivp(lambda t, y: y, (0, 1), X, alpha=1, jac=lambda t, y: [ROW] * 5),
    ],
)
def test_masked_entries_are_refused(mistake):
    with pytest.raises(sd.ArgumentError, match="masked entries"):
        mistake()


@pytest.mark.parametrize(
    "time",
    [
        np.timedelta64(1, "ns"),
        np.timedelta64(1, "D"),
        np.datetime64(1, "ns"),
        datetime.timedelta(1),
        datetime.date(2020, 1, 1),
        pd.Timedelta(1),
        pd.Timestamp("2020", tz="UTC"),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "use",
    [
        lambda t: final(t_end=t),
        lambda t: final(t_end=np.array(t)),
        lambda t: final(longest_step=t),
        lambda t: final(save_at=[t]),
        lambda t: final(breakpoints=pd.Series([t])),
        lambda t: sd.UniformMesh(t, 3),
        lambda t: sd.UniformMesh(1, t),
        lambda t: sd.CustomMesh([0, t]),
        lambda t: sd.Table([0, t], [0, 1]),
        lambda t: steady(1)(t),
        lambda t: sd.Integral(at=t),
        lambda t: sd.solve_ivp(lambda t, y: y, (0, t), [1], alpha=1),
        lambda t: sd.solve_ivp(lambda t, y: y, (0, 1), [1], alpha=1, max_step=t),
    ],
)
def test_dates_and_durations_are_refused(use, time):
    with pytest.raises(sd.ArgumentError, match=r"/ np.timedelta64\(1, 'D'\)"):
        use(time)


def test_pandas_is_not_imported():
    code = "import sys, subdiff as sd; sd.Table([0, 1], [[1], [2]]); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
