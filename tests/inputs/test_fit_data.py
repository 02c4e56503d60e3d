"""Data in the containers of other libraries, SciPy's calls, and what comes after a fit."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(0, 4, 12)
START = [2, 1]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def curves(*batch):
    return decay(T, 3, 1.3) + 0.05 * np.random.default_rng(0).normal(size=(*batch, T.size))


def assert_like_scipy(fit, *arguments, **options):
    popt, pcov = scipy.optimize.curve_fit(*arguments, **options, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(fit[0], popt, rtol=1e-5)
    np.testing.assert_allclose(fit[1], pcov, rtol=1e-4)


def test_a_dose_of_zero_in_a_batch_under_jit(engine="auto"):
    def hill(x, low, high, middle, steepness):
        return low + (high - low) / (1 + (x / middle) ** steepness)

    x, start = np.append(0, np.logspace(-2, 2, 9)), [0, 100, 1, 1]
    y = hill(x, 5, 100, 1.5, 0.8) + np.random.default_rng(0).normal(size=(200, 10))
    fits = jax.jit(lambda y: jaxvq.curve_fit(hill, x, y, start, engine=engine))(y)
    assert fits.success.all()
    assert_like_scipy((fits.x[7], fits.covariance[7]), hill, x, y[7], start)


def test_big_endian_data():
    x, y = T.astype(">f8"), curves().astype(">f4")
    assert_like_scipy(jaxvq.curve_fit(decay, x, y, np.array(START, ">f8")), decay, T, y, START)
    fit = jaxvq.least_squares(lambda p, y: decay(x, *p) - y, START, (y.astype(">f8"),))
    assert_like_scipy(fit, decay, T, y, START)


def test_masks_and_units_of_astropy():
    units, masked = map(pytest.importorskip, ["astropy.units", "astropy.utils.masked"])
    y, gaps = curves(), np.arange(12) == 3
    data = masked.Masked(np.where(gaps, 99, y) * units.V, gaps)
    start = [2000 * units.mV, 1e-3 / units.ms]
    fit = jaxvq.curve_fit(decay, T * units.s, data, start, 50 * units.mV, True)
    assert_like_scipy(fit, decay, T[~gaps], y[~gaps], START, 0.05, True)
    with pytest.raises(ValueError, match="cannot be converted"):
        jaxvq.curve_fit(decay, T, data, START, 50 * units.m)
    with pytest.raises(ValueError, match="masked entries"):
        jaxvq.least_squares(lambda p, y: decay(T, *p) - y, START, (data,))


def test_units_of_pint():
    quantity, y = pytest.importorskip("pint").UnitRegistry().Quantity, curves()
    for unit, sigma in ("V", quantity(50, "mV")), ("degC", quantity(0.05, "K")):
        fit = jaxvq.curve_fit(decay, quantity(T, "s"), quantity(y, unit), START, sigma, True)
        assert_like_scipy(fit, decay, T, y, START, 0.05, True)


def test_the_parameters_of_lmfit():
    lmfit = pytest.importorskip("lmfit")
    start = lmfit.create_params(height=dict(value=2, max=2.5), rate=dict(value=1, vary=False))
    fit = jaxvq.curve_fit(decay, T, curves(), start)
    assert fit.success and fit.x == {"height": 2.5, "rate": 1}
    with pytest.raises(TypeError, match="`vary`"):
        jaxvq.least_squares(lambda p: p, start)
    start["rate"].expr = "height / 2"
    with pytest.raises(ValueError, match=r"ties \['rate'\] by an `expr`"):
        jaxvq.curve_fit(decay, T, curves(), start)


def test_a_square_batch_reads_a_covariance_as_one():
    y, covariance = curves(12), 0.01 * 0.6 ** np.abs(np.subtract.outer(T, T))
    fits = jaxvq.curve_fit(decay, T, y, START, covariance)
    assert_like_scipy((fits.x[5], fits.covariance[5]), decay, T, y[5], START, covariance)
    with pytest.raises(ValueError, match="(?s)covariance of each curve, or the standard dev"):
        jaxvq.curve_fit(decay, T, y, START, 1 + np.add.outer(T, T))
    for sigma in np.full((12, 12), 0.1), 0.1 + y**2:
        fits = jaxvq.curve_fit(decay, T, y, START, sigma)
        assert_like_scipy((fits.x[5], fits.covariance[5]), decay, T, y[5], START, sigma[5])


@pytest.mark.parametrize("unit", ["datetime64[s]", "timedelta64[ms]"])
def test_dates_are_refused_with_the_cure(unit):
    pandas, t = pytest.importorskip("pandas"), np.arange(12).astype(unit)
    for x in t, pandas.Series(t), pandas.Index(t), t.tolist():
        with pytest.raises(TypeError, match=r"\(t - t\[0\]\) / np.timedelta64"):
            jaxvq.curve_fit(decay, x, curves(), START)


def test_a_shared_parameter_is_told_its_option():
    start = {"heights": np.ones(5), "rate": 1}
    with pytest.raises(ValueError, match="`batch_axes=0`"):
        jaxvq.curve_fit(
            lambda t, heights, rate: decay(t, heights[:, None], rate), T, curves(5), start
        )


def test_scipys_call():
    y = curves()
    *pair, info, message, code = jaxvq.curve_fit(f=decay, xdata=T, ydata=y, p0=START, full_output=1)
    assert_like_scipy(pair, decay, T, y, START)
    assert code == 1 and "negligible" in message and info["nfev"] < 10
    assert_close(info["fvec"], decay(T, *np.asarray(pair[0])) - y, 1e-12)
    root = np.triu(info["fjac"].T[:2])[:, np.argsort(info["ipvt"])]
    assert_close(np.linalg.inv(root.T @ root) * np.sum(info["fvec"] ** 2) / 10, pair[1], 1e-9)
    y[3] = np.nan
    for options in dict(nan_policy="raise"), dict(check_finite=True):
        with pytest.raises(ValueError, match="contains nan"):
            jaxvq.curve_fit(decay, T, y, START, **options)
    assert jaxvq.curve_fit(decay, T, y, START, nan_policy="omit").dof == 9


def test_a_failure_warns_whoever_unpacks_it():
    fit = jaxvq.curve_fit(decay, T, curves(), maxfev=3)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="failed. maxiter or maxfev") as caught:
        popt, _ = fit
    assert caught[0].filename == __file__ and popt is fit.x


def test_least_squares_has_scipys_fields():
    def residuals(p):
        return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0], p[1]])

    options = dict(bounds=([0, 0.5], 9), loss="soft_l1")
    fit = jaxvq.least_squares(residuals, [1, 1], **options)
    expected = scipy.optimize.least_squares(residuals, [1, 1], gtol=1e-14, ftol=1e-15, **options)
    for name in "fun", "jac", "grad", "optimality":
        assert_close(getattr(fit, name), expected[name], 1e-6)
    assert_close(pickle.loads(pickle.dumps(fit)).jac, fit.jac, 0)


def test_errors_are_propagated():
    y = curves(2, 3)
    y[0, 0] = np.nan
    fits = jaxvq.curve_fit(decay, T, y, {"rate": 1, "height": 2})
    (life, band), (error, widths) = fits.propagate(
        lambda height, rate: (np.log(2) / rate, decay(T, height, rate))
    )
    height, rate = (float(fits.x[name][1, 2]) for name in ("height", "rate"))
    assert_close(life[1, 2], np.log(2) / rate, 1e-12)
    assert_close(error[1, 2], np.log(2) / rate**2 * fits.stderr["rate"][1, 2], 1e-12)
    slopes = np.stack([decay(T, 1, rate), -T * decay(T, height, rate)], axis=1)
    expected = np.sqrt(np.diagonal(slopes @ np.asarray(fits.covariance[1, 2]) @ slopes.T))
    assert_close((band[1, 2], widths[1, 2]), (decay(T, height, rate), expected), 1e-12)
    assert np.isinf(widths[0, 0]).all() and np.isfinite(widths[1]).all()


@pytest.mark.slow
def test_a_parameter_that_is_not_determined_spoils_only_what_uses_it():
    fit = jaxvq.curve_fit(lambda t, a, b, c: a * t + b + c * 0 * t, T, curves(), [1, 1, 1])
    _, errors = jax.jit(lambda fit: fit.propagate(lambda a, b, c: [2 * a, b + c]))(fit)
    assert fit.success and errors[1] == np.inf and abs(errors[0] - 2 * fit.stderr[0]) < 1e-12
