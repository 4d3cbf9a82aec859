import numpy as np
import pytest
import skfem
from exact import fisher, line, wave
from matplotlib import pyplot as plt
from PIL import Image
from skfem.models import laplace, mass

import subdiff as sd


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def solve(grid):
    return fisher(operator=sd.Laplacian(grid)).run(lambda x: x[0], [0.1, 0.5, 1])


def test_curves():
    solution, ax = solve(sd.RadialGrid(1, 8, 3)), plt.subplots()[1]
    assert solution.plot(ax, ls=":") is ax
    np.testing.assert_array_equal([curve.get_ydata() for curve in ax.lines], solution.u)
    assert ax.get_xlabel() == "r"
    np.testing.assert_array_equal(solution.plot(t=0.5).lines[0].get_ydata(), solution.u[1])
    with pytest.raises(sd.ArgumentError, match=r"t=0.3 was not saved.*0\.1"):
        solution.plot(t=0.3)


def test_maps_have_x_across():
    solution = solve(sd.Grid([(0, 1), (0, 2)], (4, 6)))
    np.testing.assert_array_equal(solution.plot().collections[0].get_array(), solution.final.T)


def test_sections_of_a_cube():
    solution = solve(sd.Grid([(0, 1)] * 3, (4, 6, 8)))
    np.testing.assert_array_equal(
        solution.plot().collections[0].get_array(), solution.final[:, :, 4].T
    )
    ax = solution.plot(t=1, section={"x": 0.25, "z": 0.5})
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), solution.final[1, :, 4])
    with pytest.raises(sd.ArgumentError, match="section has x=3"):
        solution.plot(section={"x": 3})


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_animations(dim, tmp_path):
    solve(sd.Grid([(0, 1)] * dim, 6)).animate().save(tmp_path / "a.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3


def test_species_series_and_studies():
    operator = sd.Species({"a": line(), "b": line(diffusivity=0)})
    solution = sd.solve(operator, [wave, 1], alpha=0.5, t_end=1, observers=[sd.Integral()])
    assert [curve.get_label() for curve in solution.series["integral"].plot().lines] == ["a", "b"]
    np.testing.assert_array_equal(solution.plot(species="b").lines[0].get_ydata(), 1)
    assert (
        sd.analysis.ConvergenceStudy([10, 20], [4, 1]).plot().lines[0].get_label() == "order 2.00"
    )


def test_a_periodic_axis_is_drawn_to_its_end():
    solution = solve(sd.Grid([(0, 1)], 8, periodic=True))
    x, u = solution.plot(t=1).lines[0].get_data()
    assert (x[-1], u[-1]) == (1, solution.final[0])
    with pytest.raises(sd.ArgumentError, match="section must be"):
        solution.plot(section="y")


@pytest.mark.parametrize("cells", ["box", "triangles", "hull"])
def test_flat_shading_shows_the_mean_of_each_cell(cells, tmp_path):
    basis = skfem.Basis(skfem.MeshTri.init_circle(2), skfem.ElementTriP1())
    given = basis.element_dofs if cells == "triangles" else None
    operator = (
        sd.Laplacian(sd.Grid([(0, 1), (0, 2)], (4, 6)), 0)
        if cells == "box"
        else sd.MatrixOperator(
            0 * laplace.assemble(basis), mass.assemble(basis), basis.doflocs, cells=given
        )
    )
    parts = sd.UniformMesh(1, 2), sd.FastL1(1), operator
    solution = sd.Stepper(*parts, source=lambda x, t: x[0] + 2 * x[1]).run(0, [0.5, 1])
    ax = plt.subplots()[1]
    solution.animate(ax, shading="flat").save(tmp_path / "a.gif", writer="pillow", dpi=40)
    image = ax.collections[0]
    centres = np.array([path.vertices[:-1].mean(axis=0) for path in image.get_paths()])
    np.testing.assert_allclose(image.get_array().ravel(), centres @ [1, 2], atol=1e-12)


def test_series_are_smooth_between_long_steps_and_probes_are_named():
    forced = sd.Laplacian(sd.Grid([(0, 1), (0, 2)], 2), 0)
    probes = sd.Probes([(0.5, 1), (0.25, 2)])
    case = {"alpha": 1, "t_end": 20, "source": lambda x, t: np.cos(t), "rtol": 1e-3}
    solution = sd.solve(forced, 0, **case, observers=[probes])
    first, second = solution.series["probes"].plot().lines
    t, u = first.get_data()
    assert solution.stats.steps < 20 and np.diff(t).max() < 0.4
    np.testing.assert_allclose(u, np.sin(t), atol=0.05)
    assert (first.get_label(), second.get_label()) == ("x = 0.5, y = 1", "x = 0.25, y = 2")


def test_the_end_at_an_event_can_be_drawn():
    half = sd.Event(lambda u, x, t: u.max() - 0.5, terminal=True)
    observers = [half, sd.Probes([0.25, 0.5])]
    found = sd.solve(line(), wave, alpha=1, t_end=1, save_at=[0.0123456], observers=observers)
    assert found.plot(t=found.times[-1]).lines[0].get_ydata().max() == pytest.approx(0.5)
    assert found.plot(t=0.01235).get_title() == "t = 0.01235"
    assert found.series["event"].plot().lines[0].get_marker() == "o"
    assert found.to_xarray().probes_1.values.tolist() == ["x = 0.25", "x = 0.5"]
