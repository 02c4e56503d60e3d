"""Training where each call sees another minibatch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxvq
from tests.interop.optax.loop import train
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

RNG = np.random.default_rng(0)
MIXING = np.logspace(0, -2, 12)[:, None] * np.linalg.qr(RNG.normal(size=(12, 12)))[0]
TRUTH = RNG.normal(size=(12, 3)) / 3


def regression(w, step):
    x = jax.random.normal(jax.random.key(step), (16, 12), w.dtype) @ MIXING.astype(w.dtype)
    return jnp.mean((x @ (w - TRUTH.astype(w.dtype))) ** 2)


def excess(path):
    return np.sum((MIXING @ (np.asarray(path[-1], float) - TRUTH)) ** 2) / 3


def trained(optimiser, loss=regression, way="plain", dtype="f"):
    return train(optimiser, loss, jnp.zeros((12, 3), dtype), 600, way)


@pytest.fixture(scope="module")
def adams_best():
    run = jax.jit(lambda rate: trained(optax.adam(optax.cosine_decay_schedule(rate, 600)))[0])
    with jax.numpy_dtype_promotion("standard"):
        return min(excess(run(np.float32(rate))) for rate in (0.003, 0.01, 0.03, 0.1, 0.3))


@pytest.mark.parametrize(
    "make",
    [
        jaxvq.vbfgs,
        slow(jaxvq.vdfp),
        slow(lambda rate: jaxvq.quasi_newton("ssbroyden", rate)),
        slow(lambda rate: optax.chain(jaxvq.scale_by_quasi_newton("bfgs"), optax.sgd(rate))),
    ],
)
def test_an_ill_conditioned_problem_ends_far_below_adam(make, adams_best):
    assert excess(trained(make(optax.cosine_decay_schedule(0.1, 600)))[0]) < adams_best / 10


@pytest.mark.slow
def test_neither_the_units_of_the_loss_nor_nan_gradients_matter(adams_best):
    def run(unit, holes):
        loss = lambda w, k: unit * regression(w, k) * jnp.where(k % holes == 7, jnp.nan, 1)
        return trained(jaxvq.vbfgs(optax.cosine_decay_schedule(0.1, 600)), loss)[0]

    for path in jax.vmap(run)(np.float32([1e-25, 1e25, 1]), np.array([1, 1, 10])):
        assert excess(path) < adams_best / 10


@pytest.mark.parametrize("way", ["plain", slow("value")])
def test_without_a_rate_it_notices_the_noise_and_goes_on(way):
    path, state = trained(jaxvq.vbfgs(), way=way)
    assert state.noisy and excess(path) < 1e-3 * excess(path[:1])
    assert_close(jaxvq.best_params(state), path[-2], 0)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, 0.5])
def test_a_full_batch_after_minibatches_converges(rate):
    loss = lambda w, k: regression(w, jnp.minimum(k, 100))
    assert excess(trained(jaxvq.vbfgs(rate), loss, dtype=float)[0]) < 1e-14


@pytest.mark.slow
def test_arrays_of_every_kind_are_trained():
    shapes = dict(scalar=(), empty=(0, 2), kernel=(3, 3, 2, 4), table=(1500, 4), half=(5, 4))
    start = {name: jnp.zeros(shape, "f") for name, shape in shapes.items()}
    start |= dict(half=start["half"].astype("bfloat16"), wave=jnp.zeros(3, "complex64"))

    def loss(params, step):
        noise = jax.random.normal(jax.random.key(step), dtype="f")
        return sum(jnp.sum(abs(a - 0.25 - noise / 10) ** 2) for a in jax.tree.leaves(params))

    path, _ = train(jaxvq.vbfgs(optax.cosine_decay_schedule(0.1, 600)), loss, start, 600)
    for leaf in jax.tree.leaves(path):
        assert_close(np.asarray(leaf[-1], complex), 0.25, 0.05)


@pytest.mark.parametrize("make", [jaxvq.vbfgs, jaxvq.vdfp])
def test_the_state_of_a_million_parameters_is_a_small_multiple_of_them(make):
    params = [jnp.zeros(shape, "f") for shape in [(256, 256), (256,)] * 12 + [(5000, 48)]]
    state = jax.eval_shape(make(0.1).init, params)
    assert optax.tree.size(state) < 16 * optax.tree.size(params)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_parameters_take_the_same_steps(kind):
    optimiser, noise = jaxvq.vbfgs(0.1), RNG.normal(size=(8, 8, 4))

    def run(params):
        state, update = optimiser.init(params), jax.jit(optimiser.update)
        for each in noise:
            updates, state = update(params - 1 + each, state, params)
            params = optax.apply_updates(params, updates)
        return params

    whole = run(jnp.zeros((8, 4)))
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (kind,))):
        assert_close(run(jax.device_put(np.zeros((8, 4)), PartitionSpec("rows"))), whole, 1e-9)


@pytest.mark.slow
def test_a_stored_matrix_is_kept_where_pairs_are_now_the_default():
    params = jnp.zeros(2100)
    stored = jaxvq.vbfgs(0.5, max_dense_bytes=2**30).init(params)
    stored = (
        stored[0]._replace(memory=stored[0].memory._replace(gauge=None, rests=None)),
        *stored[1:],
    )
    optimiser = jaxvq.vbfgs(0.5)
    state = jaxvq.upgrade_state(stored, optimiser.init(params))
    assert state[0].memory.curvature.matrix.shape == (2100, 2100)
    assert (optimiser.update(params + 1, state, params)[0] < 0).all()
