import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from tests.interop.optax.loop import WAYS, train
from tests.support import assert_close, assert_identical, bowl, rosenbrock, slow

CENTRE = np.array([1.0, -2.0, 0.5])
every_way = pytest.mark.parametrize("way", WAYS)


def loss(x, step=0):
    return bowl(x, CENTRE.astype(x.dtype))


@every_way
@pytest.mark.parametrize("memory_size", [None, slow(4)])
def test_it_converges_and_then_stays_put(way, memory_size):
    optimiser = optax.chain(jaxvq.vbfgs(memory_size=memory_size))
    path, state = train(
        optimiser, lambda x, _: rosenbrock(1.1 * x), jnp.zeros(3, np.float32), 3000, way
    )
    assert_close(jaxvq.best_params(state), np.full(3, 1 / 1.1), 1e-5)
    assert_identical(path[500:], np.broadcast_to(jaxvq.best_params(state), (2500, 3)))
    assert state[0].resting and not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


def test_with_values_it_takes_the_steps_of_minimize():
    _, state = train(jaxvq.vbfgs(), lambda x, _: rosenbrock(x), jnp.array([-1.2, 1]), 15, "value")
    # The default stopping test skews the units a little, to leave lines of symmetry.
    solved = jaxvq.minimize(rosenbrock, [-1.2, 1], gtol=0, maxfev=15)
    assert_close(jaxvq.best_params(state), solved.x, 1e-8)


@every_way
@pytest.mark.slow
def test_it_follows_an_objective_that_changes(way):
    def moving(x, step):
        era = (step // 150).astype(x.dtype)
        return bowl(x, CENTRE + era) + 5 * era

    # A stored value belongs to the objective of the step before, so this loop evaluates afresh.
    path, _ = train(jaxvq.vbfgs(), moving, jnp.zeros(3), 600, way, from_state=False)
    assert_close(path[149::150], CENTRE + np.arange(4.0)[:, None], 1e-7)


@every_way
@pytest.mark.slow
def test_minibatches_by_mistake_neither_freeze_nor_diverge(way):
    def noisy(x, step):
        return bowl(x, CENTRE + 0.05 * jax.random.normal(jax.random.key(step), (3,)))

    path, state = train(jaxvq.vbfgs(), noisy, jnp.zeros(3), 2000, way, from_state=False)
    assert_close(np.median(path[-500:], axis=0), CENTRE, 0.15)
    assert np.ptp(path[-100:], axis=0).min() > 0
    assert state.noisy == (way != "value_fn")


@pytest.mark.slow
@every_way
def test_a_nan_gradient_is_a_rejected_trial(way):
    def holed(x, step):
        return loss(x) * jnp.where((step < 2) | (step % 7 == 0), jnp.nan, 1.0)

    path, state = train(jaxvq.vbfgs(), holed, jnp.zeros(3), 100, way, from_state=False)
    assert np.isfinite(path).all() and np.isfinite(state.descent.curvature.matrix).all()
    assert_close(jaxvq.best_params(state), CENTRE, 1e-6)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(optax.clip_by_global_norm(1.0), jaxvq.vbfgs()),
        optax.chain(jaxvq.vbfgs(), optax.scale(0.5)),
        optax.chain(jaxvq.vbfgs(), optax.clip(0.1)),
        optax.apply_if_finite(jaxvq.vdfp(), 3),
        optax.inject_hyperparams(jaxvq.vbfgs)(),
        optax.inject_hyperparams(jaxvq.vbfgs, static_args="memory_size")(0.5, memory_size=5),
        jaxvq.quasi_newton("ssbroyden", line_search=jaxvq.Exact()),
    ],
)
@pytest.mark.slow
def test_other_links_and_wrappers(optimiser, standard_promotion):
    _, state = train(optimiser, loss, jnp.zeros(3), 300)
    assert_close(jaxvq.best_params(state), CENTRE, 1e-6)


