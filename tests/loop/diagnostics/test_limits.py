"""What cannot fit is refused at once, with the estimate."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from exact import fisher, line, wave

import subdiff as sd
from subdiff import _memory

CHILD = """
import json, resource, sys, time
import numpy as np
import subdiff as sd

def box(cells, dim=1):
    return sd.Laplacian(sd.Grid([(0, 1)] * dim, cells))

def run(operator=box(2), mesh=sd.UniformMesh(1e8, 2), save_at=None, observers=()):
    return sd.Stepper(mesh, sd.FastL1(0.5), operator, observers=observers).run(1.0, save_at)

resource.setrlimit(getattr(resource, sys.argv[1]), (3 * 10**9,) * 2)
outcomes = {}
for case in sys.argv[2:]:
    start = time.process_time()
    try:
        eval(case)
        outcome = "ran", ""
    except Exception as error:
        outcome = type(error).__name__, str(error)
    outcomes[case] = (*outcome, time.process_time() - start)
print(json.dumps(outcomes))
"""

# The call, the gigabytes of the one array that it plainly asks for, and the message.
TOO_LARGE = [
    ("sd.UniformMesh(1, 10**10)", 80, "steps=10,000,000,000.*fewer steps"),
    ("sd.GradedMesh(1, 10**10, 2)", 80, "fewer steps"),
    ("sd.GradedUniformMesh(1, 2 * 10**8, 2)", 1.6, "fewer steps"),
    ("sd.CustomMesh(range(10**10))", 80, "entries of times"),
    ("sd.AdaptiveMesh(1e10, breakpoints=range(10**10))", 80, "entries of breakpoints"),
    ("sd.Grid([(0, 1)], 10**10)", 80, "cells=10000000000.*fewer cells"),
    ("sd.RadialGrid(1, 10**10, 3)", 80, "fewer cells"),
    ("sd.Grid([(0, 1)] * 3, 10**6)", 8e9, "fewer cells"),
    ("box(3 * 10**7)", 0.24, "fewer cells"),
    ("box(400, 3)", 0.5, "fewer cells"),
    ("run(box(3000, 2), sd.GradedMesh(1, 100, 3))", 0.07, "fields of history"),
    ("run(save_at=range(10**8))", 2.4, "100,000,000 saved frames.*shorten save_at"),
    ("run(save_at=range(10**20))", 2.4e12, "shorten save_at"),
    ("run(save_at=np.arange(1e8))", 2.4, "shorten save_at"),
    ("sd.Integral(at=range(10**8))", 0.8, "entries of at"),
    ("sd.NetCDFWriter('unused.nc', at=np.arange(1e8))", 0.8, "entries of at"),
    ("run(observers=[sd.Probes([0.5] * 999, at=range(10**6))])", 8, "fewer times in at"),
    ("run(mesh=sd.UniformMesh(1, 10**6), observers=[sd.Probes([0.5] * 999)])", 8, "larger every"),
    # These frames would fit the cap, but not beside what the process holds.
    ("(np.empty(2 * 10**8), run(box(999), save_at=range(200_000)))", 1.6, "shorten save_at"),
]
FITS = "run(box(200, 2), save_at=range(100))"


@pytest.fixture(scope="module", params=[("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")], ids=str)
def capped(request, tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("other systems do not enforce these limits")
    limit, option = request.param
    command = [sys.executable, "-c", CHILD, limit, *(case[0] for case in TOO_LARGE), FITS]
    printed = subprocess.check_output(command, cwd=tmp_path_factory.mktemp("capped"), timeout=120)
    return option, json.loads(printed)


@pytest.mark.parametrize(("call", "least", "words"), TOO_LARGE, ids=[c[0] for c in TOO_LARGE])
def test_refusal_under_a_cap_of_3_gb(capped, call, least, words):
    option, outcomes = capped
    kind, message, seconds = outcomes[call]
    assert kind == "RunTooLargeError", message
    assert re.search(words, message)
    needed, left = (float(n.replace(",", "")) for n in re.findall(r"([\d,.]+) GB", message))
    assert least <= needed < 200 * least
    assert left < min(needed, 3)
    assert f"ulimit {option}" in message
    assert seconds < 5


def test_what_fits_under_the_cap_runs(capped):
    assert capped[1][FITS][:2] == ["ran", ""]


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_memory, "PROC", tmp_path)
    monkeypatch.setattr(_memory, "CGROUPS", tmp_path)
    return make


V1 = "memory.limit_in_bytes"


@pytest.mark.parametrize(
    ("membership", "files", "group"),
    [
        ("0::/job/step", {"job/step/memory.max": 10**8, "job/memory.max": "max"}, "/job/step"),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 10**8}, "/job"),
        ("0::/", {"memory.max": 10**8, "other/memory.max": 1}, "/"),
        (
            "5:cpu:/other\n4:memory,pids:/job/step\n0::/",
            {f"memory/job/step/{V1}": 2**63 - 4096, f"memory/job/{V1}": 10**8},
            "/job",
        ),
        ("4:memory:/docker/unmounted", {f"memory/{V1}": 10**8}, "/"),
    ],
)
def test_the_limit_of_a_cgroup(cgroups, membership, files, group):
    cgroups(membership, files)
    stepper = fisher(operator=line(999))
    with pytest.raises(sd.RunTooLargeError, match=f"0.16 GB.*cgroup {group} allows 0.10 GB"):
        stepper.run(wave, np.linspace(0, 1, 20_000))
    assert stepper.run(wave, np.linspace(0, 1, 2000)).u.shape == (2000, 1000)


def test_ranks_are_added_up_only_where_they_share_a_limit(cgroups):
    cgroups("0::/job", {"job/memory.max": 10**8})

    def beside(pool):
        def everyone(ours):
            return [ours, _memory.Claim(6e7, "theirs", (_memory.Limit(1e8, "", pool(ours)),))]

        _memory.require(6e7, "ours", "use more hosts", everyone)

    beside(lambda ours: "another host")
    with pytest.raises(sd.RunTooLargeError, match=r"0\.12 GB for the 2 ranks"):
        beside(lambda ours: ours.limits[0].pool)


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the size of the machine is not known")
def test_the_error_is_of_both_kinds():
    with pytest.raises(MemoryError) as caught:
        sd.UniformMesh(1, 10**15)
    assert isinstance(caught.value, sd.ArgumentError)


@pytest.mark.parametrize("times", [range(3), range(1, 8, 3), range(2, 3), range(0)])
def test_a_range_gives_its_own_times(times):
    assert fisher(sd.UniformMesh(8, 80)).run(wave, times).t.tolist() == list(times)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"longest_step": 1e-6}, "1,000,000"),
        ({"longest_step": 0.1, "max_steps": 9}, "10"),
        ({"longest_step": 0.1, "max_steps": 10, "breakpoints": [0.55]}, "11"),
        ({"longest_step": 1e-320}, "inf"),
    ],
)
def test_a_longest_step_that_cannot_fit_max_steps(options, steps):
    with pytest.raises(sd.RunTooLargeError, match=f"longest_step=.* {steps} steps.*max_steps="):
        sd.AdaptiveMesh(1, **options)


def test_a_longest_step_that_just_fits():
    mesh = sd.AdaptiveMesh(1, longest_step=2**-14, max_steps=2**14)
    assert mesh.longest_step * mesh.max_steps == mesh.t_end
