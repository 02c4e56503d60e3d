import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq._engines import tile, tuning
from tests.support import assert_close, assert_identical, bowl, lane, rosenbrock, slow, starts

pytestmark = pytest.mark.usefixtures("xla_engine")


def one_by_one(fun, x0, *args, **options):
    results = [
        jaxvq.minimize(fun, x, tuple(rest), **options) for x, *rest in zip(x0, *args, strict=True)
    ]
    return jax.tree.map(lambda *fields: np.stack(fields), *results)


def with_aux(x, centre):
    return bowl(x, centre), x[0] - centre


@pytest.mark.parametrize(
    ("count", "tiling", "jit"),
    [
        (37, None, False),
        slow(9, (8, -1, 3), True),
        slow(9, (4, 0, 5), False),
        slow(5, (1, 0, 1), True),
    ],
)
@pytest.mark.slow
def test_a_batch_agrees_with_its_problems_one_by_one(count, tiling, jit, monkeypatch):
    if tiling is not None:
        monkeypatch.setattr(tuning, "tiling", lambda *_: tuning.Tiling(*tiling))
    x0, centres = starts(count, 3), starts(count, 3, seed=1)
    options = dict(has_aux=True, keep_hess_inv=True, history=2, gtol=1e-4)

    def solve(x0, centres):
        return jaxvq.minimize_batch(with_aux, x0, (centres,), in_axes=(0, 0), **options)

    result = (jax.jit(solve) if jit else solve)(x0, centres)
    assert_close(result, one_by_one(with_aux, x0, centres, **options), 1e-8)


@pytest.mark.slow
def test_one_more_than_the_chosen_tile(monkeypatch):
    widths, choose = [], tuning.tiling
    monkeypatch.setattr(tuning, "tiling", lambda *a: widths.append(t := choose(*a)) or t)
    solve = jax.jit(lambda c: jaxvq.minimize_batch(bowl, np.zeros(2), (c,), in_axes=(None, 0)).x)
    solve.trace(starts(100_000, 2))
    centres = starts(widths[0].width + 1, 2)
    assert_close(solve(centres), centres, 1e-5)


@pytest.mark.slow
def test_the_accelerators_tiling_runs_here_too(monkeypatch):
    class Accelerator:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**22}

    widths, choose = [], tuning.tiling
    monkeypatch.setattr(
        tuning, "tiling", lambda _, *a: widths.append(t := choose(Accelerator(), *a)) or t
    )
    centres = starts(5000, 3)
    result = jaxvq.minimize_batch(bowl, np.zeros(3), (centres,), in_axes=(None, 0))
    assert 100 < widths[0].width < 2500
    assert_close(result.x, centres, 1e-5)


@pytest.mark.slow
def test_in_axes_are_read_as_vmap_reads_them():
    def fun(x, data, scale):
        return scale * bowl(x["a"], data["centre"] + data["shift"])

    data = {"centre": starts(5, 2).T, "shift": np.ones(2)}
    in_axes = ({"a": -1}, {"centre": 1, "shift": None}, None)
    result = jaxvq.minimize_batch(fun, {"a": np.zeros((2, 5))}, (data, 2.0), in_axes=in_axes)
    assert_close(result.x["a"], starts(5, 2) + 1, 1e-5)


@pytest.mark.slow
def test_a_result_warm_starts_the_next_batch():
    first = jaxvq.minimize_batch(rosenbrock, starts(9, 2), gtol=1e-2, keep_hess_inv=True)
    warm = jaxvq.minimize_batch(rosenbrock, first.x, hess_inv0=first.hess_inv, gtol=1e-5)
    cold = jaxvq.minimize_batch(rosenbrock, first.x, gtol=1e-5)
    assert np.all(warm.success) and 2 * warm.nfev.sum() < cold.nfev.sum()


def test_an_empty_batch():
    result = jaxvq.minimize_batch(rosenbrock, np.zeros((0, 3)), history=2)
    assert result.x.shape == (0, 3) and result.success.shape == (0,)
    assert result.history.x.shape == (0, 2, 3) and str(result) == "0 problems"


@pytest.mark.parametrize(
    ("in_axes", "words"),
    [
        ((0, 0), r"x0 has 4, args\[0\] has 2"),
        ((0,), "one entry"),
        ((None, None), "batches nothing"),
        ((2, None), "axis 2"),
        (({"a": 0}, None), "does not match"),
        (("rows", None), "integers"),
    ],
)
def test_bad_axes_are_refused(in_axes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxvq.minimize_batch(bowl, starts(4, 2), (np.ones(2),), in_axes=in_axes)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.slow
def test_nested_vmap_over_closures_and_rho_is_one_batch(wrap, monkeypatch):
    shapes, choose = [], tile.Tile.__init__
    monkeypatch.setattr(tile.Tile, "__init__", lambda *a: shapes.append(a[-1].shape) or choose(*a))

    def solve(rho, centre, x0):
        rule = jaxvq.VBFGS(jaxvq.Power(rho=rho))
        return jaxvq.minimize(lambda x: bowl(x, centre), x0, method=rule, gtol=1e-4)

    grid = jax.vmap(jax.vmap(jax.vmap(solve, (None, None, 0)), (None, 0, None)), (0, None, None))
    rhos, centres, x0 = np.array([0.1, 0.8]), starts(3, 2), starts(4, 2, seed=1)
    result = wrap(grid)(rhos, centres, x0)
    assert shapes[-1] == (2, 3, 4)
    for i, j, k in (0, 2, 1), (1, 0, 3):
        assert_close(lane(result, (i, j, k)), solve(rhos[i], centres[j], x0[k]), 1e-8)


@pytest.mark.slow
def test_constants_under_jit_are_solved_in_the_program():
    solve = jax.vmap(lambda x: jaxvq.minimize(rosenbrock, x).x)
    assert jax.jit(lambda: solve(starts(3, 2))).eval_shape().shape == (3, 2)
    assert_close(jax.jit(lambda: jaxvq.minimize_batch(rosenbrock, starts(3, 2)).x)(), 1, 1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.slow
def test_progress(wrap, capsys):
    solve = wrap(lambda x: jaxvq.minimize_batch(rosenbrock, x, progress=True))
    jax.block_until_ready(solve(starts(300, 2)))
    jax.effects_barrier()
    last = capsys.readouterr().err.split("\r")[-1]
    assert "300/300" in last and " problems/s" in last


@pytest.mark.slow
def test_ctrl_c_stops_an_endless_batch_and_its_threads(request):
    # A shell starts its background jobs with this signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def endless(x):
        return x[0] + x[1]

    def solve(maxiter):
        return jaxvq.minimize_batch(
            endless, starts(4000, 2), line_search=jaxvq.Exact(), maxiter=maxiter
        )

    assert_identical(solve(3).nit, 3)
    before = threading.active_count()
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solve(10**9)
    timer.join()
    assert threading.active_count() == before


@pytest.mark.slow
def test_working_memory_is_less_than_twice_the_results():
    """One pass hands the next its results, and the unit of each variable."""
    solve = jax.jit(lambda x: jaxvq.minimize_batch(rosenbrock, x, gtol=1e-6))
    memory = solve.lower(jax.ShapeDtypeStruct((10**6, 10), jnp.float64)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2 * memory.output_size_in_bytes
