"""Example 1 of Liao, Yan and Zhang, and a way to time things side by side."""

import time

import numpy as np

import subdiff as sd

ALPHA = 0.5
CENTRE = 0.35524038333  # u(π/2, π/2, 1) on 32 cells, exact in time


def bump(x):
    return np.prod(np.broadcast_arrays(*map(np.sin, x)), axis=0)


def box(cells, dim=2, **options):
    return sd.Grid([(0, np.pi)] * dim, cells, **options)


def long_mesh(steps):
    return sd.GradedUniformMesh(t_end=50.0, steps=steps, grading=2.0)


def example(cells, mesh, caputo=None, **options):
    """Set Example 1 up and solve it, so that timings include the set-up."""
    operator = sd.Laplacian(box(cells))
    return sd.Stepper(mesh, caputo or sd.FastL1(ALPHA), operator, sd.Fisher(), **options).run(bump)


def solved(rtol):
    """Solve it to T = 1 on 32 cells."""
    operator = sd.Laplacian(box(32))
    return sd.solve(operator, bump, alpha=ALPHA, t_end=1, nonlinearity=sd.Fisher(), rtol=rtol)


def race(*runners, rounds=5, patience=3.0, clock=time.perf_counter):
    """Take turns at the runners; return the best time and the result of each.

    A runner that has used up ``patience`` seconds sits the remaining rounds out.
    """
    times, results = [[] for _ in runners], [None] * len(runners)
    for _ in range(rounds):
        for k, runner in enumerate(runners):
            if sum(times[k]) < patience:
                start = clock()
                results[k] = runner()
                times[k].append(clock() - start)
    return [min(t) for t in times], results


def seconds(t):
    return f"{t:.3g} s" if t >= 1 else f"{1e3 * t:.3g} ms"


def versus(slow, fast):
    return (
        f"**{slow / fast:,.{0 if slow > 10 * fast else 1}f}×** ({seconds(slow)} / {seconds(fast)})"
    )
