"""The native engine against XLA's, and the choice between them."""

import logging
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxvq
from jaxvq._engines import choose
from tests.support import slow

cpu = pytest.importorskip("jaxvq._compiler.cpu", exc_type=ImportError)

RNG = np.random.default_rng(0)
STARTS = RNG.uniform(-2, 2, (37, 7))
PERTURBED = jaxvq.Perturbed(jaxvq.Wolfe(), 0.2, jax.random.key(0))


def bowl(x):
    return jnp.sum(jnp.cosh(x - 0.5) * jnp.arange(1.0, x.size + 1)) + jnp.sum(x[1:] * x[:-1]) / 4


def by_eigenvalues(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(jnp.arange(1.0, x.size + 1)))[-1]


def solve(starts, engine="native", fun=bowl, **options):
    return jaxvq.minimize_batch(fun, starts, engine=engine, **options)


@pytest.fixture(autouse=True)
def no_default_engine(monkeypatch):
    monkeypatch.delenv("JAXVQ_ENGINE", raising=False)


@pytest.mark.parametrize(
    "options",
    [
        # Guessed units may be measured by differences, which magnify the rounding.
        {"history": 3, "x_scale": 1.0},
        slow({"line_search": PERTURBED, "x_scale": 1.0}),
        slow({"method": "ssbroyden", "bounds": (-1.0, 0.4), "hess_inv0": np.eye(7) + 0.1}),
        slow({"storage": jaxvq.LimitedMemory(3)}),
        slow({"method": "vdfp", "line_search": jaxvq.Exact()}),
        slow({"storage": "cholesky", "method": jaxvq.VBFGS(jaxvq.Bounded(1.0, 2.0))}),
        slow({"storage": "hessian", "method": jaxvq.VBFGS(jaxvq.Power(rho=0.3))}),
    ],
    ids=lambda options: "-".join(options),
)
def test_the_first_steps_are_those_of_xla(options):
    options = {"maxiter": 5, "keep_hess_inv": "LimitedMemory" not in repr(options), **options}
    found, expected = (solve(STARTS, engine, **options) for engine in ("native", "xla"))
    for got, want in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-9, strict=True)
    if found.hess_inv is not None:
        np.testing.assert_array_equal(found.hess_inv, found.hess_inv.mT)


def test_a_result_depends_on_neither_neighbours_nor_threads(monkeypatch):
    starts = RNG.uniform(-2, 2, (700, 7))
    starts[::9] = np.nan
    together = solve(starts)
    order = RNG.permutation(700)[:21]
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    for rows in slice(None), order:
        apart = solve(starts[rows])
        for got, want in zip(jax.tree.leaves(apart), jax.tree.leaves(together), strict=True):
            np.testing.assert_array_equal(got, np.asarray(want)[rows])


def test_a_result_does_not_depend_on_the_number_of_lanes(monkeypatch):
    def with_lanes(width):
        monkeypatch.setattr("jaxvq._compiler.cpu.kernel.choose_width", lambda *_: width)
        return solve(
            np.float32(STARTS[: width + 9, :5]),
            fun=lambda x: jnp.sum(x[1:] * jnp.tanh(x[:-1]) + x[1:] ** 4) + x @ x,
        )

    for few, many in zip(*map(jax.tree.leaves, map(with_lanes, (4, 16))), strict=True):
        np.testing.assert_array_equal(few, many[:13])


def test_jit_and_vmap_call_one_kernel_for_each_pass():
    one = lambda x, centre: jaxvq.minimize(lambda x, c: bowl(x - c), x, (centre,)).x
    grid = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))
    centres = np.arange(3.0)
    text = grid.lower(STARTS, centres).as_text()
    assert text.count("@jaxvq_kernel") == 3 and "stablehlo.while" not in text
    expected = np.asarray(solve(STARTS).x) + centres[:, None, None]
    np.testing.assert_allclose(grid(STARTS, centres), expected, atol=1e-4)


