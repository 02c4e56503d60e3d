"""Every kind of start, and every kind of value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from tests.support import assert_close


def parabola(x):
    return 3 * x**2 + 4 * x - 2


def distance(x):
    return jnp.sum((x - 0.5) ** 2)


@pytest.mark.parametrize("start", [0, 0.0, np.float32(0)])
def test_a_plain_number_gives_a_scalar(start):
    result = jaxvq.minimize(parabola, start)
    assert result.x.shape == ()
    assert_close(result.x, -2 / 3, 1e-5)


@pytest.mark.parametrize(
    "start", [[1, 2], (1, 2), np.array([1, 2]), jnp.array([1, 2]), [[1], [2.0]]]
)
def test_lists_and_integers_give_one_float_array(start):
    result = jaxvq.minimize(distance, start)
    assert result.x.shape == np.shape(start) and result.x.dtype == np.float64
    assert_close(result.x, 0.5, 1e-6)


def test_float32_stays_float32_when_the_value_is_float64():
    result = jaxvq.minimize(lambda x: distance(x.astype(np.float64)), np.ones(2, np.float32))
    assert result.success and result.x.dtype == result.jac.dtype == np.float32


def test_a_float32_objective_ends_at_its_own_precision():
    result = jaxvq.minimize(lambda x: jnp.cosh(x.astype(np.float32) ** 2 - 2) * 1e3, 1.0, gtol=0)
    assert result.success
    assert_close(abs(result.x), np.sqrt(2), 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
def test_half_precision_keeps_its_curvature_in_float32(dtype):
    def fun(x):
        return jnp.sum((x - 1) ** 2)

    result = jaxvq.minimize(fun, jnp.array([0, 3.3], dtype))
    assert result.success and result.x.dtype == dtype and result.hess_inv.dtype == np.float32
    assert result.x.tolist() == [1, 1]
    assert np.all(jaxvq.minimize_batch(fun, jnp.array([[0, 3.3], [-2, 9]] * 3, dtype)).x == 1)


@pytest.mark.slow
def test_complex():
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    assert_close(jaxvq.minimize(fun, 0j).x, 1 + 2j, 1e-6)
    batch = jaxvq.minimize_batch(fun, np.array([0j, 3, 5j]), maxiter=0)
    assert_close(batch.jac, jax.vmap(jax.grad(fun))(batch.x), 1e-14)


def test_a_value_of_shape_one():
    assert_close(jaxvq.minimize(lambda x: (x - 1) ** 2, np.zeros(1)).x, np.ones(1), 1e-6)


class Point(NamedTuple):
    a: float
    b: object


def test_an_odd_pytree_keeps_its_structure_and_dtypes(standard_promotion):
    x0 = {"p": Point(1.0, np.ones((2, 1), np.float32)), "none": None, "empty": np.zeros(0), "z": 1j}

    def fun(x):
        return sum(jnp.sum(jnp.abs(leaf - 3) ** 2) for leaf in jax.tree.leaves(x))

    result = jaxvq.minimize(fun, x0)
    assert result.success and result.hess_inv.shape == (5, 5)
    assert jax.tree.structure(result.x) == jax.tree.structure(result.jac) == jax.tree.structure(x0)
    assert result.x["p"].b.dtype == np.float32
    assert_close(result.x, jax.tree.map(lambda leaf: 0 * leaf + 3, x0), 1e-5)


@pytest.mark.parametrize(
    ("fun", "start", "words"),
    [
        (lambda x: x**2, np.ones(3), "must return a scalar"),
        (lambda x: (x, x), 1.0, "has_aux"),
        (lambda x: x, 1j, "real scalar"),
        (distance, [], "at least one number"),
        (distance, [[1, 2], [3]], "ragged"),
        (distance, {"a": "text"}, "must hold numbers"),
    ],
)
def test_what_cannot_be_minimised_is_refused(fun, start, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxvq.minimize(fun, start)
