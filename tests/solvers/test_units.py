"""Default options give the same answers in any units, and no success where there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.datasets

import jaxvq
from tests.support import rosenbrock, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

T = np.linspace(0, 4, 40, dtype=np.float32)
MIXING = np.random.default_rng(1).normal(size=(12, 6)).astype(np.float32)


def misfit(model, truth):
    return lambda p: jnp.sum((model(p) - model(jnp.asarray(truth, p.dtype))) ** 2)


def softly_convex(x):
    return jnp.sum(jnp.logaddexp(MIXING @ (x - 1), -MIXING @ (x - 1)))


# The objective, its one minimum, and the interval of the starts as multiples of that.
FAMILIES = {
    "valley": (rosenbrock, [1, 1], (-2, 2)),
    "decay": (
        misfit(lambda p: p[0] * jnp.exp(-p[1] * T) + p[2], [3, 1.3, 0.5]),
        [3, 1.3, 0.5],
        (0.4, 2.5),
    ),
    "peak": (
        misfit(lambda p: p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3], [2, 2, 0.8, 0.3]),
        [2, 2, 0.8, 0.3],
        (0.75, 1.3),
    ),
    "convex, from around zero": (softly_convex, [1] * 6, (-1, 1)),
    "chain": (lambda x: jnp.sum(jnp.diff(x) ** 2 + jnp.cosh(x[1:] - 2)), [2] * 30, (0.2, 2)),
}
POWERS, TOLERANCE = {"float64": (15, 30), "float32": (9, 12)}, {"float64": 1e-5, "float32": 3e-3}

# The aim is 1.3 times the evaluations in the family's own units. These miss it: their own units
# are alike, which the solver uses, and which random units take away, at the cost of a survey.
KNOWN_COSTS = {"decay": 1.4, "peak": 1.4, "convex, from around zero": 1.5, "chain": 2.2}

# With a bound that holds, these miss even that, as the solves in their own units are so short.
DEAR_WITH_BOUNDS = {
    ("chain", "float32"): 2.4,
    ("decay", "float64"): 1.5,
    ("decay", "float32"): 1.5,
    ("convex, from around zero", "float32"): 1.65,
}


def in_random_units(name, dtype, bounded):
    """Solves in the family's own units and in random ones, with x brought back to the first."""
    fun, best, spread = FAMILIES[name]
    rng, shape = np.random.default_rng(0), (200, len(best))
    x0 = np.tile(best * rng.uniform(*spread, shape), (2, 1))
    unit = np.vstack([np.ones(shape), 10 ** (POWERS[dtype][0] * rng.uniform(-1, 1, shape))])
    worth = np.append(np.ones(200), 10 ** (POWERS[dtype][1] * rng.uniform(-1, 1, 200)))
    lower, upper = -3 * np.array(best, float), 3 * np.array(best, float)
    upper[0] = 0.9 * best[0]
    result = jaxvq.minimize_batch(
        lambda x, per_unit, worth: worth * fun(x * per_unit),
        (x0 * unit).astype(dtype),
        ((1 / unit).astype(dtype), worth.astype(dtype)),
        in_axes=0,
        bounds=((lower * unit).astype(dtype), (upper * unit).astype(dtype)) if bounded else None,
    )
    if bounded:
        both, box = jax.jit(jax.value_and_grad(fun)), scipy.optimize.Bounds(lower, upper)
        options = dict(jac=True, bounds=box, options={"ftol": 0, "gtol": 1e-11})
        best = scipy.optimize.minimize(both, np.array(best, float), **options).x
    right = np.all(np.abs(result.x / unit / np.array(best) - 1) <= TOLERANCE[dtype], axis=1)
    # Elsewhere the default also drives the gradient below 1e-5, as far as rounding lets it.
    within_reach = np.all(worth[:, None] / unit <= 1, axis=1)[200:]
    return result, right, within_reach


@pytest.mark.parametrize("dtype, bounded", [("float32", True), ("float64", False)])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_random_units_keep_the_answer_at_a_bounded_cost(name, dtype, bounded):
    result, right, within_reach = in_random_units(name, dtype, bounded)
    assert np.mean(right & result.success) >= 0.99
    assert not np.any(result.success & ~right)
    if within_reach.sum() >= 10:
        own, random = np.reshape(result.nfev, (2, -1))[:, within_reach]
        most = (bounded and DEAR_WITH_BOUNDS.get((name, dtype))) or KNOWN_COSTS.get(name, 1.3)
        assert random.mean() <= most * own.mean()


