"""Our link among optax's own: earlier links count, and the state reads as theirs do."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from tests.interop.optax.loop import WAYS, train
from tests.support import assert_close, assert_identical, rosenbrock


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_a_frozen_parameter_stays(way):
    # Its gradient is zero at the start, so that the first call cannot tell that it is frozen.
    def loss(p, _):
        return rosenbrock(p["free"]) + (p["frozen"] - p["free"][0]) ** 2 * p["free"][1] ** 2 / 100

    freeze = optax.transforms.freeze({"free": False, "frozen": True})
    start = {"free": jnp.array([-1.2, 0]), "frozen": jnp.float64(1)}
    path, _ = train(optax.chain(freeze, jaxvq.vbfgs()), loss, start, 150, way)
    assert_identical(path["frozen"], 1)
    assert_close(path["free"][-1], 1, 1e-6)


@pytest.mark.slow
def test_weight_decay_and_clipping_count_in_a_whole_search():
    weights = np.array([0.01, 1, 100])

    def solve(decay, clip):
        links = optax.add_decayed_weights(decay), optax.clip_by_global_norm(clip), jaxvq.vbfgs()
        loss = lambda p, _: jnp.sum(weights * (p - 5) ** 2) / 2
        return train(optax.chain(*links), loss, jnp.ones(3), 60, "value_fn")[0][-1]

    decays, clips = np.array([0, 0.1, 50, 0]), np.array([1, 1e9, 1e9, 1e9])
    expected = 5 * weights[None] / (weights[None] + decays[:, None])
    assert_close(jax.vmap(solve)(decays, clips), expected, 1e-6)


@pytest.mark.parametrize("rate", [None, 0.5, optax.constant_schedule(0.5)])
def test_optaxs_own_stopping_loop(rate):
    optimiser, loss = jaxvq.vbfgs(rate), lambda p: jnp.sum(jnp.cosh(p - 1))

    def step(run):
        params, state, calls = run
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return params + updates, state, calls + 1

    def goes_on(run):
        count, grad = (optax.tree.get(run[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (optax.tree.norm(grad) > 1e-6))

    start = jnp.array([0.0, 3.0])
    params, state, calls = jax.lax.while_loop(goes_on, step, (start, optimiser.init(start), 0))
    assert int(optax.tree.get(state, "count")) == int(calls) < 200
    assert_close(params, 1, 1e-5)


def test_a_state_without_a_count_gets_one():
    for optimiser in [jaxvq.scale_by_quasi_newton("bfgs")]:
        state = optimiser.init(jnp.ones(2))._replace(count=None)
        assert optimiser.update(jnp.ones(2), state, jnp.ones(2))[1].count == 1


def test_inject_hyperparams_needs_no_static_args():
    optimiser, params = optax.inject_hyperparams(jaxvq.vbfgs)(0.5, memory_size=3), jnp.zeros(2)
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for _ in range(40):
        updates, state = update(params - 1, state, params)
        params += updates
    assert_close(params, 1, 1e-6)
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(optimiser.init)(params)
