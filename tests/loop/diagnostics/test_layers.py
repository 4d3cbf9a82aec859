"""Layers thinner than a cell: those of the solution are warned of, and those of k accounted for."""

import numpy as np
import pytest
import skfem
from exact import invert, line
from hypothesis import given
from hypothesis import strategies as st
from skfem.models import laplace, mass

import subdiff as sd

THIN = "layer thinner than a cell"
DAY = 86400.0


def released(cells, boundary=None):
    sphere = sd.Laplacian(sd.RadialGrid(1e-3, cells, 3), 1e-15, boundary)
    mean = sd.Average(at=[DAY])
    solution = sd.solve(sphere, 1, alpha=0.7, t_end=1e4 * DAY, observers=[mean], rtol=1e-4)
    return 1 - solution.series["average"].values[0]


@pytest.mark.parametrize("boundary", [None, sd.Robin(1e-6)])
def test_early_release_from_a_sphere(boundary):
    with pytest.warns(sd.AccuracyWarning, match=f"t=86400 .*{THIN}, at r=0.00098.*more cells"):
        released(50, boundary)


def test_the_remedy_works():
    def transform(s):
        q = 1e-3 * np.sqrt(s**0.7 / 1e-15)
        return 3 * (q - 1) / q**2 / s

    assert invert(transform, DAY) == pytest.approx(0.00568, rel=1e-3)
    assert released(3000) == pytest.approx(invert(transform, DAY), rel=0.01)


BOX = sd.Grid([(0, 1), (0, 1e-2)], 30)
BASIS = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
JUMPS = {
    "a step": (line(40, boundary=sd.Neumann()), lambda x: 1.0 * (x[0] < 0.5)),
    "on a large offset": (line(40, boundary=sd.Neumann()), lambda x: 300 + (x[0] < 0.5)),
    "an inflow": (line(40, boundary=sd.Neumann(1)), 0),
    "thin cells across": (sd.Laplacian(BOX, boundary=sd.Neumann()), lambda x: 1.0 * (x[0] < 0.5)),
    "one species": (sd.Species({"a": line(40, diffusivity=0), "b": line(40)}), [1e6, 1]),
    "elements": (
        sd.MatrixOperator(
            laplace.assemble(BASIS), mass.assemble(BASIS), BASIS.doflocs, BASIS.get_dofs()
        ),
        1,
    ),
}


@pytest.mark.parametrize("alpha", [0.5, 1.0])
@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_warned_of_only_while_its_layer_is_thin(name, alpha):
    def run(width):
        t_end = width ** (2 / alpha)
        return sd.solve(*JUMPS[name], alpha=alpha, t_end=t_end, rtol=1e-3, save_at=[0, t_end])

    run(0.15)
    with pytest.warns(sd.AccuracyWarning, match=THIN):
        run(0.006)


def test_a_later_jump_in_the_boundary_data():
    operator = line(40, boundary=sd.Dirichlet(lambda x, t: 1.0 * (t > 1)))
    sd.solve(operator, 0, alpha=0.8, t_end=2, breakpoints=[1], save_at=[1, 1.1])
    with pytest.warns(sd.AccuracyWarning, match=THIN):
        sd.solve(operator, 0, alpha=0.8, t_end=2, breakpoints=[1], save_at=[1 + 1e-6])


def membrane(position, width, k=1e-3):
    return lambda x: np.where(abs(x[0] - position) < width / 2, k, 1.0)


@pytest.mark.parametrize(
    ("operator", "u0"),
    [
        (line(40, diffusivity=0), lambda x: 1.0 * (x[0] < 0.5)),
        (line(40), lambda x: np.exp(-(((x[0] - 0.5) / 0.08) ** 2))),
        (line(40), np.random.default_rng(0).uniform(-1, 1, 41)),
    ],
)
def test_what_is_no_layer_gets_no_warning(operator, u0, recwarn):
    sd.solve(operator, u0, alpha=0.7, t_end=1e-8, rtol=1e-3)
    assert not recwarn.list


def steady_flux(operator):
    stepper = sd.Stepper(sd.UniformMesh(1e14, 1), sd.FastL1(1), operator, observers=[sd.Flux("x+")])
    return stepper.run(0).series["flux"].values[-1]


ENDS = {"x-": sd.Dirichlet(1), "x+": sd.Dirichlet(0)}


