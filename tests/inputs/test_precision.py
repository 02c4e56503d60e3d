"""Fits keep the precision of their data, or say that they could not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from scipy.special import j0

import jaxvq

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.filterwarnings("error")]


def peak(t, height, centre, width, floor):
    return height * np.exp(-((t - centre) ** 2) / (2 * width**2)) + floor


def line(x, slope, intercept):
    return slope * x + intercept


def noisy(y, size):
    return y + size * np.random.default_rng(0).normal(size=np.shape(y))


def assert_within(fit, expected, errors):
    np.testing.assert_allclose((np.asarray(fit.x) - expected) / fit.stderr, 0, atol=errors)


@pytest.mark.parametrize(("origin", "span"), [(1.7e9, 1200), (59000, 0.2)])
@pytest.mark.slow
def test_a_peak_on_an_axis_far_from_zero(origin, span):
    t = origin + np.linspace(0, span, 60)
    truth = np.array([3, origin + span / 2, span / 20, 1])
    y, start = noisy(peak(t, *truth), 0.03), [2.5, origin + 0.49 * span, span / 25, 1]
    expected = scipy.optimize.curve_fit(peak, t - origin, y, truth - [0, origin, 0, 0])[0]
    for data in y, y.astype(np.float32), peak(t, *expected + [0, origin, 0, 0]):
        fit = jaxvq.curve_fit(peak, t, data, start)
        assert fit.success and fit.x.dtype == fit.covariance.dtype == np.float64
        found, _ = fit.propagate(lambda h, centre, *rest: np.array([h, centre - origin, *rest]))
        np.testing.assert_allclose(found, expected, rtol=1e-5)
        assert (
            abs(float(str(fit).split("centre = ")[1].split()[0]) - origin - found[1]) < 1e-4 * span
        )
    spoiled = jaxvq.curve_fit(peak, t, y, np.float32(start))
    assert not spoiled.success and "float64" in spoiled.message and "offset" in spoiled.message


def test_float32_that_meets_the_data_or_is_good_enough_succeeds():
    t = np.linspace(650, 660, 60)
    y = peak(t, 3, 655.1, 0.5, 1)
    for data in y, noisy(y, 0.03), noisy(y, 1e-5):
        fit = jaxvq.curve_fit(peak, t, data, np.float32([2, 655, 0.6, 1]))
        assert fit.success
        np.testing.assert_allclose(fit.x, [3, 655.1, 0.5, 1], rtol=0.02)


@pytest.mark.slow
def test_a_peak_outside_the_data_is_a_failure():
    t = np.linspace(120, 180, 60)
    for start in [1, 1, 1, 1], [0, 1, 1, 1], np.ones(4, np.float32):
        fit = jaxvq.curve_fit(peak, t, peak(t, 300, 150, 5, 20), start)
        assert not fit.success and "no effect" in fit.message


@pytest.mark.slow
def test_a_phase_on_unix_times_in_float64_and_under_jit():
    t = 1.7e9 + np.linspace(0, 20000, 100)

    def wave(t, height, phase, floor):
        return height * jnp.sin(2 * np.pi * t / 3600 + phase) + floor

    y = noisy(2 * np.sin(2 * np.pi * t / 3600 + 0.4) + 1, 0.05)
    assert_within(jaxvq.curve_fit(wave, t, y, [1, 0, 0]), [2, 0.4, 1], 3)
    rows = np.stack([2 * np.sin(2 * np.pi * t / 3600 + phase) for phase in (0.25, 0.4, 0.5)])
    with pytest.raises(ValueError, match="float32 or int32 cannot hold"):
        jax.jit(lambda y: jaxvq.curve_fit(wave, t, y, [1, 0, 0]))(noisy(rows, 0.05))
    fits = jax.jit(lambda y: jaxvq.curve_fit(jax.jit(wave), t, y, [1, 0, 0]))(noisy(rows, 0.05))
    assert not fits.success.any()


@pytest.mark.slow
def test_weights_far_apart_and_bounds_that_float32_cannot_hold():
    x, sigma = np.arange(8.0), np.where(np.arange(8) == 1, 1e-10, 0.1)
    y = noisy(line(x, 2, 6), 0.1)
    expected = scipy.optimize.curve_fit(line, x, y, [1, 1], sigma)[0]
    assert_within(jaxvq.curve_fit(line, x, y, [1, 1], sigma), expected, 1e-3)
    narrow = jaxvq.curve_fit(line, x, y, np.float32([1, 1]), sigma)
    assert narrow.success
    assert_within(narrow, expected, 1e-2)
    box = [0, 0.7], [0.6, 0.7]
    assert jaxvq.curve_fit(line, x, y, [1, 1], bounds=box).x.tolist() == [0.6, 0.7]
    x, y = np.float32(x), np.float32(y)
    held = jaxvq.curve_fit(line, x, y, np.float32([1, 1]), bounds=box)
    assert 0.6 - 1e-7 < float(held.x[0]) < 0.6 and held.x[1] == np.float32(0.7)
    assert_within(jaxvq.curve_fit(line, x, 1e-25 * y, np.float32([0, 0])), [2e-25, 6e-25], 3)


@pytest.mark.parametrize("dtype", [list, np.float32])
def test_a_diode_in_si_units(dtype):
    def diode(v, current, ideality):
        return current * (np.exp(1.602e-19 * v / (ideality * 1.381e-23 * 300)) - 1)

    v = np.linspace(0.3, 0.7, 40)
    y = noisy(diode(v, 1e-9, 1.8), 1e-6)
    expected = scipy.optimize.curve_fit(diode, v, y, [1e-10, 1.5])[0]
    assert_within(jaxvq.curve_fit(diode, v, y, dtype([1e-10, 1.5])), expected, 0.01)


def test_a_jitted_function_that_closes_over_its_data_works_before_and_after():
    t = 1.7e9 + np.arange(20.0)
    y = noisy(line(t - 1.7e9, 2, 6), 0.1)
    residuals = jax.jit(lambda p: p[0] * (t - jnp.asarray(1.7e9)) + p[1] - y)
    for _ in range(2):
        fit = jaxvq.least_squares(residuals, [1, 1])
        assert_within(fit, np.polyfit(t - 1.7e9, y, 1), 1e-3)
        assert (residuals(fit.x).dtype, fit.fun.dtype) == (np.float32, np.float64)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_bessel_functions_and_callbacks_of_the_users_own():
    x = np.linspace(0, 9, 20)
    fit = jaxvq.curve_fit(lambda x, a, k: a * j0(k * x), x, noisy(2 * j0(1.3 * x), 1e-3), [1, 1.2])
    assert_within(fit, [2, 1.3], 3)

    @jax.custom_jvp
    def double(a):
        return jax.pure_callback(np.add, a, a, a, vmap_method="broadcast_all")

    double.defjvps(lambda tangent, *_: 2 * tangent)
    assert_within(jaxvq.curve_fit(lambda x, a: double(a) * x, x, noisy(x, 0.1), [1]), [0.5], 3)


@pytest.mark.slow
def test_a_model_that_is_tied_to_float32_is_fitted_in_it():
    first = jnp.ones(())

    def decay(t, factor):
        return lax.scan(lambda level, _: (level * factor, level), first, t)[1]

    fit = jaxvq.curve_fit(decay, np.arange(9.0), 0.8 ** np.arange(9), [0.5])
    assert fit.success and abs(fit.x[0] - 0.8) < 1e-6
