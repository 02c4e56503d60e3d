"""Profile intervals, against ends that are known or found by SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import xarray

import jaxvq
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

T = np.linspace(0, 4, 12)
RISE = scipy.stats.chi2.ppf(0.6827, 1) / 2


def on_and_off(p, counts):
    """A signal over a background that a second region measures."""
    means = jnp.stack([p["signal"] + p["background"], 2 * p["background"]])
    return jnp.sum(means - counts * jnp.log(means))


def profile(counts, signal):
    cost = lambda b: signal + 3 * b - counts[0] * np.log(signal + b) - counts[1] * np.log(2 * b)
    return scipy.optimize.minimize_scalar(cost, bounds=(1e-9, 99), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("dtype, engine", [("d", "auto"), slow("f", "auto"), slow("d", "xla")])
def test_a_weak_signal_with_a_bound_and_a_bad_data_set(dtype, engine):
    counts = np.array([[20, 8], [5, 8], [2, 8], [np.nan, 8]], dtype)
    start = dict(signal=np.ones(4, dtype), background=np.ones(4, dtype))
    options = dict(in_axes=0, bounds=(0, np.inf), engine=engine)
    best = jaxvq.minimize_batch(on_and_off, start, (counts,), **options)
    lower, upper = jaxvq.intervals(on_and_off, best.x, (counts,), **options)
    assert lower["signal"][1:3].tolist() == [0, 0] and lower["signal"].dtype == dtype
    assert np.isnan([lower["signal"][3], upper["background"][3]]).all()
    for k, end in (0, lower), (0, upper), (1, upper), (2, upper):
        rise = profile(counts[k].astype(float), float(end["signal"][k])) - best.fun[k]
        assert rise == pytest.approx(RISE, abs=1e-3)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def by_scipy(y, place, best, cost):
    """The F test's threshold, minus the profile."""

    def excess(value):
        residuals = lambda p: decay(T, *np.insert(p, place, value)) - y
        found = scipy.optimize.least_squares(residuals, np.delete(best, place), xtol=1e-14).cost
        return found / cost - 1 - scipy.stats.f.ppf(0.95, 1, 10) / 10

    return [scipy.optimize.brentq(excess, best[place], best[place] * far) for far in (0.05, 9)]


def test_a_fit_has_the_intervals_of_the_f_test():
    y = np.random.default_rng(0).normal(decay(T, 3, 1.3), 0.3, (2, 2, T.size))
    y[1, 1] = np.nan
    fit = jaxvq.curve_fit(decay, T, y, [1, 1], level=0.95)
    assert fit.lower.shape == (2, 2, 2) and np.isnan(fit.upper[1, 1]).all()
    for k in (0, 0), (1, 0):
        expected = np.array([by_scipy(y[k], j, np.array(fit.x[k]), fit.cost[k]) for j in (0, 1)])
        assert_close((np.array([fit.lower[k], fit.upper[k]]) - expected.T) / fit.stderr[k], 0, 2e-3)
    data = xarray.DataArray(y, dims=["a", "b", "t"], coords={"t": T})
    maps = jaxvq.fit_along(decay, data, "t", [1, 1], level=0.95)
    np.testing.assert_allclose(maps.rate_upper, fit.upper[..., 1], rtol=1e-4)
    assert jaxvq.curve_fit(decay, T, y, [1, 1]).lower is None


@pytest.mark.slow
def test_ends_that_are_open_and_under_jit():
    """A saturation curve whose data are nearly a line."""
    t, sigma = np.linspace(0.1, 1, 10), 0.05
    y = 4 * t / (8 + t)
    residuals = lambda p, y: (p[0] * t / (p[1] + t) - y) / sigma
    solve = lambda y: jaxvq.least_squares(
        residuals,
        jnp.array([3.0, 5.0]),
        (y,),
        absolute_sigma=True,
        level=0.6827,
        bounds=(0, np.inf),
    )
    eager, traced = solve(y), jax.jit(jax.vmap(solve))(y[None])
    assert np.isposinf(eager.upper).all() and np.isposinf(traced.upper).all()
    assert_close(traced.lower[0], eager.lower, 1e-4)
    rest = scipy.optimize.least_squares(lambda k: residuals([eager.lower[0], *k], y), 2.0)
    assert rest.cost == pytest.approx(RISE, abs=1e-3)


@pytest.mark.slow
def test_functions_of_the_parameters():
    fun = lambda p: jnp.sum((p - np.array([1.0, 3.0])) ** 2) / 2
    of = lambda p: jnp.stack([jnp.exp(p[0] + p[1]), p @ p])
    lower, upper = jaxvq.intervals(fun, [1.0, 3.0], of=of, level=scipy.stats.chi2.cdf(1, 1))
    for found, sign in (lower, -1), (upper, 1):
        np.testing.assert_allclose(found, [np.exp(4 + sign * 2**0.5), (10**0.5 + sign) ** 2], 1e-3)


@pytest.mark.slow
def test_on_the_host_and_under_jit():
    expected = [
        scipy.optimize.brentq(lambda m: m - 3 - 3 * np.log(m / 3) - RISE, 3, b) for b in (1, 9)
    ]
    with pytest.warns(UserWarning, match="host"):
        found = jaxvq.intervals(lambda m: m - 3 * math.log(m), 3.0)
    traced = jax.jit(lambda n: jaxvq.intervals(lambda m, n: m - n * jnp.log(m), n, (n,)))(3.0)
    np.testing.assert_allclose([found, traced], [expected] * 2, rtol=1e-4)


@pytest.mark.slow
def test_a_point_that_is_no_minimum_is_reported():
    with pytest.warns(UserWarning, match="1 of 2 problems a value below"):
        lower, _ = jaxvq.intervals(lambda x: x**2 / 2, np.array([0.0, 0.3]), in_axes=0)
    np.testing.assert_allclose(lower, [-1, np.nan], rtol=1e-3)


@pytest.mark.parametrize("level", [0, 1, 95, "wide", np.nan])
def test_a_wrong_level_is_refused(level):
    with pytest.raises(ValueError, match="`level` must lie between"):
        jaxvq.intervals(jnp.square, 0.0, level=level)
    with pytest.raises(ValueError, match="`level` must lie between"):
        jaxvq.curve_fit(decay, T, T, level=level)
