"""What nonlinear transport and automatic derivatives cost."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import ALPHA, box, bump, race, seconds
from workloads import ripples

import subdiff as sd

SIZES = (1, 100), (2, 50), (2, 128)
EPSILON = 0.1


def run(operator, u0, reaction, adaptive, alpha=ALPHA, t_end=1):
    if adaptive:
        return sd.solve(operator(), u0, alpha=alpha, t_end=t_end, nonlinearity=reaction)
    return sd.Stepper(sd.GradedMesh(t_end, 200, 2), sd.FastL1(alpha), operator(), reaction).run(u0)


def worst(pairs):
    """Return the range of the ratios of pairs of runs, over both ways to step."""
    times = [
        race(*(partial(r, way) for r in pair), rounds=9)[0] for pair in pairs for way in (0, 1)
    ]
    ratios = [a / b for a, b in times]
    return f"**{min(ratios):.2f} to {max(ratios):.2f}**"


def derivatives():
    def f(u, x, t):
        return u - u**3

    terms = sd.Reaction(f), sd.Reaction(f, lambda u, x, t: 1 - 3 * u**2)
    grids = [partial(sd.Laplacian, box(cells, dim)) for dim, cells in SIZES]
    pairs = [[partial(run, operator, bump, term) for term in terms] for operator in grids]
    yield "Time without a hand-written f′ over that with one", worst(pairs)


def laws():
    def flux(u, grad, x, t):
        return [-d for d in grad]

    kinds = partial(sd.ConservationLaw, flux=flux), sd.Laplacian
    grids = [box(cells, dim) for dim, cells in SIZES]
    pairs = [[partial(run, partial(kind, grid), bump, None) for kind in kinds] for grid in grids]
    yield "Time of a linear flux over that of a `Laplacian`", worst(pairs)
    yield from phase_fields()

    def nonlinear(cells):
        law = sd.ConservationLaw(box(cells), lambda u, grad, x, t: [-(1 + u**2) * d for d in grad])
        return sd.solve(law, bump, alpha=ALPHA, t_end=1, rtol=1e-4).stats.steps

    times, steps = race(*(partial(nonlinear, cells) for cells in (128, 256, 512)), patience=6)
    each = ", ".join(seconds(t / n) for t, n in zip(times, steps, strict=True))
    yield "A step of nonlinear diffusion at 128², 256² and 512²", each


def soil():
    """Rain on dry loam, against the plain solver of the tests; errors are those of the steps."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from soils import SOILS, plain

    loam = SOILS["loam"]

    def ours(rtol):
        return loam.water(
            sd.solve(loam.column(sd.Neumann(5)), -1000, alpha=1, t_end=1, rtol=rtol).final
        )

    def theirs(steps):
        return loam.water(plain(loam, -1000, 1, steps, rain=5))

    def error(found, exact):
        return np.abs(found - exact).max() / exact.max()

    exact = theirs(5000)
    steps = next(n for n in range(25, 1000, 25) if error(theirs(n), exact) < 0.01)
    (a, b), found = race(partial(ours, 1e-2), partial(theirs, steps), clock=time.process_time)
    yield (
        f"Rain on loam at `rtol=1e-2`, over a plain solver with 1% error ({steps} steps)",
        f"**{a / b:.1f}** ({seconds(a)} / {seconds(b)}); "
        f"our error is {error(found[0], ours(1e-6)):.2%}",
    )


def phase_fields():
    grid = sd.Grid([(0, 2 * np.pi)] * 2, 128, periodic=True)
    law = partial(
        sd.ConservationLaw,
        grid,
        lambda u, grad, x, t: [[-d[1], EPSILON**2 * d[0]] for d in grad],
        species=("c", "mu"),
    )
    potential = sd.Reaction(lambda u, x, t: [0, u[0] ** 3 - u[0] - u[1]])
    hilliard = partial(run, law, [ripples, 0], potential, alpha=[0.7, sd.Algebraic()])
    allen = partial(run, partial(sd.Laplacian, grid, EPSILON**2), ripples, alpha=0.7, t_end=10)
    forces = sd.Reaction(lambda u, x, t: u - u**3), sd.AllenCahn()
    for name, adaptive in (("`solve`", True), ("FastL1", False)):
        runs = [partial(hilliard, adaptive), *(partial(allen, f, adaptive) for f in forces)]
        times, found = race(*runs, rounds=3)
        ours, *theirs = (t / s.stats.steps for t, s in zip(times, found, strict=True))
        yield (
            f"A step of Cahn-Hilliard over one of Allen-Cahn, 128², {name}",
            f"**{ours / theirs[0]:.1f}**; {ours / theirs[1]:.1f} over the built-in `AllenCahn`",
        )
