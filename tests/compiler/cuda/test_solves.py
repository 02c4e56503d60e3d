"""Solves whose PTX runs on the interpreter, against the CPU's kernel. No batch fills its warps."""

import dataclasses
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxvq
from jaxvq import robustness
from jaxvq._compiler.cuda import kernel
from tests.compiler.cuda.simulated import Gpu, simulated_gpu
from tests.compiler.levers import forget_kernels
from tests.fuzz import oracle
from tests.fuzz.programs import random_case
from tests.solvers.test_hard_cases import FAILING, SOLVABLE
from tests.support import RULES, any_of, assert_close, assert_identical, bowl, slow, starts

pytestmark = pytest.mark.filterwarnings("error:jaxvq's compiler")


STARTS, CENTRE = starts(45, 2), np.array([0.3, -0.4])
TIMES = np.linspace(0, 4, 21)


def solve(x0=STARTS, centre=CENTRE, **options):
    return jaxvq.minimize_batch(bowl, x0, (centre,), **{"engine": "native", **options})


def on_both(run):
    """What the GPU's kernel gives, and what the CPU's does."""
    with simulated_gpu() as gpu:
        found = jax.block_until_ready(run())
    assert gpu.solves()
    return found, run()


def assert_same_ends(found, expected, tolerance):
    np.testing.assert_array_equal(found.success, expected.success)
    solved = np.asarray(expected.success)
    assert solved.any()
    np.testing.assert_array_equal(found.status[~solved], expected.status[~solved])
    np.testing.assert_allclose(found.x[solved], expected.x[solved], tolerance, tolerance)


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize("shape", [(2,), slow(())], ids=str)
@pytest.mark.slow
def test_the_hard_cases_that_can_be_solved(shape, dtype):
    cases = [c for c in SOLVABLE.values() if np.shape(c.start) == shape]
    cases = [c for c in cases if c.single or dtype == np.float64]
    fun, kinds = any_of([c.fun for c in cases]), np.arange(37) % len(cases)
    x0, answer, gtol = (
        np.array([getattr(c, name) for c in cases], dtype)[kinds]
        for name in ("start", "answer", "gtol")
    )
    one = lambda x, kind, gtol: jaxvq.minimize(fun, x, (kind,), gtol=gtol, engine="native")
    found, expected = on_both(lambda: jax.vmap(one)(x0, kinds, gtol))
    assert found.success.all() and expected.success.all()
    size = np.abs(answer).reshape(37, -1).max(1, keepdims=True)
    for x in expected.x, answer:
        assert np.all(np.abs(found.x - x).reshape(37, -1) <= 2e-4 * np.where(size, size, 1))


@pytest.mark.slow
def test_the_hard_cases_that_must_fail():
    functions, x0, statuses, _ = zip(*FAILING.values(), strict=True)
    fun, kinds = any_of(functions), np.arange(len(functions))
    run = lambda: jaxvq.minimize_batch(fun, np.array(x0), (kinds,), in_axes=0, engine="native")
    for result in on_both(run):
        assert result.status.tolist() == [status.value for status in statuses]


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (7, {"history": 3, "bounds": (-1.0, 0.2)}),
        *(slow(3, {"method": RULES[name]}) for name in RULES if name not in ("vbfgs", "bfgs")),
        slow(18, {"keep_hess_inv": True}),
        slow(3, {"storage": jaxvq.LimitedMemory(3), "line_search": jaxvq.Exact()}),
        slow(3, {"storage": "cholesky"}),
        slow(3, {"storage": "hessian"}),
    ],
)
def test_the_first_steps_are_those_of_the_cpu(n, options):
    # Guessed units may be measured by differences, which magnify the rounding.
    run = lambda: solve(starts(35, n), np.zeros(n), maxiter=5, x_scale=1.0, **options)
    for got, want in zip(*map(jax.tree.leaves, on_both(run)), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-9, strict=True)


