import math
import pickle
import subprocess
import sys
import tracemalloc

import attrs
import numpy as np
import pytest
from exact import fisher, line, orders, point, relaxation, wave, wave_rate
from scipy.integrate import solve_ivp

import subdiff as sd


def test_it_is_the_scheme_of_the_paper():
    """Against the formula written out, with dense algebra."""
    alpha, times, cells = 0.4, np.array([0, 0.01, 0.05, 0.07, 0.3, 0.5, 1.0]), 8
    laplacian = cells**2 * (np.eye(7, k=1) + np.eye(7, k=-1) - 2 * np.eye(7))
    levels = [np.sin(np.pi * np.arange(1, 8) / 8)]
    for n, t in enumerate(times[1:], 1):
        a = (
            -np.diff((t - times[: n + 1]) ** (1 - alpha))
            / np.diff(times[: n + 1])
            / math.gamma(2 - alpha)
        )
        u = levels[-1]
        rhs = laplacian @ u + u * (1 - u) + t - a[:-1] @ np.diff(levels, axis=0)
        levels.append(u + np.linalg.solve(np.diag(a[-1] - 1 + 2 * u) - laplacian, rhs))
    for caputo in (sd.DirectL1(alpha), sd.FastL1(alpha)):
        stepper = fisher(sd.CustomMesh(times), caputo, line(cells), source=lambda x, t: t)
        np.testing.assert_allclose(stepper.run(wave, times).u[:, 1:-1], levels, atol=1e-12)


def test_the_default_agrees_with_the_textbook_version():
    import baselines
    import common

    mesh = common.long_mesh(150)
    ours = common.example(100, mesh).final[1:-1, 1:-1]
    np.testing.assert_allclose(ours, baselines.textbook(100, mesh.times), rtol=0, atol=1e-10)


def test_the_oracle_gives_the_published_mittag_leffler_values():
    assert relaxation(0.5, 27, 1) == pytest.approx(0.02088160799042094, rel=1e-11)
    assert relaxation(0.125, 1, 1) == pytest.approx(0.481952081535048, rel=1e-11)


def test_the_continuous_solution():
    solution = sd.solve(line(2000), wave, alpha=0.5, t_end=0.2, rtol=1e-9)
    assert solution.final[1000] == pytest.approx(0.12476774538616896, abs=4e-8)


def test_order_one_is_backward_euler():
    solution = sd.Stepper(sd.UniformMesh(1, 40), sd.FastL1(1), line()).run(wave)
    assert solution.final[8] == pytest.approx((1 + wave_rate(16) / 40) ** -40, rel=1e-11)


def test_order_one_against_scipy():
    matrix, u0 = line().matrix()[1:-1, 1:-1], wave(line().grid.x)[1:-1]
    found = solve_ivp(
        lambda t, u: matrix @ u + u - u**3, (0, 0.3), u0, "Radau", rtol=1e-11, atol=1e-12
    )
    solution = sd.solve(line(), wave, alpha=1, t_end=0.3, nonlinearity=sd.AllenCahn(), rtol=1e-9)
    np.testing.assert_allclose(solution.final[1:-1], found.y[:, -1], atol=1e-9)


def test_iterated_newton_solves_the_nonlinear_equation():
    stepper = fisher(sd.UniformMesh(0.2, 1), operator=point(), newton_tol=1e-13)
    a0, u = 0.2**-0.5 / math.gamma(1.5), stepper.run(3.0).final[0]
    assert a0 * (u - 3) == pytest.approx(u * (1 - u), abs=1e-12)
    once = attrs.evolve(stepper, newton_tol=None).run(3.0)
    assert once.final[0] == pytest.approx(3 - 6 / (a0 + 5))
    assert once.stats.newton_iterations == 1


@pytest.mark.parametrize(
    ("caputo", "order"), [(sd.Alikhanov(0.5), 2), (sd.Collocation(0.5, 3), 3.5)]
)
def test_save_at_interpolates_at_the_order_of_the_scheme(caputo, order):
    times, errors = np.linspace(0.1, 1, 97), []
    for steps in (32, 64):
        stepper = sd.Stepper(sd.GradedMesh(1, steps, 2 * order), caputo, point(), sd.Linear(-1))
        solution = stepper.run(1, times)
        np.testing.assert_array_equal(solution.final, stepper.run(1).final)
        errors.append(np.abs(solution.u[:, 0] - [relaxation(0.5, 1, t) for t in times]).max())
    assert orders(errors)[0] > order - 0.2


