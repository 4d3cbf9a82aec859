"""Measure runs under MPI, and print the table of docs/parallel.md."""

import json
import subprocess
import sys
import time

import numpy as np
from common import ALPHA, bump, seconds, versus
from launch import mpi_command, one_thread
from memory import resident

import subdiff as sd


def work(cells, kind):
    """On every rank: Example 1 in three dimensions, 40 graded steps."""
    from mpi4py import MPI

    from subdiff.petsc import PetscGrid, PetscLaplacian

    grid, operator = (PetscGrid, PetscLaplacian) if kind == "petsc" else (sd.Grid, sd.Laplacian)
    MPI.COMM_WORLD.barrier()
    start, before = time.perf_counter(), resident()
    parts = sd.GradedMesh(1, 40, 3), sd.FastL1(ALPHA), operator(grid([(0, np.pi)] * 3, cells))
    stats = sd.Stepper(*parts, sd.Fisher()).run(bump).stats
    found = MPI.COMM_WORLD.gather((time.perf_counter() - start, resident() - before))
    if found:
        print(json.dumps([*np.max(found, axis=0), stats.linear_iterations / stats.steps]))


def measure(ranks, cells, kind="petsc"):
    """Return the seconds, the bytes of the fullest rank, and the iterations a step."""
    return json.loads(
        subprocess.check_output(mpi_command(ranks, __file__, cells, kind), env=one_thread())
    )


def table():
    one, two = np.min([(measure(1, 96), measure(2, 96)) for _ in range(3)], axis=0)
    yield "96³: one rank over two", versus(one[0], two[0])
    yield (
        "Memory above start-up, the fuller of two ranks over one",
        f"**{two[1] / one[1]:.0%}** ({two[1] / 1e6:.0f} MB / {one[1] / 1e6:.0f} MB)",
    )
    yield "Bytes a node, on one rank", f"{one[1] / 97**3:.0f}"
    sizes = {cells: two if cells == 96 else measure(2, cells) for cells in (32, 64, 96, 128)}
    yield (
        "Iterations a step at 32³, 64³, 96³ and 128³",
        ", ".join(f"{found[2]:.1f}" for found in sizes.values()),
    )
    for cells, found in sizes.items():
        serial = measure(1, cells, "serial")[0]
        yield (
            f"{cells}³: two ranks over the serial transform solver on one core",
            f"{found[0] / serial:.1f}× ({seconds(found[0])} / {seconds(serial)})",
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        work(int(sys.argv[1]), sys.argv[2])
    else:
        print("| Measure | Result |\n|---|---|")
        for row in table():
            print("| {} | {} |".format(*row), flush=True)