@pytest.mark.slow
def test_a_sweep_with_perturbed_searches():
    options = {"noise": [0, 0.2], "maxiter": 4, "x_scale": 1.0, "engine": "native"}
    sweep = robustness.line_search_sweep
    found, expected = on_both(lambda: sweep(jax.random.key(0), bowl, STARTS, (CENTRE,), **options))
    assert_close(found.x, expected.x, 1e-7)
    assert not np.allclose(*found.x)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float32, {}),
        slow(np.float64, {"bounds": (0, [2, 9, 9]), "sigma": 0.1 + TIMES}),
        slow(np.float64, {"loss": "huber", "f_scale": 0.02}),
        slow(np.float32, {"loss": "poisson"}),
    ],
)
def test_fits_with_their_errors(dtype, options):
    rng, model = np.random.default_rng(0), lambda t, a, k, c: a * jnp.exp(-k * t) + c
    y = model(TIMES, *rng.uniform(1, 3, (3, 7, 6, 1))) + rng.normal(0, 0.02, (7, 6, 21))
    y = np.array(y, dtype)
    y[1, 2, 3], y[3, 3] = np.nan, np.nan
    arrays = TIMES.astype(dtype), y, np.ones(3, dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!jaxvq's compiler)")
        found, expected = on_both(
            lambda: jaxvq.curve_fit(model, *arrays, engine="native", **options)
        )
    tolerance = 2 * np.finfo(dtype).eps ** 0.4
    assert_same_ends(found, expected, tolerance)
    np.testing.assert_allclose(found.stderr, expected.stderr, 10 * tolerance)


@pytest.mark.slow
def test_constraints_with_their_multipliers():
    disc = jaxvq.Constraint(lambda x, _: x @ x, upper=0.1)
    found, expected = on_both(lambda: solve(STARTS[:35], constraints=disc))
    assert_same_ends(found, expected, 1e-5)
    assert_close(found.multipliers, expected.multipliers, 1e-4)


@pytest.mark.slow
def test_complex_data_and_special_functions(standard_promotion):
    def fun(x, z):
        return jnp.sum(jnp.abs(jnp.exp(1j * x) - z) ** 2 + jax.scipy.special.i0(x))

    z = np.exp(1j * STARTS / 2)
    run = lambda: jaxvq.minimize_batch(fun, 0 * STARTS, (z,), in_axes=0, engine="native")
    assert_same_ends(*on_both(run), 1e-5)


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPU_PROGRAMS", 6))))
@pytest.mark.slow
def test_a_random_program(seed, monkeypatch):
    """The fuzzer compares each solve with JAX, and this compares it with the CPU's as well."""
    case, results, solve_case = random_case(seed), [], oracle._solve
    options = tuple(option for option in case.options if option[0] != "engine")
    count = min(case.count, 35)
    case = dataclasses.replace(case, n=min(case.n, 6), count=count, options=options)

    def briefly(*arguments, maxiter, **options):
        results.append(solve_case(*arguments, maxiter=min(maxiter, 3), **options))
        return results[-1]

    monkeypatch.setattr(oracle, "_solve", briefly)
    assert on_both(lambda: oracle.disagreement(case)) == (None, None)
    first_step, _, on_the_cpu, _ = (np.asarray(result.x) for result in results)
    # A problem on a kink may go either way.
    near = np.abs(first_step - on_the_cpu).max(1) < 30 * oracle.TOLERANCE[case.dtype] ** 0.75
    assert near.mean() >= 0.9


def test_a_result_depends_on_neither_neighbours_nor_warps_nor_the_size_of_the_batch(monkeypatch):
    x0, rows = starts(101, 2), np.random.default_rng(0).permutation(101)[:5]
    x0[::9] = np.nan
    with simulated_gpu() as gpu:
        together = solve(x0)
        monkeypatch.setattr(Gpu, "resident", 3)
        assert_identical(solve(x0), together)
        assert_identical(solve(x0[rows]), jax.tree.map(lambda a: a[rows], together))
    # One kernel descends, and one makes Newton's test.
    assert len({launch.ptx for launch in gpu.solves()}) == 2
    assert_same_ends(together, solve(x0), 1e-6)


def test_jit_vmap_and_grad_launch_each_pass_once_for_a_grid():
    def total(centres):
        one = lambda x, centre: jaxvq.minimize(bowl, x, (centre,), engine="native").x
        return jnp.sum(jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts(7, 3), centres) ** 2)

    centres = starts(5, 3, seed=1)
    with simulated_gpu() as gpu:
        found = jax.block_until_ready(jax.jit(jax.value_and_grad(total))(centres))
    assert_close(found, (7 * np.sum(centres**2), 14 * centres), 1e-5)
    assert len(gpu.solves()) == 2


def test_each_gpu_of_a_mesh_runs_the_kernel(capsys):
    mesh = jax.make_mesh((2,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))
    spread = jax.device_put(STARTS[:44], NamedSharding(mesh, PartitionSpec("lanes")))
    with simulated_gpu() as gpu:
        found = jax.block_until_ready(solve(spread, progress=True).x)
        jax.effects_barrier()
        assert len(gpu.solves()) // 2 == len(found.sharding.device_set) == 2
        np.testing.assert_array_equal(found, solve().x[:44])
    assert "22/22" in capsys.readouterr().err


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("jaxvq._engines.launch.SMALLEST", 20)
    monkeypatch.setattr("jaxvq._engines.progress.SECONDS", 0)


def test_an_eager_call_goes_in_pieces(small_pieces, capsys):
    with simulated_gpu() as gpu:
        found = solve(progress=True)
        assert [launch.name for launch in gpu.launches][:4] == ["jaxvq_share", *["jaxvq_solve"] * 3]
        assert_identical(found, jax.jit(lambda x: solve(x))(STARTS))
    assert "45/45" in capsys.readouterr().err


def test_ctrl_c_ends_a_call_after_its_piece(small_pieces, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxvq._engines.launch.next_slice", interrupt)
    with simulated_gpu() as gpu, pytest.raises(KeyboardInterrupt):
        solve(STARTS[:43])
    assert len(gpu.solves()) == 1


def test_ptx_and_its_verdict_come_back_from_disk(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXVQ_CACHE", str(tmp_path))
    with simulated_gpu():
        forget_kernels()
        first = solve(STARTS[:3])
        forget_kernels()
        monkeypatch.setattr(kernel.GpuSource, "ptx", pytest.fail)
        monkeypatch.setattr("jaxvq._engines.native.audit", pytest.fail)
        assert_identical(solve(STARTS[:3]), first)