@pytest.mark.parametrize("dtype", POWERS)
@pytest.mark.slow
def test_tiny_values(dtype):
    w, sizes = np.linspace(1, 2, 100, dtype=dtype), np.array([1e-4, 1e-9, 1e-15], dtype)
    line = lambda p: p[0] * jnp.exp(-(((w - p[1]) / p[2]) ** 2) / 2)
    starts, truths = (
        np.array([[share * c, *rest] for c in sizes], dtype)
        for share, *rest in [(1, 1.5, 0.2), (1.2, 1.4, 0.11)]
    )
    fun = lambda p, truth: jnp.sum((line(p) - line(truth)) ** 2)
    result = jaxvq.minimize_batch(fun, starts, (truths,), in_axes=0)
    assert result.success.all()
    np.testing.assert_allclose(result.x, truths, rtol=1e-3)


def faint_spectra(fluxes):
    """A noisy black body at each flux, whose best fit is the same for all but for that factor."""
    microns = np.linspace(0.4, 2, 30, dtype=np.float32)
    glow = lambda p: p[0] / microns**5 / jnp.expm1(14388 / (microns * p[1]))
    shape = glow([1.2, 4400]) + np.random.default_rng(0).normal(0, 0.003, 30).astype(np.float32)
    return lambda p, y: jnp.sum((glow(p) - y) ** 2), np.float32(fluxes)[:, None] * shape


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("diff", ["reverse", slow("forward")])
@pytest.mark.slow
def test_values_whose_gradient_would_underflow(diff):
    fluxes = np.array([1, 1e-13, 1e-15, 1e-17, 1e-20, 1e-24, 1e-21])
    fun, spectra = faint_spectra(fluxes)
    units = np.stack([fluxes, np.ones_like(fluxes)], axis=1)
    starts = units * [1, 5000]
    starts[-1, 0] = 0
    options = dict(in_axes=0, diff=diff, keep_hess_inv=True)
    result = jaxvq.minimize_batch(fun, starts, (spectra,), **options)
    assert result.success.all()
    np.testing.assert_allclose(result.x, units * result.x[0], rtol=1e-3)
    np.testing.assert_allclose(result.fun[1], 1e-26 * result.fun[0], rtol=1e-3)
    np.testing.assert_allclose(result.hess_inv[1, 0, 0], result.hess_inv[0, 0, 0], rtol=0.2)
    assert abs(result.jac[1, 0]) < 1e-16


@pytest.mark.usefixtures("x64_off")
def test_a_faint_start_may_lead_to_an_ordinary_value():
    well = lambda x: -1e6 * jnp.exp(-jnp.sum((x - 1) ** 2))
    result = jaxvq.minimize(well, [9.0, 1.0])
    assert result.success and result.fun == pytest.approx(-1e6)


