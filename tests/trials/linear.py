"""Families in which `solve_linear` and `solve`, which share no time stepping, check each other."""

import warnings

import attrs
import numpy as np

import subdiff as sd
from trials.harness import family


@attrs.frozen
class Both:
    """A problem that runs from 0 to 1; ``build`` states it in given units of time and of u."""

    build: object
    rtol: float

    def error(self, draw):
        spread = draw.pick(0, 3, 12)
        time, size = 10 ** (spread * draw.uniform(-0.5, 0.5, 2))
        times = time * np.sort(np.r_[draw.log(1e-3, 1, 2), draw.uniform(0, 1, 2), 1])
        case = self.build(time, size) | {"t_end": time, "save_at": times}
        with warnings.catch_warnings():  # both solve on the same grid, however coarse
            warnings.filterwarnings("ignore", ".*thinner than a cell")
            found = sd.solve_linear(**case, rtol=self.rtol)
            stepped = sd.solve(**case, rtol=self.rtol / 30)
        shape = len(times), max(len(found.species), 1), -1
        errors = np.abs(found.u - stepped.u).reshape(shape).max(axis=2)
        sizes = np.abs(stepped.u).reshape(shape).max(axis=2)
        # A tolerance follows the largest values so far, which may lie between the saved times.
        floor = 1e-3 * np.maximum(sizes.max(axis=0), 0.01 * size)
        return float((errors / (self.rtol * (sizes + floor))).max())


def record(draw):
    """Return a number or a table, as a function of the units of time and of its values."""
    count, kind = draw.integers(3, 9), draw.pick("linear", "previous", None)
    times = np.r_[0, np.sort(draw.uniform(0, 1, count - 2)), 1]
    values = draw.uniform(0, 1, count) * draw.chance(0.7, count)
    if kind == "previous":  # no jump at the very end
        values[-1] = values[-2]
    if kind == "linear" and count > 3 and draw.chance(0.5):
        times[2] = times[1]
    return lambda time, size: (
        sd.Table(time * times, size * values, kind) if kind else size * values[0]
    )


def kernel(draw):
    """Return any kernel of orders up to 1, as a function of the unit of time."""
    first, second, rate = draw.order(), draw.uniform(0.05, 1), draw.log(0.1, 30)
    return draw.pick(
        lambda time: sd.MultiTerm([(first, time**first)]),
        lambda time: sd.MultiTerm([(second, time**second)]),
        lambda time: sd.MultiTerm([(first, time**first), (second, 0.3 * time**second)]),
        lambda time: sd.MultiTerm([(sd.Tempered(second, rate / time), time**second)]),
    )


def profile(draw):
    centre, width = draw.uniform(0.2, 0.8), draw.log(0.1, 1)
    return lambda x: np.exp(-sum((axis - centre) ** 2 for axis in x) / width**2)


@family
def linear_transport(draw):
    """Flows, growth and decay on lines and squares, with records at the sides and in the source."""
    dim, degree = draw.pick(1, 1, 1, 2), draw.pick(1, 1, 5)
    grid = sd.Grid([(0, 1)] * dim, (60, 15)[dim - 1] // degree, degree=degree)
    k, speed = draw.log(3e-3, 3), draw.pick(0, draw.uniform(0, 2))
    alpha, bump, rate = kernel(draw), profile(draw), draw.pick(0, -3, 1) * draw.uniform(0, 1)
    inlet, outlet, source = record(draw), record(draw), record(draw)
    start, leak = draw.pick(0, 1), draw.pick(0, draw.log(0.1, 10))
    doses = draw.uniform(0, 1, draw.integers(3))
    condition = draw.pick(sd.Dirichlet, lambda value: sd.Robin(1 + speed, value))

    def build(time, size):
        sides = {"x-": condition(inlet(time, size)), "x+": sd.Robin(leak, outlet(time, k * size))}
        sides |= {"y": sd.Neumann(0)} if dim == 2 else {}
        return {
            "operator": sd.AdvectionDiffusion(grid, k, sides, velocity=[speed, 0][:dim]),
            "u0": start * size * bump(grid.x),
            "alpha": alpha(time),
            "nonlinearity": sd.Linear(rate),
            "jumps": sd.Jumps(time * doses, lambda x: size * bump(x)),
            "source": source(time, size),
        }

    return Both(build, draw.rtol(1e-7))


@family
def linear_exchange(draw):
    """Species in different units that turn into each other, each with its own kernel or none."""
    count, grid = draw.integers(2, 4), draw.pick(sd.Grid([(0, 1)], 30), sd.Grid([(0, 1)] * 2, 8))
    rates = draw.log(0.1, 100, (count, count)) * draw.chance(0.6, (count, count))
    rates -= np.diag(rates.sum(axis=0) + draw.uniform(0, 1, count))
    kernels = [kernel(draw) for _ in range(count)] if draw.chance(0.5) else [kernel(draw)] * count
    if draw.chance(0.3):
        kernels[-1] = lambda time: sd.Algebraic()
    diffusivities = np.r_[1, draw.log(0.01, 1, count - 1) * draw.chance(0.6, count - 1)]
    bump, inlet, units = profile(draw), record(draw), draw.log(1, 1e6, count) ** draw.pick(0, 1)

    def build(time, size):
        sides = [sd.Robin(1, inlet(time, size * units[0])), *[sd.Neumann(0)] * (count - 1)]
        parts = map(sd.Laplacian, [grid] * count, diffusivities, sides)
        return {
            "operator": sd.Species(dict(zip("abc", parts, strict=False))),
            "u0": [size * unit * bump(grid.x) for unit in units],
            "alpha": [each(time) for each in kernels],
            "nonlinearity": sd.Linear(rates * units[:, None] / units),
        }

    return Both(build, draw.rtol(1e-7))


@family
def linear_waves(draw):
    """Orders from 1 to 2, alone or with damping of a lower order, forced by a record."""
    top, low = draw.pick(2, draw.uniform(1, 2), draw.uniform(1, 2)), draw.order()
    damping, k = draw.pick(0, draw.log(0.1, 30)), draw.log(0.05, 3)
    bump, source, push = profile(draw), record(draw), draw.pick(0, 1)
    string = sd.Laplacian(sd.Grid([(0, 1)], 20), k, sd.Neumann(0))

    def build(time, size):
        return {
            "operator": string,
            "u0": size * bump(string.grid.x),
            "du0": push * size / time * bump(string.grid.x) ** 2,
            "alpha": sd.MultiTerm([(top, time**top), (low, damping * time**low)]),
            "source": source(time, size),
        }

    return Both(build, draw.rtol(1e-7))
