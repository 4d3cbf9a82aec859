"""Systems with no space: the time to an error of 1e-11 at the end.

The unit is SciPy's Radau on the same right-hand side at the order 1. The figures for fhbvm2, of
Brugnano, Gurioli and Iavernaro, were measured in the same unit, in Octave 7 on meshes chosen for
each problem.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate
from scipy.special import erfcx

import subdiff as sd

TARGET = 1e-11


class System(NamedTuple):
    fun: object
    jac: object
    y0: list
    alpha: object
    t_end: float
    exact: list
    fhbvm2: float = math.nan


def diethelm(t, y):
    """The test of Diethelm, Ford and Freed, at α = ½."""
    return (
        40320 / math.gamma(8.5) * t**7.5
        - 3 * math.gamma(5.25) / math.gamma(4.75) * t**3.75
        + 9 / 4 * math.gamma(1.5)
        + (1.5 * t**0.25 - t**4) ** 3
        - np.abs(y) ** 1.5
    )


def brusselator(t, y):
    a, b = y
    return [1 - 4 * a + a * a * b, 3 * a - a * a * b]


def brusselator_jacobian(t, y):
    a, b = y
    return [[2 * a * b - 4, a * a], [3 - 2 * a * b, -a * a]]


STIFF = 2 * erfcx(50 * math.sqrt(20))
SYSTEMS = {
    "Diethelm, Ford and Freed": System(
        diethelm, lambda t, y: [-1.5 * np.sign(y) * np.abs(y) ** 0.5], [0], 0.5, 1, [0.25], 0.15
    ),
    "relaxation": System(
        lambda t, y: -10 * y, lambda t, y: [[-10]], [1], 0.6, 5, [0.01740287744955727], 0.09
    ),
    "stiff pair": System(
        lambda t, y: [-50 * y[0], -49 * y[0] - y[1]],
        lambda t, y: [[-50, 0], [-49, -1]],
        [2, 3],
        0.5,
        20,
        [STIFF, STIFF + erfcx(math.sqrt(20))],
        0.05,
    ),
    "Brusselator": System(
        brusselator,
        brusselator_jacobian,
        [1.2, 2.8],
        0.7,
        5,
        [0.8904632063463, 3.326603532694],
        0.37,
    ),
    "van der Pol": System(
        lambda t, y: [y[1], -y[0] - 10 * y[1] * (y[0] ** 2 - 1)],
        lambda t, y: [[0, 1], [-1 - 20 * y[0] * y[1], -10 * (y[0] ** 2 - 1)]],
        [0, -2],
        0.9,
        30,
        [-0.973141233603, 0.481767588254],
        0.88,
    ),
}
TWO_ORDERS = System(
    brusselator, brusselator_jacobian, [1.2, 2.8], [0.8, 0.7], 100, [1.7065021722, 1.940414058]
)


def ours(system, rtol):
    span = (0, system.t_end)
    return sd.solve_ivp(system.fun, span, system.y0, alpha=system.alpha, jac=system.jac, rtol=rtol)


def error(system, y):
    return np.abs(np.ravel(y) - system.exact).max()


def radau(system):
    options = {"jac": system.jac, "rtol": 1e-10, "atol": 1e-12}
    return integrate.solve_ivp(system.fun, (0, system.t_end), system.y0, "Radau", **options)