@pytest.mark.usefixtures("x64_off")
class TestInFloat32:
    def test_variables_far_apart(self):
        omega, truth = 2 * np.pi * np.geomspace(10, 1e6, 60), np.array([2.2e6, 4.7e-11])
        impedance = lambda p: 1 / (1 / p[0] + 1j * omega * p[1])
        fun = lambda p: jnp.sum(jnp.abs(impedance(p) / impedance(truth) - 1) ** 2)
        starts = truth * 5 ** np.random.default_rng(0).uniform(-1, 1, (50, 2))
        result = jaxvq.minimize_batch(fun, starts)
        assert result.success.all()
        np.testing.assert_allclose(result.x / truth, 1, rtol=1e-3)

    def test_the_same_with_an_offset(self):
        depth, truth = np.linspace(0, 0.9, 8), np.array([3e-16, 2400, 5000])
        model = lambda p: p[2] + p[1] * jnp.exp(-depth * p[0] / 1.6e-16)
        result = jaxvq.minimize(misfit(model, truth), [4e-16, 1950, 5440])
        assert result.success
        np.testing.assert_allclose(result.x, truth, rtol=1e-3)

    @pytest.mark.parametrize("rate", [slow(1e-4), slow(1e-5), 3e-6])
    def test_differences_of_a_small_variable(self, rate):
        t = np.linspace(0, 3 / rate, 50)
        fun = lambda p: np.mean((np.exp(-p[0] * t) - np.exp(-rate * t)) ** 2)
        result = scipy.optimize.minimize(fun, [2 * rate], method=jaxvq.scipy_method)
        assert result.success and result.x[0] == pytest.approx(rate, rel=1e-5)

    @pytest.mark.parametrize("data", ["Longley", "Unix times", "years"])
    def test_beyond_the_dtype_is_right_or_no_success(self, data):
        rng = np.random.default_rng(0)
        if data == "Longley":
            table = statsmodels.datasets.longley.load_pandas()
            columns, y = table.exog.to_numpy().T, table.endog.to_numpy()
        elif data == "Unix times":
            t = np.linspace(0, 86400, 100)
            columns, y = [1.6e9 + t], 2 + 1e-5 * t + rng.normal(0, 1e-3, 100)
        else:
            t = np.arange(1990.0, 2021)
            columns, y = [t, t**2], 0.02 * (t - 2000) ** 2 + rng.normal(0, 0.1, t.size)
        design = np.column_stack([np.ones_like(y), *columns])
        result = jaxvq.minimize(lambda p: jnp.sum((design @ p - y) ** 2), np.zeros(len(design.T)))
        scaled = design / np.abs(design).max(axis=0)
        least = np.sum((scaled @ np.linalg.lstsq(scaled, y)[0] - y) ** 2)
        if result.success:
            assert np.sum((design @ np.asarray(result.x, float) - y) ** 2) <= 1.01 * least
        else:
            assert "Centre" in result.message and "float64" in result.message

    def test_exponentials_that_the_dtype_cannot_part_are_parted_in_float64(self):
        t, truth = np.linspace(0, 1, 30), np.array([0.2, 1, 1, 3, 1.5, 5])
        model = lambda p: sum(p[k] * jnp.exp(-p[k + 1] * t) for k in (0, 2, 4))
        starts = truth * np.random.default_rng(0).uniform(0.6, 1.5, (100, 6))
        result = jaxvq.minimize_batch(misfit(model, truth), starts)
        assert result.success.all() and np.mean(result.fun < 1e-18) >= 0.95
        # The others are at the local minimum where two of the rates are one.
        rates = np.sort(np.asarray(result.x)[result.fun >= 1e-18, 1::2])
        assert (np.diff(rates).min(axis=1) < 1e-6).all()

    def test_an_easy_fit_is_cheap(self):
        x, truths = np.linspace(0, 100, 300), np.random.default_rng(0).uniform(0.5, 5, (2000, 2))
        fun = lambda p, y: jnp.sum((p[0] * x + p[1] - y) ** 2)
        lines = truths[:, :1] * x + truths[:, 1:]
        result = jaxvq.minimize_batch(fun, [0.1, 0.1], (lines,), in_axes=(None, 0))
        assert result.success.all() and result.nfev.mean() <= 15
        np.testing.assert_allclose(result.x, truths, rtol=2e-3)

    @pytest.mark.parametrize(("kind", "n"), [("logistic", 5), ("Poisson", 10)])
    def test_hess_inv_gives_standard_errors(self, kind, n):
        rng = np.random.default_rng(0)
        features = rng.normal(size=(100, 1000, n))
        linear = np.einsum("kij,kj->ki", features, rng.normal(0, 0.3, (100, n)))
        cumulant = jax.nn.softplus if kind == "logistic" else jnp.exp
        y = rng.logistic(linear) > 0 if kind == "logistic" else rng.poisson(np.exp(linear))
        fun = lambda w, features, y: jnp.sum(cumulant(features @ w) - y * (features @ w))
        data = features, y.astype(float)
        result = jaxvq.minimize_batch(
            fun, np.zeros(n), data, in_axes=(None, 0, 0), keep_hess_inv=True
        )
        exact = np.linalg.inv(jax.jit(jax.vmap(jax.hessian(fun)))(result.x, *data))
        ratios = np.sqrt(np.einsum("kii->ki", result.hess_inv) / np.einsum("kii->ki", exact))
        assert result.success.all()
        assert np.mean(np.all((ratios > 1 / 1.5) & (ratios < 1.5), axis=1)) >= 0.9


@pytest.mark.parametrize("dtype", POWERS)
@pytest.mark.slow
def test_a_valley_that_leads_to_infinity_is_no_success(dtype):
    """From the wrong sign, an exponential and an offset grow without end to imitate a line."""
    starts = np.array([-3, -0.2, 5]) * np.random.default_rng(0).uniform(0.8, 1.2, (40, 3))
    assert not jaxvq.minimize_batch(FAMILIES["decay"][0], starts.astype(dtype)).success.any()


def test_a_plateau_is_no_success():
    result = jaxvq.minimize(lambda x: 1 - jnp.exp(-jnp.sum((x + 100) ** 2)), [30.0, 30.0])
    assert not result.success and "plateau" in result.message


def test_x_scale_gives_a_start_at_zero_its_units():
    scale = np.array([1e-12, 1e9])
    fun = lambda x: rosenbrock(x / scale)
    told, plain = jaxvq.minimize(fun, [0, 0], x_scale=scale), jaxvq.minimize(rosenbrock, [0, 0])
    assert told.success and told.nfev <= 1.5 * plain.nfev
    np.testing.assert_allclose(told.x, scale, rtol=1e-6)


def test_a_number_for_gtol_is_the_gradient_test_alone():
    fun = lambda x: 1e-9 * jnp.sum((x - 1) ** 2)
    assert jaxvq.minimize(fun, [3.0], gtol=1e-5).nit == 0
    np.testing.assert_allclose(jaxvq.minimize(fun, [3.0]).x, 1)
