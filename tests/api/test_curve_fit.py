"""`curve_fit` against SciPy's, and on data as people have them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from tests.support import Compilations, assert_close, slow

T = np.linspace(0, 4, 40)
TRUTH = np.array([3.0, 1.3, 0.5])
TIGHT = dict(xtol=1e-14, ftol=1e-14, gtol=1e-14)


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def curves(*batch, noise=0.05):
    return numpy_decay(T, *TRUTH) + noise * np.random.default_rng(0).normal(size=(*batch, T.size))


def assert_like_scipy(x, covariance, expected, tolerance=1e-5):
    popt, pcov = expected
    stderr = np.sqrt(np.diagonal(pcov))
    np.testing.assert_allclose((x - popt) / stderr, 0, atol=tolerance)
    np.testing.assert_allclose((covariance - pcov) / np.outer(stderr, stderr), 0, atol=tolerance)


def test_one_curve_unpacks_and_prints():
    y = curves()
    fit = jaxvq.curve_fit(decay, T.tolist(), list(y), maxfev=10000, method="lm", ftol=1e-8)
    popt, pcov = fit
    assert_like_scipy(popt, pcov, scipy.optimize.curve_fit(numpy_decay, T, y, **TIGHT))
    assert fit[0] is fit.x and fit.success and fit.dof == 37 and fit.nfev <= 10
    np.testing.assert_allclose(fit.cost, np.sum((numpy_decay(T, *popt) - y) ** 2) / 2)
    np.testing.assert_allclose(fit.stderr**2, np.diagonal(pcov))
    assert f"rate   = {popt[1]:.3f} ± {fit.stderr[1]:.3f}" in str(fit)
    assert f"reduced χ² = {2 * fit.cost / 37:.5g}" in str(fit)
    with Compilations() as compiled:
        short = jaxvq.curve_fit(lambda t, *p: decay(t, *p), 2 * T, y + 1, [1, 2, 3], maxfev=2)
    assert compiled.count == 0
    assert short.status == jaxvq.Status.MAX_STEPS and short.nfev == 2
    assert np.isinf(short.stderr).all()


def test_a_cube_with_gaps_of_every_kind():
    y, x = np.ma.masked_array(curves(2, 3)), np.tile(T, (2, 3, 1)) * np.array([1, 2, 3])[:, None]
    sigma = np.random.default_rng(1).uniform(0.03, 0.1, y.shape)
    y[0, 0, 30:], sigma[0, 0, 30:] = np.nan, 0
    y[0, 1, ::3] = np.ma.masked
    x[0, 2, :4] = sigma[1, 0, 7] = y[1, 1, 2:] = np.nan
    fit = jaxvq.curve_fit(decay, x, y, np.ones((2, 3, 3)), sigma, True, batch_axes=2)
    assert fit.x.shape == fit.stderr.shape == (2, 3, 3) and fit.covariance.shape == (2, 3, 3, 3)
    for index in np.ndindex(2, 3):
        used = np.isfinite(x + y.filled(np.nan) + sigma)[index]
        assert fit.success[index] == (used.sum() >= 3)
        if used.sum() >= 3:
            data = x[index][used], y.data[index][used], None, sigma[index][used], True
            expected = scipy.optimize.curve_fit(numpy_decay, *data, **TIGHT)
            assert_like_scipy(fit.x[index], fit.covariance[index], expected)
            assert int(fit.dof[index]) == used.sum() - 3
    assert "1 NOT_FINITE: Without the gaps, there are fewer points" in fit.message
    assert str(fit).startswith("6 fits in the shape (2, 3)")


@pytest.mark.parametrize("engine", ["auto", slow("xla")])
def test_named_parameters_that_are_fixed_or_on_a_bound(engine):
    y = np.stack([curves()] * 3)
    lower = {"floor": np.array([-np.inf, 0.7, 0.4]), "rate": 0}
    upper = {"floor": np.array([np.inf, np.inf, 0.4])}
    start = dict(height=1, rate=1, floor=0)
    fit = jaxvq.curve_fit(decay, T, y, start, bounds=(lower, upper), engine=engine)
    assert fit.success.all() and fit.dof.tolist() == [37, 37, 38]
    assert fit.active_mask["floor"].tolist() == [0, -1, -1]
    assert "Bounds hold floor in 2 fits" in fit.message
    for k, floor in (1, 0.7), (2, 0.4):
        assert fit.x["floor"][k] == floor
        expected = scipy.optimize.curve_fit(
            lambda t, *p, floor=floor: numpy_decay(t, *p, floor), T, y[k], [1, 1], **TIGHT
        )
        x = np.array([fit.x["height"][k], fit.x["rate"][k]])
        assert_close(x, expected[0], 1e-6)
    assert fit.stderr["floor"][2] == 0
    assert_like_scipy(x, fit.covariance[2, 1:, 1:], expected)
    bounds = [-np.inf, 0, 0.7], np.inf
    on_it = scipy.optimize.curve_fit(numpy_decay, T, y[1], [1, 1, 1], bounds=bounds, **TIGHT)[1]
    found = [fit.stderr[name][1] for name in ("height", "rate", "floor")]
    np.testing.assert_allclose(found, np.sqrt(np.diagonal(on_it)), rtol=1e-4)


@pytest.mark.slow
def test_what_the_data_do_not_determine_has_an_infinite_error(x64_off):
    def model(t, a, b, rate, unused, floor):
        return decay(t, a * b, rate, floor)

    y = curves(50).astype(np.float32)
    fit = jaxvq.curve_fit(model, T, y)
    assert fit.success.all() and (fit.dof == 37).all()
    assert np.isinf(fit.stderr[:, [0, 1, 3]]).all()
    assert "do not determine a, b, unused in 50 fits" in fit.message
    expected = [np.diagonal(scipy.optimize.curve_fit(numpy_decay, T, row)[1])[1:] for row in y]
    np.testing.assert_allclose(fit.stderr[:, [2, 4]], np.sqrt(expected), rtol=2e-3)


@pytest.mark.parametrize(
    "loss",
    ["huber", *(slow(a) for a in ("soft_l1", "cauchy", "arctan"))],
)
def test_a_robust_loss_in_float32(loss, x64_off):
    y = curves(12).astype(np.float32)
    y[:, 5::9] += 1.5
    options = dict(p0=[2.5, 1, 0.4], loss=loss, f_scale=0.1)
    fit = jaxvq.curve_fit(decay, T, y, **options)
    assert fit.success.all()
    for k, row in enumerate(y):
        expected = scipy.optimize.curve_fit(numpy_decay, T, row, method="trf", **options, **TIGHT)
        np.testing.assert_allclose((fit.x[k] - expected[0]) / fit.stderr[k], 0, atol=1e-2)


def test_poisson_errors_are_the_fisher_information_and_cover_the_truth(x64_off):
    truth = np.array([60, 1.3, 2.0])
    counts = np.random.default_rng(0).poisson(numpy_decay(T, *truth), (10000, T.size))
    counts = counts.astype(np.float32)
    start, upper = [counts[:, 0], 1, 1], [np.inf, None, counts[:, 0]]
    fit = jaxvq.curve_fit(decay, T, counts, start, bounds=(0, upper), loss="poisson")
    assert fit.success.all() and np.median(fit.nfev) <= 7
    covered = np.mean(np.abs(np.asarray(fit.x) - truth) < fit.stderr, axis=0)
    np.testing.assert_allclose(covered, 0.6827, atol=0.02)

    height, rate, floor = np.asarray(fit.x[0], float)
    mean, shape = numpy_decay(T, height, rate, floor), np.exp(-rate * T)
    jacobian = np.stack([shape, -height * T * shape, np.ones_like(T)])
    covariance = np.linalg.inv(jacobian / mean @ jacobian.T)
    best = fit.x[0] + covariance @ jacobian @ (counts[0] / mean - 1)
    assert_like_scipy(fit.x[0], fit.covariance[0], (best, covariance), 3e-3)
    np.testing.assert_allclose(fit.cost[0], scipy.special.kl_div(counts[0], mean).sum(), rtol=1e-5)


@pytest.mark.slow
def test_data_that_are_met_exactly(x64_off):
    """An image whose grid is a tuple of integers. Some residuals vanish to the last bit."""
    grid = tuple(np.indices((5, 6)))
    truth = np.random.default_rng(0).integers(-3, 4, (300, 3)) / 2
    truth[0] = 0

    def plane(grid, a, b, c):
        return a * grid[0] + b * grid[1] + c

    fit = jaxvq.curve_fit(plane, grid, np.float32(plane(grid, *truth.T[..., None, None])))
    assert fit.success.all() and np.median(fit.nfev) <= 8 and (fit.cost == 0).any()
    np.testing.assert_allclose(fit.x, truth, atol=1e-5)


@pytest.mark.slow
def test_any_units_in_float32(x64_off):
    rng = np.random.default_rng(0)
    size, span = 10 ** rng.uniform(-15, 15, (2, 1000, 1))
    units = np.hstack([size, 1 / span, size])
    start = TRUTH * units * np.exp(rng.uniform(-1.5, 1.5, units.shape))
    y = curves(1000)
    y[::2] = numpy_decay(T, *TRUTH)
    fit = jaxvq.curve_fit(decay, T * span, y * size, np.float32(start), batch_axes=1)
    assert fit.success.all() and np.median(fit.nfev) <= 9
    np.testing.assert_allclose((fit.x / (TRUTH * units))[::2], 1, rtol=1e-5)
    covered = np.mean((np.abs(fit.x - TRUTH * units) < fit.stderr)[1::2], axis=0)
    np.testing.assert_allclose(covered, 0.68, atol=0.06)


@pytest.mark.slow
def test_a_slide_into_a_degenerate_valley_is_no_success(x64_off):
    """From ones, some of these cross to a negative rate, and approach a straight line."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 30000)
    truth = rng.uniform([1, 0.3, 10], [3, 1, 20], (16, 3))
    y = numpy_decay(t, *truth.T[..., None]) + 0.05 * rng.normal(size=(16, t.size))
    fit = jaxvq.curve_fit(decay, t, y, np.ones(3, np.float32))
    np.testing.assert_array_equal(fit.success, np.abs(fit.x / truth - 1).max(axis=1) < 0.05)
    assert fit.success.sum() >= 10


