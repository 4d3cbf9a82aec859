import json
import signal
import subprocess
import sys
import time
import zipfile

import attrs
import children
import numpy as np
import pytest
import xarray
from exact import fisher, line, point, relaxation, wave

import subdiff as sd

BOX = sd.Grid([(0, 1), (0, 1)], 8)
PROBLEMS = {
    "box": (sd.Laplacian(BOX), sd.Fisher(), 0.5),
    "variable": (
        sd.Laplacian(BOX, lambda x: 1 + x[0], sd.Dirichlet(lambda x, t: t)),
        sd.Fisher(),
        sd.Tempered(0.5, 1),
    ),
    "species": (
        sd.Species({"a": line(), "b": line(diffusivity=0)}),
        sd.Linear([[-1, 2], [1, -2]]),
        [0.5, 0.8],
    ),
}


class StopAt(sd.Observer):
    def __init__(self, step):
        self.step = step

    def on_step(self, state):
        if state.step == self.step:
            raise KeyboardInterrupt


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(
    "mesh",
    [sd.GradedMesh(1, 45, 2), sd.AdaptiveMesh(1, 1e-2, breakpoints=[0.5], longest_step=0.04)],
)
@pytest.mark.parametrize("scheme", [sd.DirectL1, sd.FastL1, sd.Alikhanov, sd.Collocation])
@pytest.mark.sampled(0.4)
def test_a_resumed_run_is_the_unbroken_run(scheme, mesh, problem, tmp_path):
    operator, reaction, alpha = PROBLEMS[problem]
    stepper = sd.Stepper(mesh, scheme(alpha), operator, reaction, observers=[sd.Integral()])
    save_at, path = [0, 1e-3, 0.1, 0.9], tmp_path / "run.ckpt"
    whole = stepper.run(0.7, save_at)
    for step in (1, 17, 22):
        observers = [sd.Checkpoint(path, every=step), *stepper.observers, StopAt(step + 1)]
        with pytest.raises(KeyboardInterrupt):
            attrs.evolve(stepper, observers=observers).run(0.7, save_at)
        resumed = stepper.resume(path)
        np.testing.assert_array_equal(resumed.times, whole.times)
        np.testing.assert_array_equal(resumed.series["integral"].t, whole.times)
        for a, b in (
            (resumed.u, whole.u),
            (resumed.series["integral"].values, whole.series["integral"].values),
        ):
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-12)
        assert resumed.stats.rejected_steps == whole.stats.rejected_steps


@pytest.mark.parametrize("scheme", [sd.FastL1, sd.Alikhanov, sd.Collocation])
def test_extending_a_run_a_millionfold_keeps_the_kernel_accurate(scheme, tmp_path):
    times = np.concatenate([np.linspace(0, 1, 41), 1 + np.geomspace(1e-4, 1e6, 80)])
    path = tmp_path / "run.ckpt"

    def stepper(count, *observers):
        return sd.Stepper(
            sd.CustomMesh(times[:count]),
            scheme(0.4),
            point(),
            sd.Linear(-0.01),
            observers=observers,
        )

    stepper(41, sd.Checkpoint(path)).run(1)
    stepper(100, sd.Checkpoint(path)).resume(path)
    extended = stepper(None).resume(path, save_at=[1e5, 1e6])
    np.testing.assert_allclose(extended.u, stepper(None).run(1, [1e5, 1e6]).u, rtol=2e-12)


def test_extending_adaptively(tmp_path):
    path, parts = tmp_path / "run.ckpt", (sd.Collocation(0.5), point(), sd.Linear(-1))
    first = sd.Stepper(sd.GradedMesh(1, 60, 10), *parts, observers=[sd.Checkpoint(path)])
    np.testing.assert_array_equal(first.run(1).final, first.resume(path).final)
    final = sd.Stepper(sd.AdaptiveMesh(1e4, 1e-9), *parts).resume(path).final
    assert final[0] == pytest.approx(relaxation(0.5, 1, 1e4), rel=1e-8)


