"""What users' subclasses can do, beyond the examples of docs/extending.md."""

import attrs
import numpy as np
import pytest
from exact import fisher, line, relaxation, wave, wave_rate
from scipy import sparse

import subdiff as sd

BOX = sd.Grid([(0, 1), (0, 1)], 8)


class Halving(sd.StepController):
    step = 1e-3

    def propose(self, t, room):
        return self.step

    def accept(self, trial):
        self.step = trial.step * (2 if trial.error < 0.01 else 1 if trial.error <= 1 else 0.5)
        return trial.error <= 1

    def snapshot(self):
        return np.array([self.step])

    def restore(self, snapshot):
        (self.step,) = snapshot


@attrs.frozen
class Controlled(sd.TimeMesh):
    make: object

    @property
    def times(self):
        return np.array([0, 0.3, 1])

    def step_controller(self):
        return self.make()


def test_a_users_controller_gets_breakpoints_tables_and_restarts(tmp_path):
    def stepper(max_steps, *observers):
        mesh = Controlled(lambda: Halving(1e-6, max_steps=max_steps))
        rain = sd.Table([0, 0.7, 1], [0, 0, 1e-9])
        return sd.Stepper(mesh, sd.Collocation(0.5), line(), source=rain, observers=observers)

    whole = stepper(1000).run(wave)
    assert {0.3, 0.7} <= set(whole.times)
    assert whole.final[8] == pytest.approx(relaxation(0.5, wave_rate(16), 1), rel=1e-6)
    with pytest.raises(sd.StepError, match="max_steps=20"):
        stepper(20, sd.Checkpoint(tmp_path / "a")).run(wave)
    np.testing.assert_array_equal(stepper(1000).resume(tmp_path / "a").times, whole.times)


def test_a_controller_that_never_shortens_still_ends():
    class Stubborn(Halving):
        def propose(self, t, room):
            return 0.3

    solution = fisher(Controlled(lambda: Stubborn(0.3)), sd.Collocation(1)).run(wave)
    assert solution.times[-1] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Halving, r"step_controller\(\) must be an instance"),
        (lambda: Halving(-1), "rtol must be at least 0"),
        (type("Lost", (Halving,), {"step": np.nan})(1e-3), r"Lost.propose\(\) must be a finite"),
    ],
)
def test_mistakes_in_a_controller(make, message):
    with pytest.raises(sd.ArgumentError, match=message):
        fisher(Controlled(make if callable(make) else lambda: make)).run(wave)


def test_a_scheme_says_what_it_lacks_for_adaptive_steps():
    class Euler(sd.CaputoApproximation):
        def start(self, plan):
            return Forgetful()

    class Forgetful(sd.Memory):
        def propose(self, t, t_next):
            return sd.StepRule((1.0,), np.array([[1 / (t_next - t)]]), np.zeros((1, 17)))

        def accept(self, increments):
            pass

    with pytest.raises(sd.ArgumentError, match=r"give it error_law\(\)"):
        fisher(sd.AdaptiveMesh(1), Euler()).run(wave)
    Euler.error_law = lambda self, t_end: sd.ErrorLaw(2)
    with pytest.raises(sd.ArgumentError, match=r"Forgetful .* give it rule_at\(\)"):
        fisher(sd.AdaptiveMesh(1), Euler()).run(wave)
    with pytest.raises(sd.ArgumentError, match="order must be above 1"):
        sd.ErrorLaw(1)


@attrs.frozen
class Wrapped(sd.SpatialOperator):
    """An operator that knows nothing of the built-in ones but their public methods."""

    inner: sd.SpatialOperator
    extra: float = 0.0

    @property
    def grid(self):
        return self.inner.grid

    def matrix(self):
        return self.inner.matrix() - self.extra * sparse.eye_array(81)

    def fixed(self):
        return self.inner.fixed()

    def axis_matrices(self, species):
        return self.inner.axis_matrices(species)


