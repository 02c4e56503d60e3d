"""Everything lowers for GPUs and TPUs. That shows lowering alone: nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxvq
from jaxvq import robustness
from jaxvq._updates.storages.dense import LARGE_N
from tests.support import RULES, rosenbrock, slow

STORAGES = ["inverse", "hessian", "cholesky", jaxvq.LimitedMemory()]
X, KEY = np.ones((8, 4), np.float32), jax.random.key(0)


def train(optimiser, **extra):
    return lambda x: optimiser.update(x[1], optimiser.init(x[0]), x[0], **extra)


def shifted(shift, n):
    return jaxvq.minimize(lambda x: rosenbrock(x - shift.sum()), jnp.zeros(n)).x.sum()


@jax.jit
def smoothed(x):
    return jnp.convolve(x @ np.eye(4, dtype="f4"), np.ones(2, "f4"), "same")


@jax.custom_jvp
def turned(x):
    return x @ X[:4]


turned.defjvp(lambda x, dx: (turned(*x), dx[0] @ X[:4]))


def products(x, c=1.0):
    """In the function itself, in a jitted helper, and in a custom rule."""
    return jnp.sum(jnp.cosh(X @ smoothed(x) - c)) + turned(x) @ x


PROGRAMS = {
    "products": lambda x: jaxvq.minimize_batch(products, x),
    "jitted products": lambda x: jaxvq.minimize(jax.jit(products), x[0]),
    "derivative of products": jax.grad(lambda x: jaxvq.minimize(products, X[0], x[0, 0]).x[0]),
    "products in a constraint": lambda x: jaxvq.minimize(
        rosenbrock, x[0], constraints=jaxvq.Constraint(products, upper=9.0)
    ),
    "products in a model": lambda x: jaxvq.curve_fit(
        lambda t, a, b: smoothed(a * t + b), X[0], x, [1, 1]
    ).propagate(lambda a, b: smoothed(a * X[0] + b)),
    "covariance of products": lambda x: jaxvq.covariance(products, x[0]),
    **{
        f"minimize {s}": lambda x, s=s: jaxvq.minimize(rosenbrock, x[0], storage=s)
        for s in STORAGES
    },
    **{
        f"batch {s}": lambda x, s=s: jaxvq.minimize_batch(rosenbrock, x, storage=s)
        for s in STORAGES
    },
    "large n": lambda x: jaxvq.minimize(rosenbrock, jnp.resize(x, LARGE_N)),
    "vmap": jax.vmap(
        lambda x: jaxvq.minimize(rosenbrock, x, method=RULES["vbroyden"], bounds=(0, 1))
    ),
    "ask and tell": lambda x: jaxvq.Solver().tell(jaxvq.Solver().init(x[0]), x[0, 0], x[1]),
    "grad": jax.grad(lambda x: shifted(x, 3)),
    "grad, matrix-free": jax.grad(lambda x: shifted(x, 300)),
    "optax": train(jaxvq.vbfgs()),
    "optax, whole search": train(
        jaxvq.vbfgs(memory_size=3), value=1.0, grad=X[0], value_fn=rosenbrock
    ),
    "optax, learning rate": train(jaxvq.vdfp(0.1)),
    "influence": lambda x: robustness.influence("vbfgs", x[:4], x[0], x[1], x[2]),
    "influence_sweep": lambda x: robustness.influence_sweep(
        KEY, "vdfp", n=9, setup="diagonal", draws=9
    ),
    "sensitivity": lambda x: robustness.sensitivity(KEY, "vbfgs", x[0], x[1], condition=10.0),
    "line_search_sweep": lambda x: robustness.line_search_sweep(KEY, rosenbrock, x, noise=[0, 0.1]),
}


@pytest.mark.parametrize("name", [slow(a) if a == "sensitivity" else a for a in PROGRAMS])
def test_lowers_in_float32_with_full_precision_and_no_host(name, x64_off):
    leaves = jax.jit(lambda x: jax.tree.leaves(PROGRAMS[name](x)))
    text = export.export(leaves, platforms=["cuda", "tpu"])(X).mlir_module()
    assert "callback" not in text and not re.search(r"tensor<[0-9x]*f64>", text)
    assert all("HIGHEST" in line for line in _products_in(text))


def _products_in(text):
    return re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)


@pytest.mark.slow
def test_a_precision_that_the_user_chose_is_kept(x64_off):
    def lowered(fun):
        solve = jax.jit(lambda x: jaxvq.minimize(fun, x, engine="xla").x)
        return "".join(_products_in(solve.lower(X[0]).as_text()))

    assert "DEFAULT" in lowered(lambda x: jnp.sum(jnp.matmul(X, x, precision="default") ** 2))
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH," in lowered(lambda x: jnp.sum((X @ x) ** 2))
