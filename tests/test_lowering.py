"""Everything lowers for GPUs and TPUs. That shows lowering alone: nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxvq
from jaxvq import robustness
from jaxvq._storages.delayed import LARGE_N
from tests.support import RULES, rosenbrock

STORAGES = ["inverse", "hessian", "cholesky", jaxvq.LimitedMemory()]
X, KEY = np.ones((8, 4), np.float32), jax.random.key(0)


def train(optimiser, **extra):
    return lambda x: optimiser.update(x[1], optimiser.init(x[0]), x[0], **extra)


def shifted(shift, n):
    return jaxvq.minimize(lambda x: rosenbrock(x - shift.sum()), jnp.zeros(n)).x.sum()


PROGRAMS = {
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


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_in_float32_with_full_precision_and_no_host(name, x64_off):
    leaves = jax.jit(lambda x: jax.tree.leaves(PROGRAMS[name](x)))
    text = export.export(leaves, platforms=["cuda", "tpu"])(X).mlir_module()
    assert "callback" not in text and not re.search(r"tensor<[0-9x]*f64>", text)
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
