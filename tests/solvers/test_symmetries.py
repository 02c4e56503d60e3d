"""Default options where a minimum is not a point, or its gradient is soon all noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq


def softmax_regression(features, classes):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(300, features))
    labels = np.eye(classes)[rng.integers(classes, size=300)]

    def loss(weights):
        logits = data.astype(weights.dtype) @ weights.reshape(features, classes)
        return -jnp.sum(labels.astype(weights.dtype) * jax.nn.log_softmax(logits))

    return loss


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "features", "classes"), [("float32", 2, 3), ("float64", 2, 3), ("float32", 10, 5)]
)
def test_a_softmax_regression_ends_soon_and_does_not_wander(dtype, features, classes):
    starts = np.random.default_rng(1).normal(size=(50, features * classes)).astype(dtype)
    result = jaxvq.minimize_batch(softmax_regression(features, classes), starts)
    assert result.success.all() and result.nfev.mean() < 60
    assert np.abs(result.jac).max() < 1e-3
    # Adding one number to a feature's weights changes nothing, so nothing should move their mean.
    drift = (result.x - starts).reshape(-1, features, classes).mean(axis=2)
    assert np.median(np.abs(drift)) < 0.1


@pytest.mark.slow
def test_a_rayleigh_quotient_is_neither_refused_nor_unbounded():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3, 3)).astype(np.float32)
    starts = rng.normal(size=(300, 3)).astype(np.float32)
    result = jaxvq.minimize_batch(lambda x: -jnp.sum((root @ x) ** 2) / (x @ x), starts)
    # Once in a thousand starts, x grows along the symmetry until it overflows.
    assert result.success.mean() >= 0.99 and jaxvq.Status.UNBOUNDED not in result.status.tolist()
    np.testing.assert_allclose(-result.fun, np.linalg.norm(root, 2) ** 2, rtol=1e-5)


def test_a_large_float32_regression_stops_when_its_gradient_is_noise():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 60)).astype(np.float32)
    labels = rng.integers(2, size=400).astype(np.float32)
    loss = lambda w: jnp.sum(jax.nn.softplus(data @ w) - labels * (data @ w))
    result = jaxvq.minimize_batch(loss, rng.normal(0, 0.1, (20, 60)).astype(np.float32))
    assert result.success.all() and result.nfev.mean() < 60
    assert np.ptp(result.x, axis=0).max() < 1e-5


@pytest.mark.slow
def test_a_bent_valley_is_not_taken_for_a_symmetry():
    """An even polynomial can nearly imitate a wide Lorentzian, whatever its width."""
    t, rng = np.linspace(-1, 1.5, 16), np.random.default_rng(0)
    powers = t[:, None] ** np.array([0, 2, 4, 6])
    y = powers @ [-5, 4, 3, -1] + 20 / (2 + t**2) + rng.normal(0, 0.03, 16)

    def misfit(p):
        model = powers.astype(p.dtype) @ p[:4] + p[4] / (p[5] ** 2 + (t**2).astype(p.dtype))
        return jnp.sum((model - y.astype(p.dtype)) ** 2)

    result = jaxvq.minimize_batch(misfit, rng.normal(1, 0.1, (200, 6)).astype(np.float32))
    polished = jaxvq.minimize_batch(misfit, np.asarray(result.x, float))
    assert result.success.all() and (result.fun.astype(float) <= 1.02 * polished.fun).all()
