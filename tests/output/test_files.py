import json
import tracemalloc
from xml.etree import ElementTree

import attrs
import meshio
import numpy as np
import pytest
import skfem
import xarray
from exact import fisher, line, wave
from skfem.models import laplace, mass

import subdiff as sd

BOX = sd.Grid([(0, 1), (0, 2)], (4, 6))
BASIS = skfem.Basis(skfem.MeshTri.init_lshaped().refined(1), skfem.ElementTriP2())
OPERATORS = {
    "species": sd.Species({"free": sd.Laplacian(BOX), "Ca²⁺ & Mg": sd.Laplacian(BOX, 0.1)}),
    "sphere": sd.Laplacian(sd.RadialGrid(1, 5, 3)),
    "cube": sd.Laplacian(sd.Grid([(0, 1)] * 3, (2, 3, 4))),
    "elements": sd.MatrixOperator(
        laplace.assemble(BASIS),
        mass.assemble(BASIS),
        BASIS.doflocs,
        BASIS.get_dofs(),
        cells=BASIS.element_dofs,
    ),
}
TIMES = [0, 0.013, 1]


def run(name, *observers):
    return sd.Stepper(
        sd.UniformMesh(1, 5), sd.FastL1(0.5), OPERATORS[name], observers=observers
    ).run(1, TIMES)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_streamed_file_is_the_dataset(name, tmp_path):
    solution = run(name, sd.NetCDFWriter(tmp_path / "a.nc", at=TIMES))
    dataset = solution.to_xarray()
    with xarray.open_dataset(tmp_path / "a.nc") as streamed:
        xarray.testing.assert_equal(streamed, dataset)
        assert streamed.attrs["alpha"] == 0.5
        assert json.loads(streamed.attrs["settings"])["mesh"]["steps"] == 5
    np.testing.assert_array_equal(
        dataset.to_array("s").transpose("time", ...).squeeze(), solution.u
    )


def test_series_are_in_the_dataset(tmp_path):
    solution = run("species", sd.Probes([(0.5, 1)]), sd.Integral(name="free"))
    dataset = solution.to_xarray()
    np.testing.assert_array_equal(
        dataset.probes.sel(species="free"), solution.series["probes"].values[:, 0]
    )
    assert dataset.free.dims == ("time", "x", "y")
    dataset.to_netcdf(tmp_path / "a.nc")


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "a.nc"
    stepper = fisher(observers=[sd.NetCDFWriter(path, every=16), sd.Checkpoint(tmp_path / "c")])
    stepper.run(wave)
    data = path.read_bytes()
    with pytest.raises(sd.OutputError, match="overwrite=True"):
        stepper.run(wave)
    assert path.read_bytes() == data
    fisher(observers=[sd.NetCDFWriter(path, overwrite=True)]).run(0.5)
    with pytest.raises(sd.OutputError, match="overwrite=True"):  # now it is another run's
        stepper.resume(tmp_path / "c")
    with pytest.raises(sd.OutputError, match="cannot write") as caught:
        fisher(observers=[sd.NetCDFWriter(tmp_path / "no" / "a.nc")]).run(wave)
    assert caught.value.solution.stats.steps == 0


def test_a_file_that_lost_frames_is_not_continued(tmp_path):
    path = tmp_path / "a.nc"
    stepper = fisher(
        sd.UniformMesh(1, 20), observers=[sd.NetCDFWriter(path), sd.Checkpoint(tmp_path / "c")]
    )
    stepper.run(wave)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(sd.OutputError, match="of the 21 frames"):
        attrs.evolve(stepper, mesh=sd.UniformMesh(2, 40)).resume(tmp_path / "c")


def test_times_to_write_at_may_reach_into_an_extension(tmp_path):
    def stepper(t_end, at):
        observers = [sd.NetCDFWriter(tmp_path / "a.nc", at=at), sd.Checkpoint(tmp_path / "c")]
        return fisher(sd.UniformMesh(t_end, 10 * t_end), observers=observers)

    stepper(1, [0, 0.55, 1]).run(wave)
    stepper(2, [0, 0.55, 1, 1.55]).resume(tmp_path / "c")
    with xarray.open_dataset(tmp_path / "a.nc") as frames:
        assert frames.time.values.tolist() == [0, 0.55, 1, 1.55]


def test_streaming_keeps_no_frames(tmp_path):
    tracemalloc.start()
    fisher(
        sd.UniformMesh(1, 600), operator=line(2000), observers=[sd.NetCDFWriter(tmp_path / "a.nc")]
    ).run(wave)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * (tmp_path / "a.nc").stat().st_size


@pytest.mark.parametrize(
    ("name", "kind", "count"),
    [
        ("species", "quad", 24),
        ("sphere", "line", 5),
        ("cube", "hexahedron", 24),
        ("elements", "triangle6", 24),
    ],
)
def test_vtk(name, kind, count, tmp_path):
    solution = run(name)
    sets = list(ElementTree.parse(solution.to_vtk(tmp_path / "a.pvd")).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in sets] == TIMES
    mesh = meshio.read(tmp_path / sets[-1].get("file"))
    assert len(mesh.cells_dict[kind]) == count
    np.testing.assert_array_equal(np.ravel(list(mesh.point_data.values())), solution.final.ravel())
    with pytest.raises(sd.OutputError, match="overwrite=True"):
        solution.to_vtk(tmp_path / "a.pvd")


def test_a_mistake_in_another_observer_leaves_the_file_alone(tmp_path):
    path = tmp_path / "a.nc"
    path.write_text("results")
    for other in (sd.Probes([7]), sd.Checkpoint(tmp_path / "no" / "c")):
        with pytest.raises(sd.SubdiffError):
            fisher(observers=[sd.NetCDFWriter(path, overwrite=True), other]).run(wave)
    assert path.read_text() == "results"


def test_an_older_checkpoint_does_not_drop_later_frames(tmp_path):
    writer = sd.NetCDFWriter(tmp_path / "a.nc")
    fisher(sd.UniformMesh(1, 10), observers=[writer, sd.Checkpoint(tmp_path / "c")]).run(wave)
    fisher(sd.UniformMesh(3, 30), observers=[writer]).resume(tmp_path / "c")
    with pytest.raises(sd.OutputError, match="would drop"):
        fisher(sd.UniformMesh(2, 20), observers=[writer]).resume(tmp_path / "c")
