"""Families of problems with no space."""

import math

import numpy as np
from exact import invert, power_derivative
from exact import relaxation as decay
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import rgamma

from trials.harness import family
from trials.problems import Crossings, Dosed, System


def damping(draw, count, fastest):
    """A symmetric matrix with negative eigenvalues, which puts all poles on the negative axis."""
    axes = np.linalg.qr(draw.normal(size=(count, count)))[0]
    return -(axes * draw.log(0.1, fastest, count)) @ axes.T


def some(draw, count):
    """Values of which many are zero."""
    return draw.uniform(0.2, 1, count) * draw.chance(0.6, count)


def linear(draw, matrix, y0, forcing, orders, **options):
    """D^α y = matrix y + forcing, by its Laplace transform."""

    def transform(s):
        symbols = np.where(orders, s ** np.array(orders), 0)
        return np.linalg.solve(np.diag(symbols) - matrix, symbols * y0 + forcing) / s

    return System(
        fun=lambda t, y: matrix @ y + forcing,
        jac=draw.pick(None, lambda t, y: matrix),
        y0=y0,
        orders=orders,
        exact=lambda t: invert(transform, t),
        **{"rtol": draw.rtol(), **options},
    )


def by_scipy(draw, fun, y0, t_end, jac=None):
    found = solve_ivp(fun, (0, t_end), y0, "LSODA", rtol=1e-12, atol=1e-18, dense_output=True)
    return System(
        fun=fun,
        jac=draw.pick(None, jac),
        y0=y0,
        orders=[1] * len(y0),
        exact=found.sol,
        times=tuple(t_end * np.array([0.1, 0.37, 1])),
        rtol=draw.rtol(1e-7),
        offsets=False,
    )


@family
def relaxation(draw):
    """Stiff linear systems, with an order for each component."""
    n = draw.integers(1, 6)
    forcing = some(draw, n) + np.eye(n)[0]
    return linear(draw, damping(draw, n, 1e4), some(draw, n), forcing, draw.orders(n))


@family
def oscillation(draw):
    """Any matrix and any order up to 2, by the series of the Mittag-Leffler function."""
    n, alpha = draw.integers(1, 4), draw.pick(draw.uniform(0.5, 2), draw.uniform(1, 2), 1, 2)
    matrix = draw.normal(size=(n, n)) - np.eye(n)
    matrix *= draw.uniform(1, 8) ** alpha / np.linalg.norm(matrix, 2)
    y0, dy0 = some(draw, n) + np.eye(n)[0], some(draw, n) * (alpha > 1)

    def exact(t):
        total, terms = 0, np.column_stack([y0, t * dy0])
        for k in range(int(60 / alpha)):
            total = total + terms @ rgamma([alpha * k + 1, alpha * k + 2])
            terms = t**alpha * matrix @ terms
        return total

    return System(
        fun=lambda t, y: matrix @ y,
        y0=y0,
        dy0=dy0 if alpha > 1 else None,
        orders=[alpha] * n,
        exact=exact,
        rtol=draw.rtol(),
    )


@family
def trace(draw):
    """A species that starts at zero and swings, beside one that hardly moves."""
    omega, k = draw.uniform(5, 90), draw.log(1, 30)

    def exact(t):
        swing = k * math.cos(omega * t) + omega * math.sin(omega * t) - k * math.exp(-k * t)
        return [math.exp(-0.01 * t), omega * swing / (k**2 + omega**2)]

    return System(
        fun=lambda t, y: [-0.01 * y[0], omega * np.cos(omega * t) - k * y[1]],
        timed=True,
        y0=np.array([1.0, 0]),
        orders=[1, 1],
        exact=exact,
        times=tuple(np.linspace(0.05, 1, 20)),
        rtol=draw.rtol(),
    )


@family
def many_species(draw):
    """Many compartments that decay side by side, with a sparse Jacobian or none."""
    n, alpha = draw.integers(20, 100), draw.order()
    rates, y0 = draw.log(0.1, 100, n), some(draw, n)
    return System(
        fun=lambda t, y: rates * (0.1 - y),
        jac=draw.pick(None, lambda t, y: sparse.diags_array(-rates, format="csr")),
        y0=y0,
        orders=[alpha] * n,
        exact=lambda t: invert(lambda s: (s**alpha * y0 + 0.1 * rates) / (s**alpha + rates) / s, t),
        rtol=draw.rtol(),
    )