def test_uniform_meshes_extend_despite_rounding(tmp_path):
    fisher(sd.UniformMesh(0.7, 21), observers=[sd.Checkpoint(tmp_path / "a")]).run(wave)
    longer = fisher(sd.UniformMesh(2.1, 63))
    np.testing.assert_allclose(
        longer.resume(tmp_path / "a").final, longer.run(wave).final, atol=1e-12
    )


def test_a_schedule_by_the_clock(tmp_path, monkeypatch):
    class Ticking(sd.Observer):
        def on_step(self, state):
            monkeypatch.setattr(time, "monotonic", lambda: start + 100 * state.step)

    start, path = time.monotonic(), tmp_path / "run.ckpt"
    with pytest.raises(KeyboardInterrupt):
        fisher(observers=[Ticking(), sd.Checkpoint(path, seconds=450), StopAt(14)]).run(wave)
    assert fisher(sd.CustomMesh(fisher().mesh.times[:11])).resume(path).stats.steps == 10
    with pytest.raises(sd.CheckpointError, match="past t_end"):
        fisher(sd.CustomMesh(fisher().mesh.times[:10])).resume(path)


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "run.ckpt"
    fisher(sd.UniformMesh(1, 20), observers=[sd.Checkpoint(path)]).run(wave, [0.5])
    return path


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"caputo": sd.FastL1(0.5001)}, r"alpha.*FastL1\(alpha=0.5,"),
        ({"caputo": sd.DirectL1(0.5)}, "FastL1 there, DirectL1 here"),
        ({"caputo": sd.FastL1(0.5, 1e-8)}, "tol"),
        ({"operator": line(17)}, "grid.*shape"),
        ({"operator": line(16, 2.0)}, "grid.*coordinates"),
        ({"mesh": sd.UniformMesh(2, 41)}, "time levels differ.*level 1"),
        ({"mesh": sd.AdaptiveMesh(0.5)}, "past t_end"),
    ],
)
def test_a_mismatch_is_refused_with_the_reason(stored, change, reason):
    with pytest.raises(sd.CheckpointError, match=reason):
        attrs.evolve(fisher(sd.UniformMesh(2, 40)), **change).resume(stored)


def test_a_past_frame_cannot_be_asked_for(stored):
    stepper = fisher(sd.UniformMesh(2, 40))
    assert stepper.resume(stored, save_at=[0.5, 1, 2]).t.tolist() == [0.5, 1, 2]
    with pytest.raises(sd.ArgumentError, match=r"save_at holds 0\.25"):
        stepper.resume(stored, save_at=[0.25])


def test_damage_is_never_misread(stored):
    stepper, data = fisher(sd.UniformMesh(1.1, 22)), stored.read_bytes()
    expected, rng = stepper.resume(stored).final, np.random.default_rng(0)
    for length in (0, 10, len(data) // 2, len(data) - 1):
        stored.write_bytes(data[:length])
        with pytest.raises(sd.CheckpointError, match="truncated"):
            stepper.resume(stored)
    refused = 0
    for position in rng.integers(len(data), size=200):
        stored.write_bytes(data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :])
        try:
            np.testing.assert_array_equal(stepper.resume(stored).final, expected)
        except sd.CheckpointError:
            refused += 1
    assert refused > 100
    with pytest.raises(sd.CheckpointError, match="No such file"):
        stepper.resume(stored.with_name("other"))


def test_a_newer_format_is_refused(stored):
    with zipfile.ZipFile(stored) as archive:
        header = json.loads(archive.read("subdiff.json"))
    with zipfile.ZipFile(stored, "w") as archive:
        archive.writestr("subdiff.json", json.dumps(header | {"version": 2}))
    with pytest.raises(sd.CheckpointError, match="version 2, from a newer"):
        fisher().resume(stored)


