import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxvq._engines.lanes_last import vmap_last
from tests.support import assert_close, starts


@jax.custom_vjp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (2 * jnp.cos(x) * cotangent,))

FUNCTIONS = {
    "broadcasts": lambda x, shared: (x[:, None] * shared + x.sum() - x[None, :3] ** 2).std(),
    "shapes": lambda x, shared: jnp.sum(x.reshape(2, 2).T.ravel()[::-1] * shared[:, 0]),
    "indices": lambda x, shared: x[jnp.argsort(x)].at[jnp.array([0, 0])].add(x[3])[0] ** 2,
    "matrices": lambda x, shared: jnp.linalg.slogdet((shared.T * x[None] ** 2) @ shared)[1],
    "branch": lambda x, shared: lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
    "loop": lambda x, shared: lax.scan(lambda c, a: (jnp.tanh(c * a), None), x[0], x)[0],
    "custom rules": lambda x, shared: jnp.sum(doubled_slope(x) + jax.nn.relu(x)),
    "checkpoint": lambda x, shared: jax.checkpoint(lambda x: jnp.exp(x).sum())(x),
    "random": lambda x, shared: x @ jax.random.normal(jax.random.key(jnp.int32(9 * x[0])), (4,)),
    "complex": lambda x, shared: jnp.abs(jnp.fft.fft(x)[1]),
    "no lanes": lambda x, shared: shared.sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("width", [4, 5])
def test_it_equals_vmap(name, width):
    function = jax.value_and_grad(FUNCTIONS[name])
    x, shared = starts(4, width), starts(4, 3, seed=1)
    found = jax.jit(lambda *args: vmap_last(function, (True, False), width, *args))(x, shared)
    assert_close(found, jax.jit(jax.vmap(function, (-1, None), -1))(x, shared), 1e-12)