def test_each_device_of_a_mesh_runs_the_kernel():
    mesh = jax.make_mesh((4,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))
    lanes, expected = PartitionSpec("lanes"), solve(STARTS).x[:36]
    found = solve(jax.device_put(STARTS[:36], NamedSharding(mesh, lanes))).x
    assert len(found.sharding.device_set) == 4
    np.testing.assert_array_equal(found, expected)
    inside = jax.shard_map(lambda x: solve(x).x, mesh=mesh, in_specs=lanes, out_specs=lanes)
    np.testing.assert_allclose(jax.jit(inside)(STARTS[:36]), expected, atol=1e-9)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.slow
def test_an_exported_program_holds_no_kernel(platform):
    program = jax.jit(lambda x: solve(x, "auto").x)
    assert "@jaxvq_kernel" in program.lower(STARTS).as_text()
    assert (
        "@jaxvq_kernel"
        not in jax.export.export(program, platforms=[platform])(STARTS).mlir_module()
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow
def test_what_stands_in_the_way_is_logged_or_raised(wrap, caplog):
    run = lambda engine: wrap(lambda x: solve(x, engine, by_eigenvalues, maxiter=3))(STARTS[:3, :2])
    with caplog.at_level(logging.INFO, "jaxvq"):
        assert np.all(run("auto").nit == 3)
    assert "`eigh`" in caplog.text
    with pytest.raises(ValueError, match="`engine='native'`.*`eigh`"):
        run("native")


def test_large_products_go_to_xla(caplog):
    data = RNG.normal(size=(256, 64))
    fun = lambda w: jnp.sum(jnp.tanh(data @ w) ** 2)
    with caplog.at_level(logging.INFO, "jaxvq"):
        jax.jit(lambda w: jaxvq.minimize(fun, w, storage=jaxvq.LimitedMemory())).lower(data[:64])
    assert "large products" in caplog.text


def test_a_program_that_is_too_long_warns_before_xla_compiles_it(monkeypatch, caplog):
    monkeypatch.setattr("jaxvq._compiler.graph.arrays._MOST_NODES", 100)
    fun = lambda x: sum((x[0] * t + x[1] - t**2) ** 2 for t in range(5))
    text = jax.jit(lambda x: solve(x, "auto", fun)).lower(STARTS[:3, :2]).as_text()
    assert "@jaxvq_kernel" not in text
    assert [r.levelname for r in caplog.records if "Python loop" in r.message] == ["WARNING"]


def test_a_program_that_is_too_long_is_refused_with_the_cure_and_no_warning(monkeypatch, caplog):
    monkeypatch.setattr("jaxvq._compiler.graph.arrays._MOST_NODES", 100)
    fun = lambda x: sum((x[0] * t + x[1] - t**3) ** 2 for t in range(5))
    with pytest.raises(ValueError, match="more than 100 operations.*whole arrays"):
        solve(STARTS[:3, :2], "native", fun)
    assert "minutes" not in caplog.text


def test_a_failure_of_the_compiler_falls_back(monkeypatch, caplog):
    monkeypatch.setattr(cpu.CpuSource, "compile", lambda *_: 1 / 0)
    text = jax.jit(lambda x: solve(x, "auto")).lower(STARTS[:5, :2]).as_text()
    assert "@jaxvq_kernel" not in text and "ZeroDivisionError" in caplog.text


def test_the_environment_sets_the_default(monkeypatch):
    lowered = lambda engine: jax.jit(lambda x: solve(x, engine)).lower(STARTS).as_text()
    monkeypatch.setenv("JAXVQ_ENGINE", "xla")
    assert "@jaxvq_kernel" not in lowered("auto") and "@jaxvq_kernel" in lowered("native")
    monkeypatch.setenv("JAXVQ_ENGINE", "fast")
    with pytest.raises(ValueError, match="JAXVQ_ENGINE.*'fast'"):
        solve(STARTS, "auto")


def test_without_llvmlite(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(choose, "unavailable", choose.unavailable.__wrapped__)
    assert "@jaxvq_kernel" not in jax.jit(lambda x: solve(x, "auto")).lower(STARTS).as_text()
    with pytest.raises(ValueError, match="needs llvmlite"):
        solve(STARTS)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_progress_reaches_the_end_at_each_call(wrap, capsys):
    run = wrap(lambda x: solve(x, progress=True))
    for _ in range(2):
        jax.block_until_ready(run(STARTS))
        jax.effects_barrier()
        assert "37/37" in capsys.readouterr().err
