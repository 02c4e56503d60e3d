import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from tests.interop.optax.loop import WAYS, train
from tests.support import assert_close, rosenbrock, starts

FEATURES = starts(500, 8) * np.logspace(0, -1, 8)
TARGETS = FEATURES @ np.arange(8.0) + 0.3 * starts(1, 500, seed=1)[0]
BEST = np.linalg.lstsq(FEATURES, TARGETS)[0]


def misfit(x, step, size=500):
    rows = jax.random.permutation(jax.random.key(step), 500)[:size]
    return jnp.mean((jnp.asarray(FEATURES)[rows] @ x - jnp.asarray(TARGETS)[rows]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_a_learning_rate_works_in_every_way_of_calling(way):
    path, _ = train(jaxvq.vbfgs(0.5), misfit, jnp.zeros(8), 1500, way)
    assert_close(path[200:], np.tile(BEST, (1300, 1)), 1e-9)


@pytest.mark.parametrize("memory_size", [None, 5])
@pytest.mark.slow
def test_minibatch_noise_neither_freezes_nor_breaks_the_curvature(memory_size, standard_promotion):
    optimiser = jaxvq.vbfgs(optax.cosine_decay_schedule(0.5, 4000, 0.05), memory_size=memory_size)
    path, state = train(optimiser, lambda x, step: misfit(x, step, 32), jnp.zeros(8), 4000)
    assert misfit(path[-1], 0) < 1.1 * misfit(BEST, 0)
    if memory_size is None:
        assert np.linalg.eigvalsh(state[0].memory.curvature.matrix).min() > 0


def test_a_nan_gradient_leads_back_and_teaches_nothing():
    def holed(x, step):
        return misfit(x, step) * jnp.where(step % 9 == 0, jnp.nan, 1.0)

    path, _ = train(jaxvq.vbfgs(0.5), holed, jnp.zeros(8), 400)
    assert np.isfinite(path).all()
    assert_close(path[-1], BEST, 1e-6)


def test_the_direction_alone_chains_with_optaxs_line_search(standard_promotion):
    optimiser = optax.chain(
        jaxvq.scale_by_quasi_newton("vbfgs"),
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )
    path, _ = train(optimiser, lambda x, _: rosenbrock(x), jnp.array([-1.2, 1.0]), 100, "value_fn")
    assert_close(path[-1], np.ones(2), 1e-6)