@family
def mass_action(draw):
    """Stiff reactions A + B → C + D and A → B, among species that are all made from the first."""
    n = draw.integers(3, 6)
    steps = [([draw.integers(k)], [k]) for k in range(1, n)]
    steps += [(draw.integers(n, size=2), draw.integers(n, size=2)) for _ in range(n)]
    used, made = (np.array([np.bincount(step[i], minlength=n) for step in steps]) for i in (0, 1))
    constants = np.r_[draw.log(0.3, 10, n - 1), draw.log(0.1, 1e5, n)]

    def fun(t, y):
        return (constants * np.prod(y**used, axis=1)) @ (made - used)

    def jac(t, y):
        fewer = np.maximum(used[:, None] - np.eye(n, dtype=int), 0)
        return (made - used).T @ (constants[:, None] * used * np.prod(y**fewer, axis=2))

    return by_scipy(draw, fun, some(draw, n) + np.eye(n)[0], draw.log(0.3, 10), jac)


@family
def growth(draw):
    """Cycles, outbreaks and chaos, which amplify errors, some of them enough for a warning."""
    b = draw.uniform(2.2, 4)
    fun, y0 = draw.pick(
        (lambda t, y: [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], (b - y[0] * y[1]) * y[0]], [1, 1]),
        (lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], [draw.log(1.5, 15), 1]),
        (
            lambda t, y: [-b * y[0] * y[1], (b * y[0] - 1) * y[1], y[1]],
            [1, draw.log(1e-9, 0.01), 0],
        ),
        (
            lambda t, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - b * y[2]],
            [1, 1, 20],
        ),
    )
    return by_scipy(draw, fun, np.array(y0, float), draw.uniform(3, 12))


@family
def manufactured_kinetics(draw):
    """Saturating and cubic rates at any orders, with the source that makes y a sum of powers."""
    n = draw.integers(1, 4)
    orders, matrix, y0 = draw.orders(n), damping(draw, n, 100), some(draw, n)
    terms = [(draw.uniform(0.2, 1, 2), [order, draw.uniform(1, 3)]) for order in orders]

    def exact(t):
        return y0 + [sizes @ t ** np.array(powers) for sizes, powers in terms]

    def rate(y):
        return matrix @ y - y**3 - 5 * y / (0.3 + abs(y))

    def fun(t, y):
        wanted = [
            sizes @ [power_derivative(order, power, t) for power in powers]
            for order, (sizes, powers) in zip(orders, terms, strict=True)
        ]
        return rate(y) - rate(exact(t)) + wanted

    return System(fun=fun, timed=True, y0=y0, orders=orders, exact=exact, rtol=draw.rtol())


def pulse_train(draw):
    """Return pulses that the manual promises to find, and how to add up responses to a step."""
    width, count = draw.log(2e-3, 0.05), draw.integers(1, 3)
    starts = draw.choice([0.15, 0.45, 0.7], count, replace=False) + draw.uniform(0, 0.1, count)

    def response(to_step, t):
        edges = [(start + lag, sign) for start in starts for lag, sign in ((0, 1), (width, -1))]
        return sum(sign * to_step(t - edge) for edge, sign in edges if edge < t) / width**0.5

    return lambda t: ((starts < t) & (t < starts + width)).sum() / width**0.5, response


@family
def pulses(draw):
    """Infusions whose times are not declared."""
    alpha, k, y0 = draw.order(), draw.log(0.1, 5), draw.pick(0.1, 1.0)
    pump, response = pulse_train(draw)

    def exact(t):
        added = response(lambda lag: invert(lambda s: 1 / s / (s**alpha + k), lag), t)
        return [y0 + added]

    return System(
        fun=lambda t, y: k * (y0 - y) + pump(t),
        timed=True,
        y0=np.array([y0]),
        orders=[alpha],
        exact=exact,
        rtol=draw.rtol(1e-6),
    )


@family
def constraints(draw):
    """Linear systems in which some components are algebraic, and start from a poor guess."""
    n = draw.integers(2, 5)
    orders = [*draw.orders(n - 1), 0]
    orders[1] *= draw.pick(0, 1)
    return linear(draw, damping(draw, n, 100), some(draw, n), draw.uniform(0.2, 1, n), orders)