@given(
    st.floats(0.05, 0.95), st.sampled_from([0.09, 0.03, 0.01, 1e-4]), st.sampled_from([1e-5, 50])
)
def test_a_thin_layer_has_its_resistance_wherever_it_lies(position, width, k):
    operator = line(10, diffusivity=membrane(position, width, k), boundary=ENDS)
    assert steady_flux(operator) == pytest.approx(1 / (1 - width + width / k), rel=1e-5)


def test_an_oblique_membrane_has_no_holes():
    def k(x):  # a tenth of a cell thick, and far more resistant than the rest
        return np.where(abs(x[0] - 0.35 - 0.3 * x[1]) < 1.25e-3 * np.hypot(1, 0.3), 1e-6, 1.0)

    operator = sd.Laplacian(sd.Grid([(0, 1)] * 2, 40), k, ENDS | {"y": sd.Neumann()})
    assert steady_flux(operator) == pytest.approx(np.hypot(1, 0.3) * 1e-6 / 2.5e-3, rel=0.03)


def test_a_thin_channel_is_warned_of():
    with pytest.warns(sd.AccuracyWarning, match=r"conducts well .* near x=0\.45"):
        sd.Laplacian(sd.Grid([(0, 1)] * 2, 10), membrane(0.43, 0.01, 1e3))


WALL = sd.Neumann(0)


def conduction(grid, side, **options):
    sides = {"x-": side, "x+": WALL}
    return sd.ConservationLaw(grid, lambda u, grad, x, t: [-grad[0]], boundary=sides, **options)


def skins(grid, width):
    """Return runs to t = width², each with a layer of that width that a flux feeds."""

    def left(value):
        return lambda x: np.where(x[0] < 0.5, value, 1)

    steady = {"nonlinearity": sd.Linear(-(width**-2))}
    heated, held = ({"x-": side, "x+": WALL} for side in (sd.Neumann(0.5 / width), sd.Dirichlet(1)))
    radiated = sd.Inflow(lambda u, x, t: 1e-8 * (1000**4 - u**4))
    return {
        "an inflow": (conduction(grid, radiated), 300, {}),
        "on a slope": (sd.Laplacian(grid, 1, heated), lambda x: 300 + x[0], {}),
        "behind no capacity": (sd.Laplacian(grid, left(1e6), heated, capacity=left(1e-12)), 0, {}),
        "no capacity, heated": (sd.Laplacian(grid, 1, heated, capacity=1e-14), 0, steady),
        "no capacity, held": (sd.Laplacian(grid, 1, held, capacity=1e-14), 0, steady),
        "no capacity, an inflow": (
            conduction(grid, sd.Inflow(lambda u, x, t: 1 - u), capacity=1e-14),
            0,
            steady,
        ),
    }


@pytest.mark.parametrize("grid", [sd.Grid([(0, 1)], 40), sd.Grid([(0, 1)], 10, degree=4)])
@pytest.mark.parametrize("name", skins(sd.Grid([(0, 1)], 4), 1))
def test_a_layer_that_a_flux_feeds_is_warned_of_only_if_thin(name, grid):
    def run(width):
        operator, u0, parts = skins(grid, width)[name]
        sd.solve(operator, u0, alpha=1, t_end=width**2, rtol=1e-4, **parts)

    run(0.1)
    with pytest.warns(sd.AccuracyWarning, match=f"{THIN}.*more cells or space_rtol"):
        run(3e-4)


def test_noise_under_an_inflow_is_no_layer():
    square = sd.Laplacian(sd.Grid([(0, 1)] * 2, 60), 1, sd.Neumann(0.1))
    u0 = np.random.default_rng(0).uniform(-1, 1, square.shape)
    sd.solve(square, u0, alpha=1, t_end=1e-8, rtol=1e-3)


def test_elements_are_not_told_to_use_space_rtol():
    with pytest.warns(sd.AccuracyWarning, match="a mesh that is finer") as caught:
        sd.solve(*JUMPS["elements"], alpha=1, t_end=1e-5, rtol=1e-3)
    assert "space_rtol" not in str(caught[0].message)


def test_the_rounding_of_a_difference_is_no_layer():
    grid = sd.Grid([(0, 1)], 1, degree=16)
    three = sd.Species(
        {name: sd.Laplacian(grid, k) for name, k in {"a": 1, "b": 1, "c": 0}.items()}
    )
    difference = sd.Reaction(lambda u, x, t: [0, 0, u[0] - u[1] / 0.3])
    u0 = np.outer([1, 0.3, 0], np.sin(np.pi * grid.x[0]))
    found = sd.solve(three, u0, alpha=0.7, t_end=1, nonlinearity=difference, rtol=1e-10)
    assert 0 < np.abs(found.final[2]).max() < 1e-12
