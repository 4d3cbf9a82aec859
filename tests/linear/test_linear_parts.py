"""`solve_linear` with each kind of operator, kernel, data and output."""

import math
import tracemalloc

import numpy as np
import pytest
from exact import invert, line, relaxation, sine_modes, wave, wave_rate
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve

import subdiff as sd

TIMES = [0.0, 0.2, 0.55, 1.0]
RAMPS = sd.Table([0, 0.1, 0.3, 0.3, 0.7, 1], [0.5, 1, 0.2, 0.8, 0.1, 0.4])
HELD = sd.Table([-1, 0.25, 0.6, 2], [1, 0, 2, 0], kind="previous")
LINE, SQUARE = sd.Grid([(0, 1)], 24), sd.Grid([(0, 1)] * 2, 12)
CLOSED = sd.Neumann(0)


def elements(cells=24, flow=0.0, **options):
    """Linear finite elements on (0, 1), with a consistent mass matrix."""

    def assembled(block):
        whole = np.zeros((cells + 1, cells + 1))
        for k in range(cells):
            whole[k : k + 2, k : k + 2] += block
        return sparse.csr_array(whole)

    stiffness = cells * np.array([[1, -1], [-1, 1]]) + flow / 2 * np.array([[-1, 1], [-1, 1]])
    mass = np.array([[2, 1], [1, 2]]) / 6 / cells
    nodes = np.linspace(0, 1, cells + 1)
    return sd.MatrixOperator(assembled(stiffness), assembled(mass), nodes, [0, cells], **options)


class Ring(sd.SpatialOperator):
    """A user's operator: hops one way round a ring, with a load that follows a table."""

    grid = sd.Grid([(0, 1)], 12, periodic=True)

    def matrix(self):
        return sparse.csr_array(20 * (np.roll(np.eye(12), 1, 0) - np.eye(12)))

    def load(self, t):
        return np.eye(12)[0] * RAMPS(t)

    def data_tables(self):
        return (RAMPS,)


class Spectral(sd.SpatialOperator):
    """A user's operator with no matrix: -(-Δ)^0.7 and a drift."""

    grid = sd.Grid([(0, 1)], 256, periodic=True)

    def apply(self, u):
        k = np.fft.rfftfreq(256, 1 / 256)
        return np.fft.irfft(-(k**1.4 + 3j * k * (k < 128)) * np.fft.rfft(u))


class DeclaredLaw(sd.ConservationLaw):
    def is_linear(self):
        return True


class Plain(sd.LinearSolver):
    def solve(self, system, rhs):
        return spsolve(system.matrix(), rhs.ravel()).reshape(rhs.shape)


def pair(grid, **options):
    bound = sd.Laplacian(grid, 0.0)
    return sd.Species({"free": sd.Laplacian(grid, **options), "bound": bound})


