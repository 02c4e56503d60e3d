import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxvq
from tests.support import assert_close, assert_identical, rosenbrock, starts


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["inverse", "hessian", "cholesky", jaxvq.LimitedMemory(5)])
def test_batched_nnls_matches_scipy(storage):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 20, 12)), rng.normal(size=(60, 20))
    options = dict(in_axes=(None, 0, 0), bounds=(0, np.inf), storage=storage, gtol=1e-8)
    result = jaxvq.minimize_batch(misfit, np.ones(12), (A, b), **options)
    expected = np.array([nnls(*problem)[0] for problem in zip(A, b, strict=True)])
    assert np.all(result.success)
    assert_close(result.x, expected, 1e-6)
    assert_identical(result.x == 0, expected == 0)


def test_the_direction_comes_from_the_reduced_curvature():
    A = np.array([[2, 1.5, 0.5], [1.5, 3, 1], [0.5, 1, 2]])
    b = np.array([-4.0, 2, 3])
    result = jaxvq.minimize(
        lambda x: x @ A @ x / 2 - b @ x,
        [0, 1, 1],
        bounds=(0, None),
        hess_inv0=np.linalg.inv(A),
        gtol=1e-5,
    )
    assert (result.nit, result.nfev) == (1, 2)
    assert_close(result.x, np.append(0, np.linalg.solve(A[1:, 1:], b[1:])), 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
@pytest.mark.slow
def test_no_evaluation_leaves_the_box_even_by_rounding(dtype):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x, np.float64)), x)
        return rosenbrock(x)

    lower, upper = np.array([0.7, -0.1, 0.1]), np.array([0.9, 0.6, 0.3])
    result = jaxvq.minimize_batch(fun, starts(5, 3).astype(dtype), bounds=(lower, upper), gtol=0)
    jax.effects_barrier()
    assert np.all(result.success)
    assert len(seen) > 20 and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_a_start_outside_is_moved_and_equal_bounds_fix_a_variable():
    def fun(p):
        return jnp.sum((p["a"] - p["b"]) ** 2) + (p["b"] - 5) ** 2

    bounds = {"a": [2.0, -np.inf], "b": 0}, {"a": np.array([2.0, np.inf]), "b": 3}
    result = jaxvq.minimize(fun, {"a": np.array([9.0, 9.0]), "b": -4.0}, bounds=bounds)
    assert result.success and result.x["a"][0] == 2 and result.x["b"] == 3
    assert_close(result.x["a"][1], 3, 1e-5)


def test_a_linear_objective_ends_in_a_corner():
    result = jaxvq.minimize(lambda x: x[0] - 1e-3 * x[1], [0, 0], bounds=([-1, -2], [1, 1e6]))
    assert result.status == jaxvq.Status.CONVERGED.value and result.x.tolist() == [-1, 1e6]


def test_vmap_gives_each_lane_its_own_bounds():
    tops = jnp.array([0.25, 0.5, 2.0])
    x = jax.vmap(lambda top: jaxvq.minimize(rosenbrock, [0, 0], bounds=(-1, top), gtol=1e-9).x)(
        tops
    )
    assert_close(x, np.array([[0.25, 0.0625], [0.5, 0.25], [1, 1]]), 1e-7)


def test_without_bounds_none_of_this_is_traced():
    def loops(bounds):
        jax.clear_caches()  # A cached trace keeps the location of its first caller.
        solve = jax.jit(lambda x: jaxvq.minimize(rosenbrock, x, bounds=bounds, engine="xla"))
        return solve.lower(np.zeros(2)).as_text(debug_info=True)

    assert "_reduced_direction" in loops((0, 1))
    assert "_reduced_direction" not in loops(None)


@pytest.mark.parametrize(
    "bounds",
    [(1, 0), (np.nan, 1), (np.inf, np.inf), (np.zeros(2), 1), ({"a": 0}, 1), [(0, 1)] * 4, 1.0],
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises((ValueError, TypeError), match="bounds"):
        jaxvq.minimize(rosenbrock, np.zeros(3), bounds=bounds)


def test_none_is_no_bound():
    result = jaxvq.minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 0], bounds=(None, [0.5, None]))
    assert_close(result.x, np.array([0.5, 1]), 1e-5)