@family
def fast_binding(draw):
    """A total amount decays through its free part, which an isotherm determines."""
    strength, k = draw.log(0.3, 30), draw.log(0.3, 10)

    def free(total):
        b = 1 + strength - total
        return (math.sqrt(b * b + 4 * total) - b) / 2

    total = by_scipy(draw, lambda t, y: [-k * free(y[0])], [2.0], 1).exact
    return System(
        fun=lambda t, y: [-k * y[1], y[0] - y[1] - strength * y[1] / (1 + abs(y[1]))],
        y0=np.array([2, draw.pick(0, 0.5, 1)]),
        orders=[1, 0],
        exact=lambda t: [total(t)[0], free(total(t)[0])],
        times=(1e-3, 0.37, 1),
        rtol=draw.rtol(1e-7),
        offsets=False,
    )


@family
def peaks(draw):
    """A sine crosses a level just below its peaks, or misses one just above."""
    gap, turns = draw.log(1e-4, 0.3) * draw.pick(1, 1, -1), draw.integers(1, 8)
    system = System(
        fun=lambda t, y: [y[1], -y[0]],
        y0=np.array([0.0, 1]),
        orders=[1, 1],
        exact=lambda t: [math.sin(t), math.cos(t)],
        times=(2 * math.pi * turns - draw.uniform(0, 2),),
        rtol=abs(gap) * draw.log(1e-5, 3e-5),
    )
    lags = [-math.acos(1 - gap), math.acos(1 - gap)] if gap > 0 else []
    times = [math.pi * (2 * k + 0.5) + lag for k in range(turns) for lag in lags]
    return Crossings(system, 1 - gap, times, terminal=bool(draw.chance(0.5)))


@family
def thresholds(draw):
    """A decay passes a level once, and never reaches zero however small it gets."""
    matrix = -draw.log(3, 300, (1, 1))
    system = linear(draw, matrix, np.ones(1), 0, [draw.order()], offsets=False)
    if draw.chance(0.5):
        return Crossings(system, 0.0, [])
    level = draw.uniform(0.4, 0.7)
    when = brentq(lambda log: system.exact(math.exp(log))[0] - level, -60, 0)
    return Crossings(system, level, [math.exp(when)])


@family
def doses(draw):
    count = draw.integers(1, 4)
    matrix, orders = damping(draw, count, 100), draw.orders(count)
    times = np.sort(draw.uniform(0, 1, draw.integers(1, 8)))
    sizes = [some(draw, count) + (k == 0) for k in range(len(times))]
    parts = [linear(draw, matrix, size, 0, orders).exact for size in sizes]

    def exact(t):
        return sum(part(t - s) for part, s in zip(parts, times, strict=True) if s < t) + np.zeros(
            count
        )

    system = System(
        fun=lambda t, y: matrix @ y,
        y0=np.zeros(count),
        orders=orders,
        exact=exact,
        rtol=draw.rtol(),
    )
    return Dosed(system, times, sizes)


@family
def firing(draw):
    """A leaky neuron that is reset from 1, against the sum of what its resets start."""
    order, leak, drive, low = (
        draw.order(),
        draw.log(1, 10),
        draw.uniform(1.5, 3),
        draw.uniform(0, 0.5),
    )
    spikes = []

    def exact(t):
        past = sum(decay(order, leak, t - s) for s in spikes if s < t)
        return [drive * (1 - decay(order, leak, t)) - (1 - low) * past]

    while len(spikes) < 6 and exact(end := 1e3)[0] > 1:
        last = spikes[-1] if spikes else 0.0
        spikes.append(
            brentq(lambda t: exact(t)[0] - 1, last * (1 + 1e-14) + 1e-30, end, xtol=1e-40)
        )
    times = (spikes[-3] + spikes[-2]) / 2, (spikes[-2] + spikes[-1]) / 2
    system = System(
        fun=lambda t, v: leak * (drive - v),
        y0=[0.0],
        orders=[order],
        exact=exact,
        rtol=draw.rtol(),
        times=times,
    )
    return Dosed(system, reset=(1.0, low))