EXCHANGE = sd.Linear([[-5, 1], [5, -1]])
SERIES = [sd.Probes([0.3, 0.9], at=[1, 0.4, 0, 0.4]), sd.Average(at=TIMES), sd.Flux("x", at=TIMES)]
THROUGH = [sd.Flux("dirichlet", at=[0.05, 0.5, 1]), sd.Integral(at=TIMES)]
CASES = {
    "sides": {
        "operator": sd.Laplacian(
            LINE, boundary={"x-": sd.Dirichlet(RAMPS), "x+": sd.Robin(2, HELD)}
        ),
        "observers": SERIES,
    },
    "capacity": {
        "operator": line(24, capacity=lambda x: 1 + x[0], boundary=sd.Neumann(0.3)),
        "nonlinearity": sd.Linear(lambda x: -x[0]),
        "source": lambda x, t: x[0] ** 2,
        "observers": SERIES,
    },
    "fields in a table": {
        "source": sd.Table([0, 0.5, 0.8, 1], [np.cos(k * LINE.x[0]) for k in range(4)])
    },
    "sum of orders": {"alpha": sd.MultiTerm([(1, 1), (sd.Tempered(0.4, 3), 0.5)]), "source": HELD},
    "distributed order": {"alpha": sd.DistributedOrder(lambda a: 2 * a)},
    "wave": {"alpha": 1.7, "du0": wave, "source": RAMPS},
    "telegraph": {"alpha": sd.MultiTerm([(2, 1), (1, 0.5)]), "du0": wave},
    "high degree": {
        "operator": sd.AdvectionDiffusion(sd.Grid([(0, 1)], 4, degree=8), 0.1, velocity=1),
        "alpha": 0.95,
    },
    "box": {"operator": sd.Laplacian(SQUARE, boundary=sd.Neumann(HELD))},
    "medium": {
        "operator": sd.AdvectionDiffusion(SQUARE, lambda x: 0.2 + x[0] * x[1], velocity=(1, 0.5)),
        "alpha": 1,
    },
    "exchange": {"operator": pair(LINE), "nonlinearity": EXCHANGE, "observers": SERIES},
    "exchange in a box": {
        "operator": pair(SQUARE, boundary=CLOSED),
        "nonlinearity": EXCHANGE,
        "alpha": [0.6, 1],
        "source": [RAMPS, 0],
    },
    "decay chain in a box": {
        "operator": sd.Species({"a": sd.Laplacian(SQUARE), "b": sd.Laplacian(SQUARE, 0.1, CLOSED)}),
        "nonlinearity": sd.Linear([[-5, 0], [5, -0.01]]),
    },
    "algebraic": {
        "operator": sd.Species({"u": line(24), "v": line(24, boundary=sd.Dirichlet(HELD))}),
        "nonlinearity": sd.Linear([[0, -2], [3, 0]]),
        "alpha": [0.7, sd.Algebraic()],
        "observers": SERIES,
    },
    "elements": {
        "operator": elements(dirichlet_value=RAMPS, load=np.full(25, 0.01)),
        "nonlinearity": sd.Linear(-1),
        "source": 1,
        "observers": THROUGH,
    },
    "elements with a flow": {
        "operator": elements(flow=8, load=sd.Table([0, 1], [np.zeros(25), np.ones(25)])),
        "observers": THROUGH,
    },
    "doses into elements": {
        "operator": elements(),
        "jumps": sd.Jumps([0, 0.2, 0.4], [wave, 1, lambda x: x[0] ** 2]),
        "observers": THROUGH,
    },
    "own operator": {"operator": Ring(), "alpha": 1, "u0": 0},
    "products only": {"operator": Spectral(), "alpha": 0.9, "source": HELD},
    "law": {"operator": DeclaredLaw(LINE, lambda u, grad, x, t: [u - grad[0]]), "source": HELD},
    "own solver": {"solver": Plain(), "source": RAMPS},
    "iterative solver": {"operator": sd.Laplacian(SQUARE), "solver": sd.KrylovSolver("gmres")},
}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_steps(name):
    case = {"operator": line(24), "u0": wave, "alpha": 0.6, "t_end": 1, "save_at": TIMES}
    case |= CASES[name]
    if case["operator"].species:
        case["u0"] = [wave, 0]
    found, stepped = sd.solve_linear(**case, rtol=1e-8), sd.solve(**case, rtol=1e-8)
    np.testing.assert_allclose(found.u, stepped.u, atol=1e-7 * np.abs(stepped.u).max())
    assert found.series.keys() == stepped.series.keys()
    for key, series in stepped.series.items():
        ours = found.series[key]
        assert (ours.species, ours.labels) == (series.species, series.labels)
        np.testing.assert_array_equal(ours.t, series.t)
        assert ours.values.shape == series.values.shape
        np.testing.assert_allclose(ours.values, series.values, 1e-5, 1e-6)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 1])
def test_twelve_decades(alpha, rtol):
    times, u0 = np.geomspace(1e-6, 1e6, 25), wave(LINE.x) + wave(LINE.x) ** 3
    found = sd.solve_linear(line(24), u0, alpha=alpha, t_end=1e6, save_at=times, rtol=rtol)
    for t, u in zip(times, found.u, strict=True):
        exact = sine_modes(u0, lambda rates, t=t: relaxation(alpha, rates, t))
        assert np.abs(u - exact).max() < rtol * (np.abs(exact).max() + 2e-3) + 1e-13


def test_an_absolute_tolerance_alone():
    found = sd.solve_linear(line(24), wave, alpha=0.5, t_end=1, rtol=0, atol=1e-8)
    assert found.final[12] == pytest.approx(relaxation(0.5, wave_rate(24), 1), abs=1e-8)


