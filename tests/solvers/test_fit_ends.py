"""Fits whose successes and errors were once unearned."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from tests.support import slow

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.mark.parametrize("dtype", ["d", slow("f")])
def test_counts_where_the_start_predicts_none(dtype):
    t = np.arange(0, 500, 2, dtype)
    y, model = np.round(200 * np.exp(-0.01 * t)), lambda t, a, k: a * np.exp(-k * t)
    fit = jaxvq.curve_fit(model, t, y, [100, 0.3], loss="poisson")
    assert fit.success
    np.testing.assert_allclose(fit.x, [199.9, 0.01], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["d", "f"])
@pytest.mark.parametrize("start", [[5, 0, 0.5, 0], None])
def test_a_background_that_starts_at_zero(start, dtype):
    def peak(t, height, centre, width, floor):
        return height * np.exp(-(((t - centre) / width) ** 2) / 2) + floor

    t = np.linspace(-6, 6, 61, dtype=dtype)
    y = np.random.default_rng(0).poisson(peak(t, 6, 0.2, 0.5, 0.03), (1000, 61)).astype(dtype)
    options = dict(loss="poisson", bounds=([0, -np.inf, 0, 0], np.inf))
    fit, expected = (jaxvq.curve_fit(peak, t, y, p0, **options) for p0 in (start, [5, 0, 0.5, 0.1]))
    assert fit.success.all() and np.mean(fit.cost < expected.cost + 1e-3) > 0.995
    assert not np.any(
        (fit.x[:, 3] < 1e-6) & (fit.cost > expected.cost + 1) & (y[:, :12].sum(1) > 0)
    )


@pytest.mark.slow
def test_residuals_of_unlike_sizes_at_a_bound():
    def carbonate(x, sodium):
        h, oh, a, b, d = x
        laws = h * oh - 1e-14, h * b - 4.45e-7 * a, h * d - 4.69e-11 * b
        return jnp.stack([*laws, a + b + d - 0.01, h + sodium - oh - b - 2 * d])

    start, sodium = np.array([1e-7, 1e-7, 3e-3, 3e-3, 3e-3]), np.linspace(0, 0.025, 20_000)
    fit = jaxvq.least_squares(carbonate, start, (sodium,), in_axes=(None, 0), bounds=(0, np.inf))
    assert np.mean(fit.success) > 0.9
    np.testing.assert_allclose((fit.x[:, 0] * fit.x[:, 1])[fit.success], 1e-14, rtol=0.01)


def line(t, slope, level):
    return slope * t + level


def covered(fit):
    return np.mean((np.abs(fit.x - np.array([2, 1])) < fit.stderr)[np.asarray(fit.success)], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_errors_cover_under_a_robust_loss_at_any_scale(loss):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 80)
    noise = rng.normal(size=(3000, 80))

    def fit(noise):
        return jaxvq.curve_fit(line, t, line(t, 2, 1) + noise, [2, 1], loss=loss)

    for each in noise / 2, noise / 2 * np.where(rng.random(noise.shape) < 0.1, 100, 1), 1.5 * noise:
        found = fit(each)
        assert np.mean(found.success) > 0.995
        np.testing.assert_allclose(covered(found), 0.68, atol=0.05)
    found = fit(30 * noise)
    if loss in ("cauchy", "arctan"):
        assert not found.success.any() and "`f_scale`" in found.message
    else:
        np.testing.assert_allclose(covered(found), 0.68, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("count", [17, 300])
def test_unlike_curves_without_a_start(count):
    rng, t = np.random.default_rng(count), np.linspace(0, 10, 100)
    wave = lambda t, height, w, phase: height * np.sin(w * t + phase)
    y = rng.normal(wave(t, 1.5, rng.uniform(1, 20, (count, 1)), rng.uniform(0, 6, (count, 1))), 0.1)
    fit = jaxvq.curve_fit(wave, t, y)
    assert fit.success.all() and fit.reduced_chi2.max() < 0.02
