"""Example 1 without subdiff's solver: the paper's scheme written plainly, and pycaputo."""

import math

import numpy as np
from common import ALPHA
from scipy import sparse
from scipy.sparse.linalg import spsolve

import subdiff as sd


def interior(cells):
    """Return the five-point Laplacian and the initial data on the interior nodes."""
    h = np.pi / cells
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2) / h**2
    wave = np.sin(h * np.arange(1, cells))
    return sparse.csc_array(sparse.kronsum(line, line)), np.outer(wave, wave).ravel()


class Shifted:
    """Solves (d - Δ) z = r by spsolve, with no assembly but that of the diagonal."""

    def __init__(self, laplacian, ordering):
        self.matrix, self.ordering = -laplacian, ordering
        columns = np.repeat(np.arange(laplacian.shape[0]), np.diff(laplacian.indptr))
        self.diagonal = np.flatnonzero(self.matrix.indices == columns)
        self.base = self.matrix.data[self.diagonal]

    def __call__(self, d, rhs):
        self.matrix.data[self.diagonal] = self.base + d
        return spsolve(self.matrix, rhs, permc_spec=self.ordering)


def textbook(cells, times, ordering=None):
    """The mode recurrence at every step, and a sparse direct solve."""
    laplacian, u = interior(cells)
    solve, steps = Shifted(laplacian, ordering), np.diff(times)
    kernel = sd.sum_of_exponentials(ALPHA, steps.min(), times[-1], 1e-12)
    modes = np.zeros((len(kernel), u.size))
    for tau in steps:
        z = kernel.nodes * tau
        history = (kernel.weights * np.exp(-z)) @ modes
        a0 = tau**-ALPHA / math.gamma(2 - ALPHA)
        increment = solve(a0 - (1 - 2 * u), laplacian @ u + u * (1 - u) - history)
        modes *= np.exp(-z)[:, None]
        modes += np.outer(-np.expm1(-z) / z, increment)
        u = u + increment
    return u.reshape(cells - 1, cells - 1)


def with_pycaputo(cells, steps, grading, method="L1", newton_steps=None, ordering=None):
    """Run pycaputo to T = 1: as it comes, or with so many sparse Newton steps as its solve."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    laplacian, u = interior(cells)
    shifted = Shifted(laplacian, ordering)
    dense = None if newton_steps else laplacian.toarray()

    def source(t, y):
        return laplacian @ y + y * (1 - y)

    class Sparse(getattr(caputo, method)):
        def solve(self, t, y, c, r):  # y - c source(y) = r
            for _ in range(newton_steps):
                y = y + shifted(1 / c - (1 - 2 * y), source(t, y) + (r - y) / c)
            return y

    control = make_graded_controller(0.0, 1.0, steps, r=grading)
    stepper = (Sparse if newton_steps else getattr(caputo, method))(
        ds=(CaputoDerivative(ALPHA),) * u.size,
        control=control,
        source=source,
        source_jac=lambda t, y: dense + np.diag(1 - 2 * y),
        y0=(u,),
    )
    for event in evolve(stepper, dtinit=control.timesteps[0]):
        if isinstance(event, StepCompleted):
            u = event.y
    return u.reshape(cells - 1, cells - 1)
