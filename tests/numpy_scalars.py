"""NumPy's numbers wherever a number goes. The tests run this; `nox -s package` types it."""

import numpy as np

import subdiff as sd

HALF, FOUR, TOL = np.float32(0.5), np.int64(4), np.float32(1e-4)

grid = sd.Grid([(0, FOUR)], FOUR, degree=FOUR)
ball = sd.RadialGrid(FOUR, FOUR, np.int8(3), degree=FOUR)
uneven = sd.Grid.from_edges([[0, HALF, 2]], degree=FOUR)
operator = sd.Laplacian(grid, HALF, sd.Robin(HALF, FOUR), capacity=FOUR)
pairs = sd.MultiTerm([(HALF, FOUR), (sd.Tempered(HALF, FOUR), HALF), (1, 1)])
kernel = sd.MultiTerm({HALF: FOUR, sd.Tempered(HALF, FOUR): HALF, 1: 1})
plain: dict[float, float] = {0.5: 1.0}
schemes = (
    sd.FastL1(HALF, TOL),
    sd.Alikhanov(sd.MultiTerm(plain), tol=TOL),
    sd.Collocation(kernel, FOUR),
)
meshes = sd.GradedMesh(FOUR, FOUR, FOUR), sd.AdaptiveMesh(HALF, TOL, TOL, max_steps=FOUR * 99)
watch = [sd.Probes([HALF], every=FOUR), sd.Event(lambda u, x, t: u.max() - 3, FOUR, HALF)]
solvers = sd.KrylovSolver(rtol=TOL, max_iterations=FOUR), sd.TransformSolver(FOUR)
stepper = sd.Stepper(meshes[0], schemes[0], operator, observers=watch, newton_tol=TOL)
found = sd.solve(
    operator, HALF, alpha=HALF, t_end=FOUR, rtol=TOL, longest_step=HALF, space_rtol=TOL
)
system = sd.solve_ivp(lambda t, y: -y, (0, FOUR), [HALF], alpha=[HALF], rtol=TOL, max_step=HALF)
integral = sd.fractional_integral(system.t, system.y[0], HALF)
exponentials = sd.sum_of_exponentials(HALF, HALF, FOUR, TOL)
order: float = sd.analysis.predicted_order(HALF, FOUR)
length: float = meshes[0].t_end
frames = stepper.run(FOUR).u