def test_the_shape_of_the_result():
    solution = fisher().run(wave)
    assert solution.t.tolist() == [1.0]
    assert solution.u.shape == (1, 17)
    assert solution.stats.steps == solution.stats.linear_solves == 40
    assert repr(solution) == "Solution(t=1 after 40 steps, u of shape (1, 17))"
    part = fisher().run(wave, save_at=0.5)
    assert part.t.tolist() == [0.5]
    np.testing.assert_array_equal(part.final, solution.final)


def test_a_stepper_can_be_reused_pickled_and_varied():
    operator = line(diffusivity=np.linspace(1, 2, 17), boundary=sd.Robin(1, 2))
    stepper = fisher(operator=operator, observers=[sd.Probes([0.3]), sd.Flux("x")])
    first = stepper.run(wave)
    for again in (stepper, pickle.loads(pickle.dumps(stepper)), attrs.evolve(stepper)):
        solution = pickle.loads(pickle.dumps(again.run(wave)))
        np.testing.assert_array_equal(
            solution.series["probes"].values, first.series["probes"].values
        )
    for part in (stepper.mesh, stepper.caputo, operator, operator.grid, *stepper.observers):
        assert repr(attrs.evolve(part)) == repr(part)


def test_any_real_input_works_and_is_left_alone():
    u0 = np.array([3, 1, 2, 1, 3])
    operator = sd.Laplacian(sd.Grid([[0, 1]], np.int64(4)), np.float32(1))
    stepper = fisher(sd.GradedMesh(1, np.int32(40), 2), sd.FastL1(np.float32(0.5)), operator)
    expected = fisher(operator=line(4)).run(1.0 * u0).final
    for data in (u0, u0.tolist(), u0.astype(np.float32), 1.0 * u0):
        solution = stepper.run(data, save_at=[0, 1])
        np.testing.assert_array_equal(solution.u, [u0, expected])
        np.testing.assert_array_equal(data, u0)
        assert np.asarray(data).flags.writeable
    assert expected[0] == 0


def test_components_do_not_follow_later_changes_to_the_users_arrays():
    k, source = np.ones(17), np.ones(17)
    stepper = fisher(operator=line(diffusivity=k), source=source)
    k[:] = source[:] = 5
    np.testing.assert_allclose(
        stepper.run(wave).final, fisher(source=1).run(wave).final, atol=1e-13
    )


def test_memory_is_flat_in_the_steps():
    def peak(steps):
        tracemalloc.start()
        fisher(sd.GradedUniformMesh(50, steps, 2), operator=line(2000)).run(wave)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(3000) < 1.5 * peak(300)


def test_a_step_too_long_for_the_linearization():
    # At a0 + λ = rate the matrix turns indefinite; f′ > a0 alone is no reason to stop.
    limit = 1 / math.gamma(1.5) + wave_rate(16)
    for diffusivity in (1.0, lambda x: 1 + 1e-9 * x[0]):
        for solver in (sd.AutoSolver(), sd.SparseLU()):
            parts = sd.UniformMesh(2, 2), sd.FastL1(0.5), line(diffusivity=diffusivity)
            assert (
                sd.Stepper(*parts, sd.Linear(0.99 * limit), solver=solver).run(wave).final.min()
                >= 0
            )
            with pytest.raises(sd.StepError, match=r"step 1, from t=0.*too long.*more steps"):
                sd.Stepper(*parts, sd.Linear(1.01 * limit), solver=solver).run(wave)


@pytest.mark.parametrize("caputo", [sd.FastL1(0.5), sd.Alikhanov(0.5), sd.Collocation(0.5)])
def test_blow_up_on_a_fixed_mesh(caputo):
    square = sd.Reaction(lambda u, x, t: u**2, lambda u, x, t: 2 * u)
    with pytest.raises(sd.StepError, match="blows up") as caught:
        sd.Stepper(sd.UniformMesh(1, 200), caputo, point(), square).run(1, [0.05, 1])
    error = pickle.loads(pickle.dumps(caught.value))
    assert 0.1 < error.t < 0.2
    assert error.step == error.solution.stats.steps + 1
    assert error.solution.t.tolist() == [0.05]
    assert np.isfinite(error.solution.final).all()


