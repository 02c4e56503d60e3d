"""A warp for each problem, on the interpreter, against the CPU's kernel, at odd sizes."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxvq
from jaxvq._cli import clusters
from jaxvq._compiler.cuda import team
from tests.compiler.cuda.ptx import Fault
from tests.compiler.cuda.simulated import Gpu, simulated_gpu
from tests.compiler.levers import forget_kernels
from tests.fuzz import oracle
from tests.fuzz.programs import random_case
from tests.support import assert_close, assert_identical, bowl, slow, starts

pytestmark = [
    pytest.mark.filterwarnings("error:jaxvq's compiler"),
    pytest.mark.usefixtures("standard_promotion"),
]


def on_both(run):
    with simulated_gpu("warp") as gpu:
        found = jax.block_until_ready(run())
    assert any("shfl.sync.bfly" in launch.ptx for launch in gpu.solves())
    return found, run()


def solve(x0, **options):
    return jaxvq.minimize_batch(bowl, x0, (0.3,), engine="native", **options)


@pytest.mark.slow
def test_the_main_job_with_its_certificate():
    rough = jaxvq.minimize_batch(clusters.energy, clusters.random_clusters(0, 2), gtol=1e-2).x
    found, expected = on_both(lambda: jaxvq.minimize_batch(clusters.energy, rough, engine="native"))
    assert found.success.all()
    assert_close(found.fun, expected.fun, 1e-12)


@pytest.mark.parametrize(
    "n, dtype, options",
    [
        (7, "f", {}),
        slow(37, "d", {"bounds": (-1.0, 0.2)}),
        slow(33, "d", {"storage": jaxvq.LimitedMemory(3), "history": 2}),
        slow(5, "d", {"constraints": jaxvq.Constraint(lambda x, _: x @ x, upper=0.1)}),
    ],
)
def test_whole_solves(n, dtype, options):
    found, expected = on_both(lambda: solve(starts(2, n).astype(dtype), **options))
    assert found.success.all()
    assert_close(found.x, expected.x, 2 * np.finfo(dtype).eps ** 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, loss", [("f", "linear"), ("d", "poisson"), ("d", "huber")])
def test_fits_of_600_points(dtype, loss):
    t, model = np.linspace(0, 4, 600, dtype=dtype), lambda t, a, k, c: a * jnp.exp(-k * t) + c
    y = np.random.default_rng(0).poisson(model(t, 30, 1, 5), (2, 600)).astype(dtype)
    y[1, 599] = np.nan
    start, options = np.array([20, 2, 3], dtype), dict(loss=loss, f_scale=3, engine="native")
    found, expected = on_both(lambda: jaxvq.curve_fit(model, t, y, start, **options))
    assert found.success.all()
    assert_close(
        ((found.x - expected.x) / found.stderr, found.stderr / expected.stderr), (0, 1), 3e-3
    )


def test_scatters_repeat_bit_for_bit_in_any_batch(monkeypatch):
    pairs = np.random.default_rng(0).integers(0, 9, (2, 45))
    fun = lambda x: jnp.sum(jnp.cosh(x[pairs[0]] - x[pairs[1]] / 2 - 1))
    run = lambda x0: jaxvq.minimize_batch(fun, x0, maxiter=3, engine="native")
    x0 = starts(5, 27).reshape(5, 9, 3)
    x0[1] = np.nan
    found, expected = on_both(lambda: run(x0))
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-9)
    monkeypatch.setattr(Gpu, "resident", 3)
    with simulated_gpu("warp"):
        assert_identical(run(x0[::-2]), jax.tree.map(lambda a: a[::-2], found))


@pytest.mark.slow
def test_what_shared_memory_cannot_hold_lies_in_coalesced_rows(monkeypatch):
    monkeypatch.setattr(Gpu, "resident", 2)
    t, model = np.linspace(0, 4, 4001), lambda t, a, k: a * jnp.exp(-k * t)
    y = np.random.default_rng(0).normal(model(t, 3, 1), 0.1, (3, t.size))
    found, expected = on_both(lambda: jaxvq.curve_fit(model, t, y, [3, 1], engine="native"))
    assert_close(found.x, expected.x, 1e-9)
    rows = Gpu.solves()[0].counts.buffers[-1]
    assert rows.size > y.nbytes and rows.used_bytes > 0.75 * 32 * rows.sectors


@pytest.mark.slow
def test_under_jit_on_a_mesh():
    mesh = jax.make_mesh((2,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))
    x0 = jax.device_put(starts(4, 6), NamedSharding(mesh, PartitionSpec("lanes")))
    found, _ = on_both(lambda: jax.jit(lambda x: solve(x).x)(x0))
    assert len(found.sharding.device_set) == 2
    assert_close(found, 0.3, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_random_program(seed, monkeypatch):
    case, solve_case = random_case(seed), oracle._solve
    options = tuple(option for option in case.options if option[0] != "engine")
    case = dataclasses.replace(case, count=min(case.count, 3), options=options)
    briefly = lambda *a, maxiter, **options: solve_case(*a, maxiter=min(maxiter, 3), **options)
    monkeypatch.setattr(oracle, "_solve", briefly)
    with simulated_gpu("warp") as gpu:
        assert oracle.disagreement(case) is None
    assert gpu.solves()


def test_a_missing_barrier_would_be_found(monkeypatch):
    monkeypatch.setattr(team.Team, "barrier", lambda _: None)
    forget_kernels()
    with simulated_gpu("warp"), pytest.raises((Fault, jax.errors.JaxRuntimeError), match="race"):
        solve(starts(1, 7), maxiter=1)
    forget_kernels()


@pytest.mark.parametrize(
    "n, count, layout",
    [(2, 3, "thread"), (9, 3, "warp"), slow(9, 10**5, "thread"), slow(64, 10**5, "warp")],
)
def test_the_rule(n, count, layout, caplog):
    with simulated_gpu(None), caplog.at_level(logging.DEBUG, "jaxvq"):
        jax.jit(solve).lower(np.zeros((count, n), "f"))
    assert f"a {layout} for each problem" in caplog.text.splitlines()[0]