@pytest.mark.slow
def test_complex_data(standard_promotion):
    w = 2 * np.pi * np.logspace(1, 6, 60)
    noise = np.random.default_rng(0).normal(size=(60, 2)) @ [1, 1j]

    def impedance(w, r, c):
        return 1 / (1 / r + 1j * w * c)

    z = impedance(w, 2.2e6, 4.7e-11) * (1 + 0.01 * noise)
    fit = jaxvq.curve_fit(impedance, w, z, [1e6, 1e-10], sigma=abs(z))
    assert fit.success and fit.dof == 118

    def split(w, r, c):
        return impedance(w, r * 1e6, c * 1e-11).view(float)

    expected = scipy.optimize.curve_fit(split, w, z.view(float), [2, 5], abs(z).repeat(2), **TIGHT)
    units = np.array([1e6, 1e-11])
    assert_like_scipy(fit.x / units, fit.covariance / np.outer(units, units), expected)


@pytest.mark.slow
def test_several_variables_as_a_tuple_rows_or_a_table():
    pandas = pytest.importorskip("pandas")
    u, v, noise = np.random.default_rng(0).normal(size=(3, 30))
    y = 2 * u - np.sin(v) + 0.1 * noise

    def plane(x, a, b):
        return a * x[0] + b * np.sin(x[1])

    expected = scipy.optimize.curve_fit(plane, (u[1:], v[1:]), y[1:], **TIGHT)
    v[0] = np.nan
    table = pandas.DataFrame({"u": u, "v": v, "y": y})
    for model, x in [
        (plane, (u, v)),
        (plane, np.stack([u, v])),
        (plane, [table.u, table.v]),
        (lambda x, a, b: plane((x["u"], x.v), a, b), table),
        (lambda x, a, b: plane(np.asarray(x).T, a, b), table[["u", "v"]]),
    ]:
        assert_like_scipy(*jaxvq.curve_fit(model, x, table.y), expected)


