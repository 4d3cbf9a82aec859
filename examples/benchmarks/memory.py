"""Peak memory."""

import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import ALPHA, box, bump, example, long_mesh, seconds

import subdiff as sd


def allocated(steps):
    tracemalloc.start()
    example(50, long_mesh(steps))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident():
    """The peak of this process, in bytes, on Linux."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


class Gauge(sd.Observer):
    def on_step(self, state):
        if state.step in (10**4, 10**6):
            state.record("bytes", resident())


def million():
    start = time.perf_counter()
    early, late = example(50, long_mesh(10**6), observers=[Gauge()]).series["bytes"].values
    sizes = f"{early / 1e6:.0f} MB at step 10,000, {late / 1e6:.0f} MB at the end"
    return f"{seconds(time.perf_counter() - start)}; {sizes}"


def cube():
    start, operator = time.perf_counter(), sd.Laplacian(box(128, dim=3))
    sd.Stepper(sd.GradedMesh(1, 200, 3), sd.FastL1(ALPHA), operator, sd.Fisher()).run(bump)
    return f"**{resident() / 1e9:.2f} GB**, {seconds(time.perf_counter() - start)}"


def alone(function):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function).result()


def memory():
    short, long = allocated(2000), allocated(20_000)
    yield (
        "Peak allocation of 20,000 steps over that of 2,000, 50 cells",
        f"**{long / short:.2f}×** ({long / 1e6:.1f} MB / {short / 1e6:.1f} MB)",
    )
    yield "A million steps, 50 cells: time and process size", alone(million)
    yield "128³, 200 graded steps: process size and time", alone(cube)