def test_bad_targets_fail_before_the_first_step(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for name, reason in (
        ("thesis.tex", "not a checkpoint"),
        ("no/folder", "cannot write"),
        (".", "cannot write"),
    ):
        with pytest.raises(sd.OutputError, match=reason):
            fisher(observers=[StopAt(1), sd.Checkpoint(tmp_path / name)]).run(wave)
    assert (tmp_path / "thesis.tex").read_text() == "years of work"


def child(folder, mode):
    return subprocess.Popen(
        [sys.executable, children.__file__, folder, mode], stderr=subprocess.PIPE, text=True
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_real_kills(tmp_path):
    plain = children.stepper()
    whole = plain.run(children.u0, plain.mesh.times)
    path, rng, kills = tmp_path / "run.ckpt", np.random.default_rng(0), 0
    for attempt in range(6):
        before = path.stat().st_mtime_ns if attempt else None
        with child(tmp_path, "resume" if attempt else "run") as process:
            while process.poll() is None and (
                not path.exists() or path.stat().st_mtime_ns == before
            ):
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
            kills += process.wait() == -signal.SIGKILL
        np.testing.assert_allclose(plain.resume(path).final, whole.final, rtol=0, atol=1e-12)
        with xarray.open_dataset(tmp_path / "run.nc") as so_far:
            assert len(so_far.time) > 7
            np.testing.assert_allclose(so_far.u, whole.u[: len(so_far.time)], rtol=0, atol=1e-12)
    assert kills >= 2
    resumed = children.stepper(tmp_path).resume(path)
    np.testing.assert_allclose(
        resumed.series["probes"].values, whole.series["probes"].values, atol=1e-12
    )
    with xarray.open_dataset(tmp_path / "run.nc") as frames:
        np.testing.assert_array_equal(frames.time, whole.t)
        np.testing.assert_allclose(frames.u, whole.u, rtol=0, atol=1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path):
    with child(tmp_path, "cramped") as process:
        assert "OutputError: cannot write" in process.communicate()[1]
    assert [file.name for file in tmp_path.iterdir()] == ["run.ckpt"]
    plain = children.stepper()
    np.testing.assert_allclose(
        plain.resume(tmp_path / "run.ckpt").final, plain.run(children.u0).final, atol=1e-12
    )


@pytest.mark.parametrize("mesh", [sd.UniformMesh(1, 20), sd.AdaptiveMesh(1, 1e-2)])
def test_an_old_checkpoint_neither_passes_for_the_new_run_nor_is_lost(stored, mesh):
    before = stored.read_bytes()
    watchers = [sd.Integral(at=[0, 1]), sd.NetCDFWriter(stored.with_name("a.nc"), at=[0, 1])]
    stepper = fisher(mesh, source=5, observers=[sd.Checkpoint(stored), *watchers])
    with pytest.raises(KeyboardInterrupt):
        attrs.evolve(stepper, observers=[*stepper.observers, StopAt(3)]).run(2, [0, 1])
    resumed = stepper.resume(stored)
    np.testing.assert_allclose(resumed.u, fisher(mesh, source=5).run(2, [0, 1]).u, atol=1e-12)
    assert resumed.series["integral"].values[0] == pytest.approx(2)
    with xarray.open_dataset(stored.with_name("a.nc")) as frames:
        np.testing.assert_array_equal(frames.u, resumed.u)
    assert stored.with_name("run.ckpt.old").read_bytes() == before


def test_a_run_that_used_up_its_steps_can_go_on(tmp_path):
    with pytest.raises(sd.StepError, match="max_steps"):
        fisher(
            sd.AdaptiveMesh(1, 1e-2, max_steps=20), observers=[sd.Checkpoint(tmp_path / "a")]
        ).run(wave)
    stepper = fisher(sd.AdaptiveMesh(1, 1e-2))
    np.testing.assert_array_equal(stepper.resume(tmp_path / "a").times, stepper.run(wave).times)
