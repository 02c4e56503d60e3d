import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxvq
from tests.support import assert_close, assert_identical, bowl, starts

A, B = starts(8, 3), starts(1, 8, seed=1)[0]


def ridge(x, weight, b):
    return jnp.sum((A @ x - b) ** 2) + weight * jnp.sum(x**2), {"fit": A @ x, "size": x.size}


def solved(weight, b):
    result = jaxvq.minimize(ridge, np.zeros(3), (weight, b), has_aux=True, gtol=1e-11)
    return result.x, result.fun, result.aux["fit"]


def closed_form(weight, b):
    x = jnp.linalg.solve(A.T @ A + weight * np.eye(3), A.T @ b)
    return x, ridge(x, weight, b)[0], A @ x


@pytest.mark.parametrize(
    "derive",
    [
        lambda f: jax.jacfwd(f, (0, 1)),
        lambda f: jax.jit(jax.jacrev(f, (0, 1))),
        lambda f: jax.jit(jax.hessian(f)),
        lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
    ],
)
@pytest.mark.slow
def test_ridge_regression_matches_its_closed_form(derive):
    assert_close(derive(solved)(0.7, B), derive(closed_form)(0.7, B), 1e-8)


@pytest.mark.parametrize("derive", [jax.jacfwd, jax.jacrev])
def test_a_closed_over_value(derive):
    def solve(y):
        return jaxvq.minimize(lambda x: x @ x - x @ y, np.zeros(3)).x

    assert_close(derive(solve)(np.arange(3.0)), np.eye(3) / 2, 1e-12)


def test_a_batch_matches_finite_differences():
    def fun(x, centre, weight):
        return bowl(x, centre) + weight * jnp.sum(x**4)

    @jax.jit
    def solve(centres, weight):
        result = jaxvq.minimize_batch(
            fun, np.zeros(2), (centres, weight), in_axes=(None, 0, None), gtol=0
        )
        return result.x, result.fun

    check_grads(solve, (starts(3, 2), 0.3), order=1, atol=1e-6, rtol=1e-6, eps=1e-5)


@pytest.mark.slow
def test_a_failed_lane_gives_zero_and_spoils_no_other():
    def total(shared, scales):
        def fun(x, scale):
            return (x - shared**2 * jnp.sqrt(scale)) ** 2

        result = jaxvq.minimize_batch(fun, 0.0, (scales,), in_axes=(None, 0))
        return jnp.sum(result.x + result.fun)

    scales = np.array([4.0, -1.0, 9.0])
    for derive in jax.grad, jax.jacfwd:
        assert_close(derive(total, (0, 1))(1.0, scales), (10.0, np.array([1 / 4, 0, 1 / 6])), 1e-6)
    assert_close(jax.jit(jax.grad(jax.grad(total)))(1.0, scales), 10.0, 1e-6)


def test_large_n_needs_no_matrix():
    n, storage = 3000, jaxvq.LimitedMemory()
    weights = np.linspace(1, 50, n)

    def total(b):
        return jaxvq.minimize(
            lambda x: x @ (weights * x / 2 - b), np.zeros(n), storage=storage
        ).x.sum()

    gradient = jax.jit(jax.grad(total)).lower(np.ones(n)).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < n * n
    assert_close(gradient(np.ones(n)), 1 / weights, 1e-9)


@pytest.mark.slow
def test_a_flat_direction_does_not_move():
    def solve(gap):
        return jaxvq.minimize(lambda x: (x[0] - x[1] - gap) ** 2, np.zeros(2)).x

    assert_close(jax.jacrev(solve)(1.0), np.array([0.5, -0.5]), 1e-9)


def test_derivatives_respect_the_active_set_and_flow_to_the_bounds():
    def solve(top, pull):
        def fun(x):
            return (x[0] - pull) ** 2 + (x[1] - 2 * x[0] - pull) ** 2

        result = jaxvq.minimize(
            fun, np.zeros(2), bounds=(-np.inf, jnp.array([top, np.inf])), gtol=1e-10
        )
        return jnp.append(result.x, result.fun)

    for derive in jax.jacfwd, jax.jacrev:
        by_top, by_pull = jax.jit(derive(solve, (0, 1)))(1.0, 3.0)
        assert_close(by_top, np.array([1, 2, -4]), 1e-8)
        assert_close(by_pull, np.array([0, 1, 4]), 1e-8)


def test_the_start_has_no_influence():
    assert_identical(jax.grad(lambda x0: jaxvq.minimize(lambda x: (x - 1) ** 2, x0).x)(3.0), 0)


@pytest.mark.slow
def test_complex_solutions_have_derivatives():
    def solve(c):
        return jaxvq.minimize(lambda z: jnp.real((z - c * c) * jnp.conj(z - c * c)), 0j).x

    assert_close(jax.jvp(solve, (1 + 2j,), (1j,))[1], 2j * (1 + 2j), 1e-8)
