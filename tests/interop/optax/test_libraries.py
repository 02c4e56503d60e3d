"""The optimisers inside other libraries' training loops and checkpoints."""

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState

import jaxvq
from tests.support import assert_identical, rosenbrock

X = np.linspace(-1, 1, 20, dtype=np.float32)[:, None]
pytestmark = pytest.mark.usefixtures("standard_promotion")


def error(predictions):
    return jnp.mean((predictions - X**2) ** 2)


@pytest.mark.slow
def test_flax_train_state():
    model = nn.Sequential([nn.Dense(6), jnp.tanh, nn.Dense(1)])
    state = TrainState.create(
        apply_fn=model.apply, params=model.init(jax.random.key(0), X), tx=jaxvq.vbfgs()
    )
    step = jax.jit(
        lambda s: s.apply_gradients(grads=jax.grad(lambda p: error(s.apply_fn(p, X)))(s.params))
    )
    for _ in range(300):
        state = step(state)
    assert error(model.apply(jaxvq.best_params(state.opt_state), X)) < 1e-5


@pytest.mark.slow
def test_nnx_optimizer(nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 6, rngs=rngs), jnp.tanh, nnx.Linear(6, 1, rngs=rngs))
    optimiser = nnx.Optimizer(model, jaxvq.vbfgs(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        value, grads = nnx.value_and_grad(lambda model: error(model(X)))(model)
        optimiser.update(model, grads, value=value)

    for _ in range(300):
        step(model, optimiser)
    nnx.update(
        model,
        nnx.as_pure(jaxvq.best_params(optimiser.opt_state))
        if hasattr(nnx, "as_pure")
        else nnx.pure(jaxvq.best_params(optimiser.opt_state)),
    )
    assert error(model(X)) < 1e-5


@pytest.mark.parametrize("whole_search", [False, True])
@pytest.mark.slow
def test_equinox_model_with_leaves_that_are_not_arrays(whole_search):
    model, optimiser = eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0)), jaxvq.vbfgs()

    def loss(model):
        return error(jax.vmap(model)(X))

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(loss)(model)
        extra = dict(value=value, grad=grads, value_fn=loss) if whole_search else {}
        updates, state = optimiser.update(grads, state, model, **extra)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(300):
        model, state = step(model, state)
    assert loss(eqx.combine(jaxvq.best_params(state), model)) < 1e-5


def through_flax(saved, blank, _):
    return flax.serialization.from_bytes(blank, flax.serialization.to_bytes(saved))


def through_orbax(saved, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "run", saved)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "run", blank)


@pytest.mark.parametrize("store", [through_flax, through_orbax])
@pytest.mark.parametrize("options", [{}, dict(memory_size=3), dict(learning_rate=0.1)])
@pytest.mark.slow
def test_a_restored_run_continues_bit_for_bit(store, options, tmp_path):
    optimiser = jaxvq.vbfgs(**options)

    @jax.jit
    def ten_steps(run):
        def step(_, run):
            grads = jax.grad(lambda p: rosenbrock(p["w"]))(run["params"])
            updates, state = optimiser.update(grads, run["state"], run["params"])
            return dict(params=optax.apply_updates(run["params"], updates), state=state)

        return jax.lax.fori_loop(0, 10, step, run)

    params = {"w": jnp.zeros(4)}
    blank = dict(params=params, state=optimiser.init(params))
    saved = ten_steps(blank)
    assert_identical(ten_steps(store(saved, blank, tmp_path)), ten_steps(saved))