@pytest.mark.slow
def test_correlated_noise_with_a_gap():
    sigma, y = 0.01 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2)), curves(2)
    y[1, 3] = np.nan
    fit = jaxvq.curve_fit(decay, T, y, sigma=sigma)
    for k, used in enumerate(np.isfinite(y)):
        data = T[used], y[k, used], None, sigma[np.ix_(used, used)]
        expected = scipy.optimize.curve_fit(numpy_decay, *data, **TIGHT)
        assert_like_scipy(fit.x[k], fit.covariance[k], expected)


@pytest.mark.slow
def test_under_jit_vmap_and_grad_with_a_gap():
    y = curves(3)
    y[0, 4] = np.nan

    def rates(x, y):
        return jax.vmap(lambda y: jaxvq.curve_fit(decay, x, y).x[1])(y).sum()

    by_x, by_y = jax.jit(jax.grad(rates, (0, 1)))(T, y)
    assert by_y[0, 4] == 0
    dx, dy = 1e-4 * np.cos(T), 1e-4 * curves(3, noise=1)

    def total(sign):
        return jaxvq.curve_fit(decay, T + sign * dx, y + sign * dy).x[:, 1].sum()

    change = np.sum(by_x * dx) + np.sum(by_y * dy)
    np.testing.assert_allclose(change, (total(1) - total(-1)) / 2, rtol=1e-4)


