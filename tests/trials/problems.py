"""Problems as families state them, with sizes near 1, and as subdiff gets them, in disguise."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

import subdiff as sd

MOST_STEPS = 1000


def in_time(found):
    """Count a run that crawled as refused; a lower max_steps would change what runs warn of."""
    if found.stats.steps > MOST_STEPS:
        raise sd.RunTooLargeError(f"the run took {found.stats.steps} steps.")
    return found


class Units:
    """Random units of time and of each species, an offset, and an order of the species.

    Arrays have the species first. The user's value of a species is ``size * (u + offset)``.
    """

    def __init__(self, draw, orders, offsets):
        count, orders = len(orders), np.array(orders, float)
        spread = draw.pick(0, 3, 15, 15)  # decades either way
        self.time = 10 ** (spread * draw.uniform(-0.4, 0.6))
        self.length = 10 ** (spread * draw.uniform(-0.5, 0.3))
        self.sizes = 10 ** (spread * draw.uniform(-1, 1, count))
        self.offset = draw.log(3, 300) if offsets and draw.chance(0.4) else 0.0
        self.places = draw.permutation(count)
        # The equation of an algebraic species has a unit and a sign of its own.
        free = 10 ** (spread * draw.uniform(-1, 1, count)) * draw.choice([-1, 1], count)
        self.rates = np.where(orders > 0, self.sizes / self.time**orders, free)
        self.alpha = [float(order) or sd.Algebraic() for order in orders[self.places]]
        if len(set(orders)) == 1:
            self.alpha = self.alpha[0]

    def scaled(self, factors, values):
        return np.array([factors[k] * np.asarray(values[k]) for k in self.places])

    def theirs(self, u):
        return self.scaled(self.sizes, np.asarray(u, float) + self.offset)

    def ours(self, values):
        return (np.asarray(values)[np.argsort(self.places)].T / self.sizes).T - self.offset

    def error(self, found, exact, start, rtol, atol=0.0):
        """Return the worst error in tolerances, of arrays whose axes are species, times, nodes.

        A tolerance is atol, and rtol times the largest magnitude of the species so far.
        """
        sizes = np.abs(exact + self.offset).max(axis=2)
        sizes = np.maximum(sizes, np.abs(start + self.offset).max(axis=1, keepdims=True))
        sizes = np.maximum.accumulate(sizes, axis=1) + 1e-3 * sizes.max(axis=1, keepdims=True)
        return float((np.abs(self.ours(found) - exact).max(axis=2) / (atol + rtol * sizes)).max())


@attrs.frozen(kw_only=True)
class System:
    """D^α y = fun(t, y), with y = exact(t) at some times. The order 0 is algebraic."""

    fun: Callable
    y0: np.ndarray
    orders: list
    exact: Callable
    rtol: float
    times: tuple = (0.1, 0.37, 1.0)
    dy0: np.ndarray | None = None
    jac: Callable | None = None
    timed: bool = False  # else subdiff gets a function that does not read t
    offsets: bool = True  # unless small values matter, which an offset would drown

    def solve(self, units, **options):
        def fun(t, y):
            return units.scaled(units.rates, self.fun(t / units.time, units.ours(y)))

        def jac(t, y):
            given = self.jac(t / units.time, units.ours(y))
            matrix = sparse.diags_array(units.rates) @ given @ sparse.diags_array(1 / units.sizes)
            return matrix[units.places][:, units.places]

        found = sd.solve_ivp(
            fun if self.timed else lambda t, y: fun(0.0, y),
            (0, units.time * self.times[-1]),
            units.theirs(self.y0),
            alpha=units.alpha,
            dy0=None if self.dy0 is None else units.scaled(units.sizes / units.time, self.dy0),
            jac=self.jac and jac,
            rtol=self.rtol,
            **options,
        )
        return in_time(found)

    def error(self, draw):
        units = Units(draw, self.orders, self.offsets)
        found = self.solve(units, t_eval=units.time * np.array(self.times)).y
        exact = np.transpose([self.exact(t) for t in self.times])
        start = np.where(self.orders, self.y0, exact[:, 0])[:, None]
        return units.error(found[..., None], exact[..., None], start, self.rtol)


@attrs.frozen
class Dosed:
    """A system with jumps at given times, or whose only species is reset between two levels."""

    system: System
    times: tuple = ()
    sizes: tuple = ()
    reset: tuple | None = None

    def error(self, draw):
        system = self.system
        units = Units(draw, system.orders, system.offsets)

        def event(t, y):
            return y[0] - units.theirs(self.reset[:1])[0]

        event.reset = lambda t, y: units.theirs(self.reset[1:])
        found = system.solve(
            units,
            t_eval=units.time * np.array(system.times),
            jumps=sd.Jumps(
                units.time * np.array(self.times),
                [units.scaled(units.sizes, size) for size in self.sizes],
            ),
            events=self.reset and event,
        ).y
        exact = np.transpose([system.exact(t) for t in system.times])
        start = np.transpose(
            [system.y0, *self.sizes, *np.reshape(self.reset or (), (-1, len(exact)))]
        )
        return units.error(found[..., None], exact[..., None], start, system.rtol)


@attrs.frozen
class Crossings:
    """The first species of a system has a level at just these times."""

    system: System
    level: float
    times: list
    terminal: bool = False

    def error(self, draw):
        system = self.system
        units = Units(draw, system.orders, system.offsets)

        def event(t, y):
            return (units.ours(y)[0] - self.level) * units.sizes[0]

        event.terminal = self.terminal
        (found,) = system.solve(units, events=event).t_events
        found, times = found / units.time, self.times[:1] if self.terminal else self.times
        if len(found) != len(times) or not np.allclose(found, times, rtol=0.1):
            return np.inf
        misses = [abs(system.exact(t)[0] - self.level) for t in found]
        size = max(abs(self.level), np.abs(system.y0).max()) + units.offset
        return max(misses, default=0.0) / (system.rtol * size)


@attrs.frozen
class Side:
    """The inflow is value - h u, or u is the value if h is infinite.

    The value may be a function of t; for a law it may be an ``inflow`` of (u, t) instead.
    """

    h: float = 0.0
    value: float | Callable = 0.0
    inflow: Callable | None = None

    def condition(self, units, k, per_flux):
        size, offset = units.sizes[k], units.offset

        def data(convert):
            if callable(self.value):
                return lambda x, t: convert(self.value(t / units.time))
            return convert(self.value)

        if self.inflow:
            return sd.Inflow(
                lambda u, x, t: per_flux * self.inflow(u / size - offset, t / units.time)
            )
        if self.h == np.inf:
            return sd.Dirichlet(data(lambda value: size * (value + offset)))
        value = data(lambda value: per_flux * (value + self.h * offset))
        return sd.Robin(per_flux * self.h / size, value) if self.h else sd.Neumann(value)


@attrs.frozen(kw_only=True)
class Slab:
    """D^α u = ∂(k ∂u/∂x)/∂x + reaction(u, x) + source(x, t) on (0, 1), with u = exact(x, t).

    Lists and values have an entry for each species. A single one may have a ``flux(u, slope, t)``
    in place of k. The slab may be moved, mirrored, and given a second axis that changes nothing.
    """

    sides: list
    u0: Callable
    orders: list
    exact: Callable
    rtol: float
    k: list | None = None
    flux: Callable | None = None
    reaction: Callable | None = None
    source: Callable | None = None
    times: tuple = (0.1, 0.37, 1.0)
    cells: int = 4
    degree: int = 10
    grid_error: float = 0.0  # of u, unless it is far below the tolerance
    timed: bool = False  # else subdiff gets a flux that does not read t
    search: bool = False  # whether the tolerance is space_rtol
    offsets: bool = True

    def error(self, draw):
        units, count = Units(draw, self.orders, self.offsets), len(self.orders)
        sign, origin = draw.pick(1, -1), draw.pick(0, draw.uniform(-3, 3))
        bounds = [sorted(units.length * np.array([origin, origin + sign]))]
        if not self.search and draw.chance(0.2):
            bounds.append((0, units.length * draw.log(0.3, 3)))
        grid = sd.Grid(bounds, (self.cells, 2)[: len(bounds)], degree=self.degree)
        capacity = draw.pick(1.0, draw.log(1e-6, 1e6))
        rates = capacity * np.abs(units.rates)

        def place(x):
            return sign * (x[0] / units.length - origin)

        def squeezed(values):
            return values[0] if count == 1 else list(values)

        def term(values):
            return squeezed(units.scaled(rates, np.broadcast_arrays(*values)))

        def reaction(u, x, t):
            fields = units.ours(u if count > 1 else u[None])
            return term(self.reaction(fields, place(x)))

        def start(x):
            return units.theirs([u + 0 * x for u in self.u0(x)])

        parts = [self._operator(grid, units, k, sign, rates[k], capacity) for k in units.places]
        found = sd.solve(
            parts[0] if count == 1 else sd.Species({f"s{k}": p for k, p in enumerate(parts)}),
            lambda x: squeezed(start(place(x))),
            alpha=units.alpha,
            t_end=units.time * self.times[-1],
            nonlinearity=self.reaction and sd.Reaction(reaction),
            source=self.source and (lambda x, t: term(self.source(place(x), t / units.time))),
            save_at=units.time * np.array(self.times),
            **{"space_rtol" if self.search else "rtol": self.rtol},
        )
        x = np.broadcast_to(place(found.grid.x), found.grid.shape).ravel().clip(0, 1)
        fields = in_time(found).u.reshape(len(self.times), count, -1)
        if self.search:  # the field must be right between the nodes that it has chosen, too
            more = np.geomspace(1e-7, 0.5, 40)
            more = np.r_[more, 1 - more, np.linspace(0.01, 0.99, 99)]
            points = units.length * (origin + sign * more)
            between = [[found.grid.interpolate(u, points[:, None]) for u in row] for row in fields]
            x, fields = np.r_[x, more], np.concatenate([fields, between], axis=2)
        exact = np.stack([self.exact(x, t) for t in self.times], axis=1)
        first = units.ours(start(x))
        return units.error(fields.swapaxes(0, 1), exact, first, self.rtol, self.grid_error)

    def _operator(self, grid, units, k, sign, rate, capacity):
        size, per_flux = units.sizes[k], rate * units.length
        sides = [side.condition(units, k, per_flux) for side in self.sides[k]][::sign]
        boundary = dict(
            zip(("x-", "x+", "y"), [*sides, sd.Neumann(0)][: len(grid.shape) + 1], strict=False)
        )
        options = {"boundary": boundary, "capacity": capacity}
        per_slope = per_flux * units.length / size
        if self.flux is None:
            return sd.Laplacian(grid, per_slope * self.k[k], **options)

        def flux(u, grad, x, t):
            slope = sign * grad[0] * units.length / size
            along = sign * per_flux * self.flux(u / size - units.offset, slope, t / units.time)
            return [along, *(-per_slope * d for d in grad[1:])]

        def steady(u, grad, x, t):
            return flux(u, grad, x, 0.0)

        return sd.ConservationLaw(grid, flux if self.timed else steady, **options)
