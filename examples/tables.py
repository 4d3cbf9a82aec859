"""Reproduce Tables 5.1-5.3 of Liao, Yan and Zhang: python examples/tables.py [most steps]."""

import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import subdiff as sd


class Row(NamedTuple):
    table: float
    alpha: float
    sigma: float
    grading: float
    steps: float
    printed: float

    @property
    def expected(self):
        # One entry is misprinted: the order 2.08 printed below it belongs to 5.89e-04.
        return 5.89e-4 if (self.table, self.grading, self.steps) == (5.3, 2, 50) else self.printed


def published():
    table = np.loadtxt(Path(__file__).with_name("published_errors.csv"), delimiter=",", skiprows=3)
    return [Row(*row) for row in table.tolist()]


def error(row, reaction=None):
    """Example 2, with u = t^σ/Γ(1 + σ) sin x sin y: the largest L2 error over the time levels."""
    grid = sd.Grid([(0, np.pi), (0, np.pi)], cells=row.steps)
    shape = np.sin(grid.x[0]) * np.sin(grid.x[1])

    def omega(power, t):
        return t**power / math.gamma(1 + power)

    def source(x, t):  # D^α u - Δu - u (1 - u)
        size = omega(row.sigma, t)
        return shape * (omega(row.sigma - row.alpha, t) + size + size**2 * shape)

    stepper = sd.Stepper(
        mesh=sd.GradedMesh(t_end=1.0, steps=row.steps, grading=row.grading),
        caputo=sd.FastL1(row.alpha),
        operator=sd.Laplacian(grid),
        nonlinearity=reaction or sd.Fisher(),
        source=source,
        observers=[sd.ErrorNorm(lambda x, t: omega(row.sigma, t) * shape)],
    )
    return stepper.run(0.0).series["error"].values.max()


if __name__ == "__main__":
    most, worst = int(sys.argv[1]) if sys.argv[1:] else 800, 0.0
    print("table  alpha  sigma  grading  N = M   printed   computed  deviation")
    for row in (row for row in published() if row.steps <= most):
        found = error(row)
        worst = max(worst, abs(found / row.expected - 1))
        note = "" if row.expected == row.printed else "  (from the corrected 5.89e-04)"
        print("{:5}{:7}{:7}{:9}{:7.0f}{:10.2e}".format(*row), end="")
        print(f"{found:11.3e}{found / row.expected - 1:+11.2%}{note}", flush=True)
    print(f"largest deviation: {worst:.2%}")
    sys.exit(int(worst > 0.01))