@pytest.mark.slow
def test_on_a_mesh():
    mesh, rows = jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows")
    y = jax.device_put(curves(8), jax.NamedSharding(mesh, rows))

    def fit(y):
        return jaxvq.curve_fit(decay, T, y)

    mapped = jax.shard_map(fit, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    for found in fit(y), jax.jit(mapped)(y):
        assert len(found.x.sharding.device_set) == 4
        expected = scipy.optimize.curve_fit(numpy_decay, T, curves(8)[5], **TIGHT)
        assert_like_scipy(np.asarray(found.x)[5], np.asarray(found.covariance)[5], expected)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (dict(sigma=np.zeros(40)), ValueError, "`sigma` must be positive"),
        (dict(sigma=np.ones(39)), ValueError, r"`sigma` has shape \(39,\)"),
        (dict(sigma=-np.eye(40)), ValueError, "`sigma` must be positive definite"),
        (dict(ydata=np.ones((40, 3))), ValueError, "does not match the last axes"),
        (dict(ydata=[[1.0], [1.0, 2.0]]), ValueError, "unequal length"),
        (dict(p0=np.ones((5, 3))), ValueError, "`p0` must be shared"),
        (dict(bounds=([0, 0], 9)), ValueError, "3 parameters"),
        (dict(bounds=[(0, 1)] * 3), TypeError, r"\(lower, upper\)"),
        (dict(bounds=(2, 1)), ValueError, "lower <= upper"),
        (dict(p0=dict(height=1, rate=1, floor=1), bounds=({"x": 0}, None)), ValueError, "names"),
        (dict(loss="l1"), ValueError, "`loss` must be one of"),
        (dict(loss="poisson", ydata=-T), ValueError, "needs counts"),
        (dict(loss="poisson", sigma=1.0), ValueError, "takes no `sigma`"),
        (dict(f_scale=0), ValueError, "`f_scale`"),
        (dict(method="dfp"), ValueError, "BFGS form"),
        (dict(batch_axes=3), ValueError, "`batch_axes`"),
        (dict(tolerance=1), TypeError, "Unknown options"),
        (dict(model=lambda t, *p: t), ValueError, "Pass `p0`"),
    ],
)
def test_a_wrong_argument_is_named(change, error, words):
    with pytest.raises(error, match=words):
        jaxvq.curve_fit(**{"model": decay, "xdata": T, "ydata": curves(2), **change})
