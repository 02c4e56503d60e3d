import jax
import jax.numpy as jnp
import optax

WAYS = ["plain", "value", "value_fn"]


def train(optimiser, loss, params, steps, way="plain", from_state=True):
    """The parameters after each step of an ordinary loop on `loss(params, step)`, and the state."""

    def one(carry, step):
        params, state = carry

        def now(params):
            return loss(params, step)

        if way == "value_fn" and from_state:
            value, grad = optax.value_and_grad_from_state(now)(params, state=state)
        else:
            value, grad = jax.value_and_grad(now)(params)
        extra = {"plain": {}, "value": dict(value=value)}.get(
            way, dict(value=value, grad=grad, value_fn=now)
        )
        updates, state = optimiser.update(jax.tree.map(jnp.conj, grad), state, params, **extra)
        assert jax.tree.map(jnp.result_type, updates) == jax.tree.map(jnp.result_type, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(one, (params, optimiser.init(params)), jnp.arange(steps))
    return path, state