def test_a_closed_vessel_keeps_its_content_for_ever():
    vessel, times = line(2000, boundary=CLOSED), np.geomspace(1e-2, 1e7, 10)
    content = sd.Integral(at=times)
    found = sd.solve_linear(vessel, lambda x: x[0], alpha=1, t_end=1e7, observers=[content])
    np.testing.assert_allclose(found.series["integral"].values, 0.5, rtol=1e-7)


@pytest.mark.parametrize("kind", ["linear", "previous"])
@pytest.mark.parametrize("jitter", [0, 0.45])
def test_a_long_record_is_the_sum_of_its_pieces(kind, jitter):
    random, alpha = np.random.default_rng(0), 0.7
    days = np.arange(1501.0) + jitter * np.r_[0, random.uniform(-1, 1, 1499), 0]
    rain = random.exponential(1, 1501) * (random.random(1501) < 0.4)
    times = np.sort(np.r_[days[1::7], random.uniform(0, 1500, 100)])
    table = sd.Table(days, rain, kind)
    found = sd.solve_linear([[0]], 0, alpha=alpha, t_end=1500, source=table, save_at=times)
    lags = np.maximum(times[:, None] - days[:-1], 0).astype(np.longdouble)
    jumps = np.diff(rain[:-1], prepend=0) if kind == "previous" else np.eye(1, 1500)[0] * rain[0]
    bends = np.diff(np.diff(rain) / np.diff(days), prepend=0) * (kind == "linear")
    exact = (lags**alpha @ jumps + lags ** (1 + alpha) @ bends / (1 + alpha)) / math.gamma(
        1 + alpha
    )
    np.testing.assert_allclose(found.u[:, 0], exact.astype(float), rtol=1e-8, atol=1e-9)
    assert found.stats.linear_solves < 500


def test_a_steep_ramp_loses_no_digits():
    pulse = sd.Table([0, 100, 100 + 1e-9, 101, 101 + 1e-9, 200], [0, 0, 1, 1, 0, 0])
    found = sd.solve_linear([[-0.01]], 0, alpha=1, t_end=200, source=pulse, rtol=1e-9)
    assert found.final[0] == pytest.approx(100 * (math.exp(-0.99) - math.exp(-1)), rel=1e-9)


