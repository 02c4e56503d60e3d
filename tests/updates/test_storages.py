import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq._api import request
from jaxvq._updates.storages import AUTOMATIC_MEMORY, LIMITED_FROM, Inverse
from jaxvq._updates.storages.dense import LARGE_N
from tests.support import RULES, assert_close, assert_identical, bowl, rosenbrock, slow, starts

START, CENTRE = starts(2, 5)


def run(method, storage, **options):
    options = dict(hess_inv0=np.diag([0.1, 0.2, 0.3, 0.2, 0.1]), maxiter=6, history=6) | options
    return jaxvq.minimize(bowl, START, (CENTRE,), method=method, storage=storage, **options)


@pytest.mark.parametrize("name", ["vbfgs", "vbroyden", "ssbroyden"])
@pytest.mark.slow
def test_dense_storages_give_the_same_iterates(name):
    inverse = run(RULES[name], "inverse")
    for storage in "hessian", "cholesky":
        other = run(RULES[name], storage)
        assert_close((other.history.x, other.hess_inv), (inverse.history.x, inverse.hess_inv), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vdfp", "bounded"])
def test_the_solver_applies_the_rule_itself(name):
    result, gradient = run(RULES[name], "inverse"), lambda x: 2 * x + np.sinh(x) + 2 * x.sum()
    points, H = [START, *np.asarray(result.history.x)], np.diag([0.1, 0.2, 0.3, 0.2, 0.1])
    for old, new in zip(points, points[1:], strict=False):
        H = RULES[name].update_inverse(
            H, new - old, gradient(new - CENTRE) - gradient(old - CENTRE)
        )
    assert_close(result.hess_inv, H, 1e-9)


@pytest.mark.parametrize("name", ["vbfgs", "bounded", "ssbfgs"])
@pytest.mark.slow
def test_limited_memory_is_the_dense_update_until_it_is_full(name):
    limited = run(RULES[name], jaxvq.LimitedMemory(6), hess_inv0=None)
    assert limited.hess_inv is None
    assert_close(limited.history.x, run(RULES[name], "inverse", hess_inv0=None).history.x, 1e-10)


def test_full_limited_memory_is_the_textbook_two_loop_recursion():
    result = run("bfgs", jaxvq.LimitedMemory(3), hess_inv0=0.1)
    points = np.array([START, *result.history.x]) - CENTRE
    gradients = 2 * points + np.sinh(points) + 2 * points.sum(axis=1, keepdims=True)
    s, y = np.diff(points, axis=0), np.diff(gradients, axis=0)
    H = np.eye(5) * (s[4] @ y[4]) / (y[4] @ y[4])
    for pair in zip(s[2:5], y[2:5], strict=True):
        H = RULES["bfgs"].update_inverse(H, *pair)
    assert_close(s[5] / np.linalg.norm(s[5]), -(d := H @ gradients[5]) / np.linalg.norm(d), 1e-8)


@pytest.mark.parametrize("storage", ["hessian", "cholesky", jaxvq.LimitedMemory(3)])
def test_every_storage_solves_a_batch(storage):
    result = jaxvq.minimize_batch(rosenbrock, starts(7, 3), storage=storage, gtol=1e-8)
    assert_close(result.x, np.ones((7, 3)), 1e-6)


@pytest.mark.parametrize("method", ["vbfgs", "ssbroyden"])
@pytest.mark.slow
def test_delayed_updates_equal_eager_ones_across_flushes(method):
    x0 = starts(1, LARGE_N + 3)[0]
    options = dict(method=method, maxiter=35, history=35)
    delayed = jaxvq.minimize(rosenbrock, x0, **options)
    eager = jaxvq.minimize(rosenbrock, x0, storage=Inverse(), **options)
    assert_close((delayed.history.x, delayed.hess_inv), (eager.history.x, eager.hess_inv), 1e-7)
    assert_identical(delayed.hess_inv, delayed.hess_inv.T)


@pytest.mark.parametrize("rule", ["vdfp", "vbroyden", "ssbroyden"])
def test_limited_memory_refuses_a_rule_by_name(rule):
    with pytest.raises(ValueError, match=type(RULES[rule]).__name__):
        jaxvq.Solver(RULES[rule], jaxvq.LimitedMemory())


def separable(x):
    return jnp.sum(jnp.linspace(1, 10, x.size, dtype=x.dtype) * (x - 1) ** 2)


@pytest.mark.parametrize("n, dtype", [(20_000, "float32"), slow(100_000, "float64")])
def test_many_variables_take_linear_memory_by_default(n, dtype):
    result = jaxvq.minimize(separable, np.zeros(n, dtype))
    assert result.success and "Result(x=" in repr(result)
    np.testing.assert_allclose(result.x, 1, rtol=1e-4)
    assert sum(leaf.size for leaf in jax.tree.leaves(result)) < 25 * n
    assert n == 20_000 or result.hess_inv is None


@pytest.mark.slow
def test_the_default_limited_memory_still_gives_a_matrix():
    x0, solve = np.zeros(LIMITED_FROM), functools.partial(jaxvq.minimize, separable)
    result = solve(x0)
    matrix = result.hess_inv
    assert isinstance(matrix, jax.Array) and matrix is result["hess_inv"]
    assert_identical(matrix, matrix.T)
    curvatures = 1 / np.linalg.eigvalsh(matrix)
    assert curvatures.min() > 1 and curvatures.max() < 40
    assert_identical(pickle.loads(pickle.dumps(result)).hess_inv, matrix)
    assert isinstance(jax.device_get(result).hess_inv, np.ndarray)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    assert_close((pair.hess_inv[1], pair.best().hess_inv), (matrix, matrix), 1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"storage": "inverse"},
        {"method": "ssbroyden"},
        {"hess_inv0": np.eye(LIMITED_FROM)},
        {"line_search": jaxvq.Exact()},
        {"keep_hess_inv": True},
        {},
    ],
    ids=lambda options: "".join(options),
)
def test_options_that_need_the_matrix_keep_it(options, monkeypatch):
    monkeypatch.setattr(request.Request, "pose", lambda _, a, b: lambda: (a.solver, None, False))
    solver = jaxvq.minimize_batch(separable, np.zeros((2, LIMITED_FROM)), **options)
    assert solver.storage == ("inverse" if options else AUTOMATIC_MEMORY)


def test_a_huge_matrix_is_refused_before_it_is_allocated():
    with pytest.raises(ValueError, match=r"7\.45e\+03 GiB.*memory_size"):
        jaxvq.minimize(rosenbrock, np.zeros(10**6), storage="inverse")
    with pytest.raises(ValueError, match="max_dense_bytes"):
        jaxvq.Solver(max_dense_bytes=799).init(np.zeros(10))
    jaxvq.Solver(max_dense_bytes=800).init(np.zeros(10))
