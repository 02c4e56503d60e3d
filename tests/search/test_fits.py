"""`curve_fit` without `p0`."""

import jax
import numpy as np
import pytest

import jaxvq
from tests.support import Compilations, assert_close

X = np.linspace(120, 180, 60)


def peak(x, height, centre, width, floor):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2)) + floor


def wave(x, height, rate, phase):
    return height * np.sin(rate * x + phase)


def noise(size, *shape):
    return np.random.default_rng(0).normal(0, size, shape)


def test_a_pole_on_the_way():
    """Treloar's Puromycin data, as R ships them."""
    rates = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    c = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    fit = jaxvq.curve_fit(lambda c, top, half: top * c / (half + c), c, rates)
    np.testing.assert_allclose(fit.x, [212.68, 0.06412], rtol=1e-4)


@pytest.mark.slow
def test_a_peak_far_from_one_in_any_units_with_gaps():
    for size, unit in (1, 1), (-1e-17, 1e-9):
        truth = np.array([300 * size, 150 * unit, 5 * unit, 20 * size])
        y = peak(X * unit, *truth)
        y[::7] = np.nan
        with Compilations() as compilations:
            fit = jaxvq.curve_fit(peak, X * unit, y)
        assert fit.success and isinstance(fit.x, jax.Array) and fit.x.shape == (4,)
        np.testing.assert_allclose(fit.x, truth, rtol=1e-9)
    assert compilations.count == 0


@pytest.mark.parametrize("size", [0, 0.3])
def test_a_frequency_and_not_its_alias(size):
    x = np.linspace(0, 80, 300)
    y = wave(x, 2, 1.7, 0.3) + noise(size, 300)
    assert_close(jaxvq.curve_fit(wave, x, y).x, np.array([2, 1.7, 0.3]), 0.03)


@pytest.mark.slow
def test_the_plain_start_stands_unless_it_is_beaten_and_bounds_narrow_the_search():
    y = peak(X, 300, 135, 3, 20) + peak(X, 100, 165, 3, 0) + noise(1, 60)
    kept = jaxvq.curve_fit(peak, X, y, [200, 134, -2, 0], search=True)
    moved = jaxvq.curve_fit(peak, X, y, [100, 165, 3, 0], search=True)
    assert_close(moved.x, kept.x * np.array([1.0, 1, -1, 1]), 1e-6)
    assert kept.x[2] < 0 and abs(kept.x[1] - 135) < 0.1
    bounded = jaxvq.curve_fit(peak, X, y, bounds=([0, 160, 0, 0], np.inf))
    assert bounded.success and abs(bounded.x[1] - 165) < 0.3


def test_peaks_anywhere_in_their_window(x64_off):
    truth = np.random.default_rng(1).uniform([100, 123, 1.5, 0], [400, 177, 5, 50], (40, 50, 4))
    y = np.float32(peak(X, *np.moveaxis(truth, -1, 0)[..., None]) + noise(10, 40, 50, 60))
    y[0, 0] = np.nan
    # One is unlike all others.
    y[1, 1] = peak(X, -300, 140, 8, 900) + noise(10, 60)
    truth[1, 1] = -300, 140, 8, 900
    fits = jaxvq.curve_fit(peak, X, y)
    assert fits.x.dtype == np.float32 and fits.success.sum() == 1999 and not fits.success[0, 0]
    assert (np.abs(fits.x - truth) < 6 * fits.stderr).all()


def test_no_search_where_it_is_not_wanted_or_cannot_run():
    y = peak(X, 300, 150, 5, 20)
    assert not jaxvq.curve_fit(peak, X, y, search=False).success
    with pytest.raises(ValueError, match="`search=True` is not possible here.*`jit`"):
        jax.jit(lambda y: jaxvq.curve_fit(peak, X, y, search=True))(y)
    with pytest.raises(TypeError, match="`search` is None, False or True"):
        jaxvq.curve_fit(peak, X, y, search="global")


def test_in_fit_along():
    xr = pytest.importorskip("xarray")
    centres = xr.DataArray([130.0, 150, 170], dims="run")
    data = peak(xr.DataArray(X, {"x": X}), 300, centres, 5, 20)
    assert_close(jaxvq.fit_along(peak, data, "x").centre, centres.values, 1e-9)