def late_nan(*arguments):
    return np.nan if arguments[-1] > 0.5 else 0.0


@pytest.mark.parametrize("mesh", [sd.UniformMesh(1, 10), sd.AdaptiveMesh(1, 1e-2)])
@pytest.mark.parametrize(
    ("parts", "culprit"),
    [
        ({"nonlinearity": sd.Reaction(late_nan, lambda u, x, t: 0)}, "nonlinearity's value"),
        ({"nonlinearity": sd.Reaction(lambda u, x, t: 0, late_nan)}, "nonlinearity's derivative"),
        ({"source": late_nan}, "source"),
        ({"operator": line(boundary=sd.Dirichlet(late_nan))}, "Dirichlet data"),
        ({"operator": line(boundary=sd.Neumann(late_nan))}, "Neumann or Robin data"),
    ],
)
def test_a_nan_is_traced_to_its_term(mesh, parts, culprit):
    with pytest.raises(sd.StepError, match=f"NaN or infinity from the {culprit}") as caught:
        attrs.evolve(fisher(mesh), **parts).run(wave)
    assert caught.value.t == pytest.approx(0.5)


def test_terms_may_be_singular_where_u_is_prescribed():
    root = sd.Reaction(lambda u, x, t: np.sqrt(u), lambda u, x, t: 0.5 / np.sqrt(u))
    final = attrs.evolve(fisher(source=lambda x, t: 1 / x[0]), nonlinearity=root).run(1).final
    assert final[1:-1].min() > 0


def test_a_nonlinearity_cannot_write_to_the_solution():
    vandal = sd.Reaction(lambda u, x, t: np.negative(u, out=u), lambda u, x, t: -1)
    with pytest.raises(ValueError, match="read-only"):
        attrs.evolve(fisher(), nonlinearity=vandal).run(wave)


def test_importing_is_light_and_running_is_silent():
    code = """
import sys, subdiff as sd
sd.solve(sd.Laplacian(sd.Grid([(0, 1)] * 2, 8)), 1, alpha=0.5, t_end=1)
extras = {"matplotlib", "xarray", "netCDF4", "meshio", "tqdm", "pyamg", "petsc4py", "mpi4py"}
sys.exit(sorted(extras & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_missing_extra_is_named():
    code = """
import sys, subdiff as sd
extras = "matplotlib xarray netCDF4 meshio tqdm tqdm.auto pyamg petsc4py".split()
sys.modules.update(dict.fromkeys(extras))
def run(**options):
    operator = sd.Laplacian(sd.Grid([(0, 1)], 8))
    return sd.Stepper(sd.UniformMesh(1, 2), sd.FastL1(0.5), operator, **options).run(1)
for call in (
    run().plot, run().to_xarray, lambda: run().to_vtk("a.pvd"),
    lambda: run(observers=[sd.NetCDFWriter("a.nc")]), lambda: run(observers=[sd.Progress()]),
    lambda: run(solver=sd.Multigrid()), lambda: __import__("subdiff.petsc"),
):
    try:
        call()
    except sd.MissingExtraError as error:
        print(str(error).split("subdiff[")[1].split("]")[0])
"""
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert found == ["plot", "xarray", "vtk", "netcdf", "progress", "amg", "petsc"]


def test_boundary_data_that_come_to_rest_stay_there():
    operator = sd.Laplacian(
        sd.Grid([(0, 1)] * 2, 6), boundary=sd.Dirichlet(lambda x, t: min(t, 0.5))
    )
    stepper = fisher(operator=operator)
    solution = stepper.run(wave, stepper.mesh.times)
    np.testing.assert_allclose(solution.u[:, 0, 3], np.minimum(solution.t, 0.5), atol=1e-15)


def test_huge_steps_on_a_nearly_singular_system():
    operator = sd.Laplacian(sd.Grid([(0, 1)], 50, periodic=True))
    u0 = 1 + operator.grid.x[0] ** 2
    final = sd.Stepper(sd.UniformMesh(1e6, 20), sd.Collocation(1), operator).run(u0).final
    np.testing.assert_allclose(final, u0.mean(), rtol=1e-8)