@pytest.mark.parametrize(("extra", "factorises"), [(0, False), (7, True)])
def test_axis_matrices_are_used_only_if_they_add_up(extra, factorises):
    solution = sd.solve(Wrapped(sd.Laplacian(BOX), extra), wave, alpha=0.5, t_end=1)
    exact = relaxation(0.5, 2 * wave_rate(8) + extra, 1)
    assert solution.final[4, 4] == pytest.approx(exact, rel=1e-6)
    assert bool(solution.stats.factorizations) == factorises


def test_the_least_change_to_a_laplacians_matrix_counts():
    class Leaky(sd.Laplacian):
        def matrix(self):
            matrix = super().matrix()
            matrix.setdiag(matrix.diagonal() - 2.0**-30)
            return matrix

    final = sd.solve(Leaky(BOX, boundary=sd.Neumann()), 1, alpha=1, t_end=2.0**30).final
    np.testing.assert_allclose(final, np.exp(-1), rtol=1e-4)


def test_an_operator_may_bring_its_solver():
    class Factorised(sd.Laplacian):
        def default_solver(self):
            return sd.SparseLU()

    assert fisher(operator=Factorised(BOX)).run(wave).stats.factorizations == 40


def test_a_users_domain_decides_how_it_is_probed():
    class Ring(sd.Domain):
        x, weights = (np.arange(4.0),), np.ones(4)

        def interpolator(self, points):
            return lambda u: u[..., np.round(points).astype(int) % 4]

    class Still(sd.SpatialOperator):
        grid = Ring()

        def matrix(self):
            return sparse.csr_array((4, 4))

    solution = sd.solve(Still(), [5, 6, 7, 8], alpha=1, t_end=1, observers=[sd.Probes([5.2])])
    assert solution.series["probes"].values[-1] == 6


def test_only_a_checkpointing_observer_may_save(tmp_path):
    class Saver(sd.Observer):
        def on_step(self, state):
            state.save(tmp_path / "a")

    with pytest.raises(sd.ArgumentError, match='output_kind = "checkpoint"'):
        fisher(observers=[Saver()]).run(wave)


def test_hooks_come_in_order_and_notes_survive_a_restart(tmp_path):
    calls = []

    class Writer(sd.Observer):
        output_kind = "file"

        def on_prepare(self, state):
            calls.append(("prepare", state.resumed, state.notes.get("mine")))

        def on_checkpoint(self, state):
            state.notes["mine"] = np.array(state.t)

    class Watcher(sd.Observer):
        def on_start(self, state):
            calls.append("start")

    observers = [sd.Checkpoint(tmp_path / "a"), Writer(), Watcher()]
    fisher(sd.UniformMesh(1, 5), observers=observers).run(wave)
    fisher(sd.UniformMesh(2, 10), observers=observers).resume(tmp_path / "a")
    assert calls == [("prepare", False, None), "start", ("prepare", True, 1.0), "start"]


def test_a_subclass_may_give_its_settings_the_obvious_names():
    """The optional methods of the parts must not take these away."""

    @attrs.frozen(slots=False)
    class Scheme(sd.CaputoApproximation):
        orders: tuple
        degree: int = 1

        def start(self, plan):
            return sd.FastL1(self.orders[0]).start(plan)

    @attrs.frozen(slots=False)
    class Operator(sd.SpatialOperator):
        grid: sd.Grid
        coefficients: tuple
        capacities: tuple
        capacity: float = 3.0

        def matrix(self):
            return sparse.eye_array(3) * (self.coefficients[0] / self.capacities[0])

    operator = Operator(sd.Grid([(0, 1)], 2), (-4.0,), (2.0,))
    found = sd.Stepper(sd.GradedMesh(1, 200, 3), Scheme((0.5,)), operator).run(1)
    np.testing.assert_allclose(found.final, relaxation(0.5, 2.0, 1), rtol=1e-3)
