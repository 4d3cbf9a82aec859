"""The plots of docs/benchmarks.md: python examples/benchmarks/curves.py [folder]."""

import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import true_error
from common import ALPHA, CENTRE, example, long_mesh, race, solved

import subdiff as sd


def cost_of_history(ax):
    counts = [250, 500, 1000, 2000, 4000, 8000, 16_000]
    for caputo in (sd.DirectL1(ALPHA), sd.FastL1(ALPHA)):
        times, _ = race(*(partial(example, 50, long_mesh(n), caputo) for n in counts), rounds=3)
        ax.loglog(counts, times, "o-", label=type(caputo).__name__)
    ax.set(xlabel="steps", ylabel="seconds", title="Example 1: 50 cells, T = 50")


def work_precision(ax):
    def graded(grading, *counts):
        return [sd.GradedMesh(1, steps, grading) for steps in counts]

    def adaptive(*exponents):
        return [sd.AdaptiveMesh(1, 10.0**-k) for k in exponents]

    for label, caputo, meshes, style in [
        (
            "DirectL1, γ = 2",
            sd.DirectL1(ALPHA),
            graded(2, 30, 100, 300, 1000, 3000, 10_000),
            "C0s-",
        ),
        ("FastL1, γ = 2", sd.FastL1(ALPHA), graded(2, 30, 100, 300, 1000, 10_000, 100_000), "C1o-"),
        ("FastL1, adaptive", sd.FastL1(ALPHA), adaptive(2, 3, 4, 5), "C1o--"),
        ("Alikhanov, γ = 3", sd.Alikhanov(ALPHA), graded(3, 30, 100, 300, 1000, 10_000), "C2^-"),
        ("Alikhanov, adaptive", sd.Alikhanov(ALPHA), adaptive(2, 3, 4, 5, 6, 7), "C2^--"),
        (
            "Collocation 3, γ = 6",
            sd.Collocation(ALPHA, 3),
            graded(6, 10, 20, 40, 80, 160, 320),
            "C3v-",
        ),
        ("Collocation 5, γ = 10", sd.Collocation(ALPHA), graded(10, 10, 20, 40, 80), "C4D-"),
        ("Collocation 5, adaptive", sd.Collocation(ALPHA), adaptive(3, 4, 5, 6, 7), "C4D--"),
    ]:
        times, found = race(*(partial(example, 32, mesh, caputo) for mesh in meshes), rounds=3)
        ax.loglog(times, [abs(s.final[16, 16] - CENTRE) for s in found], style, ms=4, label=label)
    times, found = race(*(partial(solved, 10.0**-k) for k in range(2, 9)), rounds=3)
    ax.loglog(times, [abs(s.final[16, 16] - CENTRE) for s in found], "k*--", label="solve")
    ax.set(xlabel="seconds", ylabel="error at the centre, at T", title="Example 1: 32 cells, T = 1")


def true_digits(ax):
    for (label, curve), style in zip(true_error.curves().items(), "so*^", strict=True):
        ax.loglog(*curve, f"{style}-", ms=5, label=label)
    ax.set(xlabel="seconds", ylabel="true error at the centre, at T", title="Example 1: T = 1")


if __name__ == "__main__":
    for plot, width in ((cost_of_history, 5.5), (work_precision, 8.5), (true_digits, 8.5)):
        figure, ax = plt.subplots(figsize=(width, 4.2), layout="constrained")
        plot(ax)
        figure.legend(loc="outside right upper", fontsize="small")
        figure.savefig(Path(*sys.argv[1:], f"{plot.__name__}.png"), dpi=110)
