"""Parameters that curves share, against the dense fit of all parameters at once."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
import xarray

import jaxvq
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

T, RNG = np.linspace(0, 4, 11), np.random.default_rng(0)
COUNT = 9


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


Y = RNG.normal(decay(T, RNG.uniform(1, 5, (COUNT, 1)), 1.3, RNG.uniform(0, 1, (COUNT, 1))), 0.05)


def dense(y, **options):
    """Each curve's parameters and covariance, in the places of ours."""
    count = len(y)
    places = np.stack([1 + np.arange(count), np.zeros(count, int), 1 + count + np.arange(count)], 1)
    model = lambda t, *p: decay(T, *np.array(p)[places].T[..., None]).ravel()
    tight = dict(xtol=1e-14, ftol=1e-14, gtol=1e-14)
    x, cov = scipy.optimize.curve_fit(
        model, T, y.ravel(), np.ones(1 + 2 * count), **tight, **options
    )
    return x[places], cov[places[:, :, None], places[:, None, :]]


def assert_like(fit, expected, rows=slice(None), tolerance=1e-3):
    x, covariance = expected
    errors = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    assert np.all(fit.success[rows])
    assert_close((fit.x[rows] - x) / errors, 0, tolerance)
    assert_close(
        (fit.covariance[rows] - covariance) / errors[..., None] / errors[:, None], 0, tolerance
    )


@pytest.mark.parametrize(
    "dtype, options",
    [
        ("d", {"p0": [1, 4, 0]}),
        slow("f", {"p0": np.float32([1, 4, 0])}),
        slow("d", {}),
        slow("d", {"p0": [1, 1, 1], "engine": "xla"}),
    ],
)
@pytest.mark.slow
def test_the_dense_fit_with_a_bad_curve_left_out(dtype, options):
    y = np.vstack([Y, np.full(T.size, np.nan), np.append(np.inf, T[1:])]).astype(dtype)
    fit = jaxvq.curve_fit(decay, T, y, shared=["rate"], **options)
    assert_like(fit, dense(Y), slice(COUNT), 1e-3 if dtype == "d" else 1e-2)
    assert (fit.status[COUNT:] == jaxvq.Status.NOT_FINITE).all()
    assert np.ptp(fit.x[:, 1]) == 0 and fit.x.dtype == dtype


@pytest.mark.slow
def test_a_bound_that_binds_and_known_noise():
    options = dict(absolute_sigma=True, shared=[1], bounds=(-np.inf, [np.inf, 1.2, np.inf]))
    fit = jaxvq.curve_fit(decay, T, Y, [1, 1, 0], 0.05, **options)
    upper = np.append(1.2, np.full(2 * COUNT, np.inf))
    assert_like(
        fit, dense(Y, sigma=0.05 + 0 * Y.ravel(), absolute_sigma=True, bounds=(-np.inf, upper))
    )
    assert (fit.active_mask[:, 1] == 1).all()


@pytest.mark.slow
def test_under_jit_on_the_host_and_in_a_cube():
    expected = dense(Y)
    solve = lambda y: jaxvq.curve_fit(decay, T, y, [1, 1, 0], shared="rate")
    assert_like(jax.jit(solve)(Y), expected)
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(lambda y: solve(y).x[0, 1])(Y)
    slowly = lambda t, a, k, c: np.array([a * math.exp(-k * each) + c for each in t])
    with pytest.warns(UserWarning, match="host"):
        assert_like(jaxvq.curve_fit(slowly, T, Y, [1, 1, 0], shared=[1]), expected)
    cube = xarray.DataArray(Y.reshape(3, 3, -1), dims=["y", "x", "t"], coords={"t": T})
    maps = jaxvq.fit_along(decay, cube, "t", [1, 1, 0], shared=["rate"])
    assert_close(maps.rate.values, expected[0][0, 1], 1e-5)
    with pytest.raises(ValueError, match="one batch"):
        jaxvq.fit_along(decay, cube.chunk(x=1), "t", [1, 1, 0], shared=["rate"])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_two_lifetimes_for_a_whole_image(loss):
    t, heights = np.linspace(0, 10, 48), RNG.uniform(20, 200, (2, 3000, 1))
    model = lambda t, a, b, fast, slow: a * np.exp(-t / fast) + b * np.exp(-t / slow)
    mean, start = model(t, *heights, 0.5, 3), dict(a=50, b=50, fast=1, slow=5)
    y = RNG.poisson(mean) if loss == "poisson" else mean + RNG.standard_t(2, mean.shape)
    fit = jaxvq.curve_fit(model, t, y, start, loss=loss, shared=["fast", "slow"])
    assert fit.success.all()
    for name, truth in ("fast", 0.5), ("slow", 3):
        assert abs(fit.x[name][0] - truth) < 3.5 * fit.stderr[name][0] < 0.02
    covered = np.mean(np.abs(fit.x["b"] - heights[1, :, 0]) < fit.stderr["b"])
    assert covered == pytest.approx(0.68, abs=0.04)


@pytest.mark.slow
def test_everything_shared_is_one_pooled_fit_and_a_plateau_is_a_failure():
    fit = jaxvq.curve_fit(decay, T, Y, [1, 1, 0], shared=[0, 1, 2])
    x, covariance = scipy.optimize.curve_fit(
        decay, np.tile(T, COUNT), Y.ravel(), xtol=1e-14, ftol=1e-14
    )
    assert_like(fit, (np.tile(x, (COUNT, 1)), np.tile(covariance, (COUNT, 1, 1))))
    assert not jaxvq.curve_fit(decay, T, Y, [1, 500, 0], shared=["rate"]).success.any()


def test_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match=r"`shared` has \['speed', 3\].*'height', 'rate'"):
        jaxvq.curve_fit(decay, T, Y, [1, 1, 0], shared=["speed", 3])
