"""The NumPy loop of the manual's page on the algorithm is the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from tests.support import ROOT, examples, rosenbrock


@pytest.fixture(scope="module")
def vbfgs():
    exec(examples(ROOT / "docs" / "algorithm.md"), names := {})
    return names["vbfgs"]


def test_it_takes_the_solvers_steps(vbfgs):
    def fun(x):
        return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * jnp.cosh(x - 2)) + (x[0] - x[1]) ** 2 / 4

    x0 = np.array([3.0, 2.5, 2.8])
    steps = np.array(list(vbfgs(jax.jit(jax.value_and_grad(fun)), x0, gtol=1e-6)))
    result = jaxvq.minimize(fun, x0, gtol=1e-6, history=30)
    assert result.nit == len(steps) > 5
    np.testing.assert_allclose(result.history.x[: len(steps)], steps, rtol=1e-10)


def test_its_search_gets_through_a_valley(vbfgs):
    *_, last = vbfgs(jax.jit(jax.value_and_grad(rosenbrock)), np.array([-1.2, 1.0]))
    np.testing.assert_allclose(last, 1, rtol=1e-7)