def test_series_alone_take_no_memory_for_fields():
    days = np.arange(2001.0)
    soil = line(2000, boundary={"x-": sd.Neumann(sd.Table(days, 2 + np.sin(days))), "x+": CLOSED})
    tracemalloc.start()
    sd.solve_linear(soil, 0, alpha=0.7, t_end=2000, observers=[sd.Probes([0.5], at=days)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 2000


@pytest.mark.parametrize("alpha", [0.3, 1])
def test_doses_add_up_and_count_from_their_own_time(alpha):
    doses, times = np.arange(30) * 0.1, np.array([0, 0.05, 0.3, 0.7, 2.9, 5])
    found = sd.solve_linear(
        [[-1]], 0, alpha=alpha, t_end=5, jumps=sd.Jumps(doses, 1), save_at=times
    )
    for t, y in zip(times, found.u[:, 0], strict=True):
        lags = np.round(t - doses, 12)
        exact = sum(relaxation(alpha, 1, lag) if lag else 1 for lag in lags[lags >= 0])
        assert y == pytest.approx(exact, rel=1e-8)


def test_jumps_of_several_shapes():
    second = np.sin(2 * np.pi * LINE.x[0])
    jumps = sd.Jumps([0.1, 0.2, 0.3, 0.5, 9], [wave, second, 2 * second + wave(LINE.x), 1, 1])
    found = sd.solve_linear(line(24), 0, alpha=0.5, t_end=0.5, jumps=jumps)
    rates = wave_rate(24), 4 * wave_rate(12)
    exact = wave(LINE.x) * (relaxation(0.5, rates[0], 0.4) + relaxation(0.5, rates[0], 0.2))
    exact += second * (relaxation(0.5, rates[1], 0.3) + 2 * relaxation(0.5, rates[1], 0.2))
    np.testing.assert_allclose(found.final, exact + 1, atol=1e-9)


def test_an_algebraic_component_follows_at_once():
    found = sd.solve_linear(
        [[-2, 1], [3, -3]],
        [1, 99],
        alpha=[1, sd.Algebraic()],
        t_end=2,
        source=[0, sd.Table([0, 2, 3], [0, 3, 3], kind="previous")],
        jumps=sd.Jumps([1], [[1, 0]]),
        save_at=[0, 1, 2],
    )
    y = np.array([1, 1 + math.exp(-1), math.exp(-2) + math.exp(-1)])
    np.testing.assert_allclose(found.u, np.column_stack([y, y + np.array([0, 0, 1])]), rtol=1e-8)


@pytest.mark.parametrize("size", [3, 70])
def test_a_matrix_gives_plain_vectors(size):
    matrix = np.random.default_rng(size).normal(size=(size, size)) - np.eye(size) * size**0.5
    given = matrix if size < 10 else sparse.csr_array(matrix)
    found = sd.solve_linear(given, np.arange(size), alpha=1, t_end=1, save_at=[0.1, 1])
    exact = [expm(t * matrix) @ np.arange(size) for t in (0.1, 1)]
    assert found.u.shape == (2, size)
    np.testing.assert_allclose(found.u, exact, rtol=1e-6)
    assert found.final.shape == found.grid.shape == (size,)


def test_observers_without_times_record_with_the_frames():
    def exact(x, t):
        return wave(x) * math.exp(-wave_rate(24) * t)

    observers = [sd.Probes([0.5]), sd.ErrorNorm(exact, at=[0.3, 0.01])]
    found = sd.solve_linear(line(24), wave, alpha=1, t_end=1, save_at=[0.1], observers=observers)
    assert found.series["probes"].t.tolist() == found.times.tolist() == [0, 0.1, 1]
    assert found.series["error"].values.max() < 1e-9


def test_differences_in_parameters_are_right():
    def left(alpha, diffusivity):
        sphere = sd.Laplacian(sd.RadialGrid(1, 50, 3), diffusivity)
        return sd.solve_linear(sphere, 1, alpha=alpha, t_end=1, save_at=[0.01, 1]).u[:, 25]

    for point in np.random.default_rng(0).uniform([0.2, 0.1], [0.95, 0.5], (8, 2)):
        for step in np.eye(2):
            wide = (left(*point + 1e-5 * step) - left(*point - 1e-5 * step)) / 2e-5
            default = (left(*point + 1.5e-8 * step) - left(*point)) / 1.5e-8
            np.testing.assert_allclose(default, wide, atol=1e-3 * np.abs(wide).max())


def test_space_rtol_gives_the_true_solution():
    times, sphere = np.geomspace(1e-4, 1, 5), sd.Laplacian(sd.RadialGrid(1, 10, 3))
    observers = [sd.Average(at=times), sd.Flux("r+", at=times), sd.Probes([0])]
    found = sd.solve_linear(sphere, 1, alpha=0.8, t_end=1, observers=observers, space_rtol=1e-7)

    def released(s):
        return 3 * (s**0.4 / np.tanh(s**0.4) - 1) / s**1.8

    flux = invert(lambda s: 4 / 3 * np.pi * s**0.8 * released(s), times)
    np.testing.assert_allclose(found.series["average"].values, 1 - invert(released, times), 1e-7)
    np.testing.assert_allclose(found.series["flux"].values, flux, 1e-7)
    assert found.space_error <= 1e-7


def test_space_rtol_follows_a_dose_that_has_an_edge():
    dose = sd.Jumps([0.5], lambda x: 1.0 * (x[0] < 0.37))
    vessel, probe = line(8, boundary=CLOSED), sd.Probes([0.4], at=[0.501, 0.6])
    found = sd.solve_linear(
        vessel, 0, alpha=1, t_end=0.6, jumps=dose, observers=[probe], space_rtol=1e-6
    )
    k = np.pi * np.arange(1, 500)
    exact = 0.37 + np.exp(-np.outer([0.001, 0.1], k**2)) @ (
        2 * np.sin(0.37 * k) / k * np.cos(0.4 * k)
    )
    np.testing.assert_allclose(found.series["probes"].values[:, 0], exact, atol=1e-6)


def test_a_layer_thinner_than_a_cell_is_warned_of():
    with pytest.warns(sd.AccuracyWarning, match="at t=1e-06 .* thinner than a cell"):
        sd.solve_linear(line(24), 1, alpha=1, t_end=1, observers=[sd.Average(at=[1e-6, 1])])