@pytest.mark.slow
def test_masks_and_partitions():
    def both(p, _):
        return loss(p["a"]) + loss(p["b"])

    params = {"a": jnp.zeros(3), "b": jnp.ones(3)}
    masked = optax.chain(
        optax.masked(jaxvq.vbfgs(), {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    path, _ = train(masked, both, params, 60)
    assert_close((path["a"][-1], path["b"][-1]), (CENTRE, np.ones(3)), 1e-7)
    parts = {"one": jaxvq.vbfgs(), "other": jaxvq.vbfgs(0.5), "unused": jaxvq.vbfgs()}
    _, state = train(optax.multi_transform(parts, {"a": "one", "b": "other"}), both, params, 200)
    assert_close(jaxvq.best_params(state), {"a": CENTRE, "b": CENTRE}, 1e-7)


@every_way
@pytest.mark.slow
def test_an_ensemble_under_vmap(way):
    def fit(centre):
        state = train(jaxvq.vbfgs(), lambda x, _: bowl(x, centre), jnp.zeros(3), 60, way)[1]
        return jaxvq.best_params(state)

    centres = np.outer([1, 0, -1], CENTRE)
    assert_close(jax.vmap(fit)(centres), centres, 1e-7)


@pytest.mark.parametrize(
    ("rate", "way"), [(None, way) for way in WAYS] + [(jnp.array(0.5), "plain")]
)
@pytest.mark.slow
def test_mixed_dtypes_are_kept(rate, way):
    def mixed(p, _):
        z = p["z"] - (1 + 2j)
        real = sum(loss(p[name].astype(np.float64)) for name in ("half", "single"))
        return real + jnp.real(z * z.conj()).astype(np.float64)

    params = dict(
        half=jnp.zeros(3, jnp.bfloat16), single=jnp.zeros(3, np.float32), z=jnp.complex64(0)
    )
    _, state = train(jaxvq.vbfgs(rate), mixed, params, 200, way, from_state=False)
    best = jax.tree.map(lambda leaf: np.asarray(leaf).astype(complex), jaxvq.best_params(state))
    assert_close(best, dict(half=CENTRE, single=CENTRE, z=1 + 2j), 2e-2)


@every_way
@pytest.mark.slow
def test_the_loop_carry_holds_with_x64_off(way, x64_off):
    assert_close(train(jaxvq.vbfgs(), loss, jnp.zeros(3), 60, way)[0][-1], CENTRE, 1e-4)


@pytest.mark.slow
def test_extra_arguments_reach_value_fn():
    optimiser, x = jaxvq.vbfgs(), jnp.zeros(3)
    value, grad = jax.value_and_grad(bowl)(x, CENTRE)
    extra = dict(value=value, grad=grad, value_fn=bowl, centre=CENTRE, for_another_link=1)
    assert bowl(x + optimiser.update(grad, optimiser.init(x), x, **extra)[0], CENTRE) < value


@pytest.mark.slow
def test_the_state_can_be_donated_with_the_parameters():
    for optimiser in jaxvq.vbfgs(), jaxvq.vbfgs(0.1):
        step = jax.jit(
            lambda x, s, o=optimiser: o.update(jax.grad(loss)(x), s, x), donate_argnums=(0, 1)
        )
        x = jnp.zeros(3)
        assert np.all(np.isfinite(step(*step(x, optimiser.init(x)))[0]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: jaxvq.vbfgs().update(x, jaxvq.vbfgs().init(x)), "params"),
        (lambda x: jaxvq.vbfgs(0.1).update(x, jaxvq.vbfgs(0.1).init(x)), "params"),
        (lambda x: jaxvq.vbfgs().update(x, jaxvq.vbfgs().init(x), x, value_fn=loss), "value="),
        (lambda x: jaxvq.vbfgs().init(np.zeros(10**5)), "74.5 GiB.*memory_size"),
        (lambda x: jaxvq.vbfgs(0.1, max_dense_bytes=8).init(x), "max_dense_bytes"),
        (lambda x: jaxvq.vdfp(memory_size=5), "VDFP"),
        (lambda x: jaxvq.vbfgs(memory_size=0), "memory_size"),
        (lambda x: jaxvq.vbfgs(-1.0), "learning_rate"),
        (lambda x: jaxvq.best_params(optax.adam(1.0).init(x)), "no jaxvq state"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(jnp.zeros(3))
