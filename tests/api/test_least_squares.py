"""`least_squares`, and the method itself: large residuals, valleys, bounds and failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.descent import secant_update
from jaxvq._solvers.least_squares.linearization import WeightedColumns, factored
from jaxvq._solvers.least_squares.triangle import length, triangle
from jaxvq._tracing.calls import Output
from jaxvq._tracing.derivatives import Jacobian, Observed
from tests.support import RULES, random_problem

T = np.arange(1, 21) / 5


@pytest.mark.parametrize("n", [3, 12])
def test_the_triangle_is_that_of_qr_and_skips_a_dependent_column(n):
    columns = np.random.default_rng(n).normal(size=(n + 1, 30))
    expected = np.linalg.qr(columns.T)[1][:n]
    expected *= np.sign(np.diagonal(expected))[:, None]
    factor = jax.jit(lambda columns: triangle(columns, jnp.full(n, 1e-12)))
    np.testing.assert_allclose(factor(columns), expected, atol=1e-13)
    columns[2] = columns[0] - columns[1]
    rows = np.asarray(factor(columns))[:, :n]
    assert not rows[2].any()
    np.testing.assert_allclose(rows.T @ rows, columns[:n] @ columns[:n].T, atol=1e-12)


def test_the_cheaper_factoring_is_taken_only_where_it_agrees():
    rng = np.random.default_rng(0)
    entries = rng.normal(size=(300, 5, 30)) + 10 ** rng.uniform(-1, 4, (300, 1, 1))
    entries = (entries * 10 ** rng.uniform(-25, 25, (300, 5, 1))).astype(np.float32)
    entries[:200] /= np.abs(entries[:200]).max(axis=2, keepdims=True)
    x = np.zeros(4, np.float32)
    box = Box(np.float32([-1, 0, 0, -1]), np.float32([1, 0, 1, 1]))

    def both(entries):
        columns = WeightedColumns(entries, x, length(entries[4]), box)
        return [factored(columns, 2.0**-23, can_branch) for can_branch in (True, False)]

    cheap, careful = jax.jit(jax.vmap(both))(entries)
    assert 20 < np.any(cheap.factor != careful.factor, axis=(1, 2)).sum() < 200
    np.testing.assert_allclose(cheap.scale, careful.scale, rtol=1e-5)
    np.testing.assert_allclose(cheap.factor, careful.factor, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(cheap.offset, careful.offset, rtol=1e-3)
    np.testing.assert_array_equal(cheap.held, careful.held)


def test_the_secant_update_is_the_rule():
    B, s, y = random_problem(0, 4)
    factor = jax.jit(secant_update)(RULES["vbfgs"], np.linalg.cholesky(B).T, s, y)
    np.testing.assert_allclose(factor.T @ factor, RULES["vbfgs"].update_hessian(B, s, y))


def test_large_residuals_converge_fast():
    """Brown and Dennis's function, on which Levenberg–Marquardt takes hundreds of steps."""

    def residuals(x):
        return (x[0] + T * x[1] - np.exp(T)) ** 2 + (x[2] + x[3] * np.sin(T) - np.cos(T)) ** 2

    starts = np.array([25, 5, -5, -1]) * np.random.default_rng(0).uniform(0.5, 2, (30, 4))
    fit = jaxvq.least_squares(residuals, starts, in_axes=(0,))
    assert fit.success.all() and np.median(fit.nfev) < 70
    np.testing.assert_allclose(2 * fit.cost, 85822.2016263563, rtol=1e-11)


def test_boxes_against_bounded_linear_least_squares():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 9, 4)) + 5 * rng.normal(size=(200, 9, 1))
    b, lower = rng.normal(size=(200, 9)), rng.uniform(-0.5, 0.2, (200, 4))
    upper = lower + rng.uniform(0.01, 1, lower.shape)
    fit = jaxvq.least_squares(
        lambda x, A, b: A @ x - b, np.zeros(4), (A, b), in_axes=(None, 0, 0), bounds=(lower, upper)
    )
    assert fit.success.all() and np.median(fit.nfev) <= 6
    for k in range(200):
        expected = scipy.optimize.lsq_linear(A[k], b[k], (lower[k], upper[k]), "bvls")
        np.testing.assert_allclose(fit.x[k], expected.x, atol=1e-6)
        np.testing.assert_array_equal(fit.active_mask[k], expected.active_mask)


@pytest.mark.slow
def test_a_failure_names_its_cause(x64_off):
    cases = {
        "negligible": lambda x: x - jnp.array([1.0, 2.0]),
        "plateau": lambda x: jnp.exp(-((x - 500) ** 2)) - jnp.array([1.0, 2.0]),
        "The start": lambda x: jnp.log(-x) * jnp.ones(2),
        "The Jacobian": lambda x: jnp.sqrt(x - 3) + jnp.ones(2),
        "a residual there": lambda x: 2e37 * x * jnp.ones(2),
        "kink": lambda x: jnp.abs(x - 1.1) + jnp.array([1.0, 2.0]),
        "NaN region": lambda x: jnp.where(x > 2.1, x, jnp.nan) * jnp.ones(2),
    }

    def residuals(x, case):
        return jnp.stack([each(x) for each in cases.values()])[case]

    fit = jaxvq.least_squares(residuals, np.float32(3), (np.arange(len(cases)),), in_axes=(None, 0))
    assert fit.success.tolist() == [True] + [False] * 6 and fit.nfev.max() < 200
    for k, words in enumerate(cases):
        assert words in jax.tree.map(lambda a, k=k: np.asarray(a)[k], fit).message


@pytest.mark.filterwarnings("ignore:The fit ran in float64")
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_rounding_that_the_residuals_hide(dtype, x64_off):
    slopes = np.random.default_rng(0).uniform(-0.1, 0.1, 200)
    fit = jaxvq.least_squares(
        lambda x, y: jnp.exp(7 + x * T) - y,
        dtype(0),
        (np.exp(7 + 1e-3 * slopes[:, None] * T),),
        in_axes=(None, 0),
    )
    assert fit.success.all()
    np.testing.assert_allclose(fit.x, 1e-3 * slopes, atol=2e-7)


@pytest.mark.slow
def test_the_condition_number_is_not_squared(x64_off):
    """A parabola in raw years. The normal equations have no digit left in float32."""
    years = np.arange(1950.0, 2021)
    y = 1e-3 * (years - 1980) ** 2 + np.random.default_rng(0).normal(0, 0.05, years.size)
    fit = jaxvq.least_squares(
        lambda c: c[0] * years**2 + c[1] * years + c[2] - y, np.zeros(3, np.float32)
    )
    expected, covariance = np.polyfit(years, y, 2, cov=True)
    assert fit.success
    np.testing.assert_allclose((fit.x - expected) / fit.stderr, 0, atol=0.05)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diagonal(covariance)), rtol=1e-2)


@pytest.mark.slow
def test_a_minimum_at_which_the_jacobian_is_singular():
    """Jennrich and Sampson's function."""
    t = np.arange(1.0, 11)
    starts = np.random.default_rng(0).uniform(0.1, 0.6, (30, 2))
    fit = jaxvq.least_squares(
        lambda x: jnp.exp(t * x[0]) + jnp.exp(t * x[1]) - 2 - 2 * t, starts, in_axes=(0,)
    )
    assert fit.success.all() and (fit.stderr > 1e3).all()
    np.testing.assert_allclose(fit.x, 0.2578252, rtol=1e-6)


@pytest.mark.slow
def test_many_parameters_in_a_pytree_with_a_custom_vjp():
    @jax.custom_vjp
    def double(x):
        return 2 * x

    double.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))
    A = np.random.default_rng(0).normal(size=(40, 15))

    def residuals(p, *, b):
        return {"fit": A @ double(p["w"]) + p["c"] - b, "prior": p["c"]}

    b = np.arange(40.0)
    fit = jaxvq.least_squares(residuals, {"w": np.ones(15), "c": 0}, kwargs={"b": b}, max_nfev=50)
    design = np.block([[np.ones((40, 1)), 2 * A], [1, np.zeros(15)]])
    expected, squares, *_ = np.linalg.lstsq(design, np.append(b, 0))
    np.testing.assert_allclose(np.append(fit.x["c"], fit.x["w"]), expected, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(design.T @ design) * squares / 25)
    assert "w[14] = " in str(fit)


@pytest.mark.slow
def test_gtol_and_x_scale():
    def valley(x):
        return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])

    fit = jaxvq.least_squares(valley, [-1.2, 1], gtol=1e-3, x_scale=[1, 2])
    gradient = jax.grad(lambda x: jnp.sum(valley(x) ** 2) / 2)(fit.x)
    assert "gtol" in fit.message and 1e-12 < np.abs(gradient).max() <= 1e-3


def test_each_scalar_parameter_has_its_own_derivative():
    layout = Layout.of({"a": np.ones(()), "b": np.ones(())})

    def function(x):
        p = layout.unflatten(x)
        return [Output(p["a"] * jnp.exp(-p["b"] * T))]

    _, blocks = Jacobian(False, False)(function, "forward", jnp.array([2.0, 0.5]), Observed())
    np.testing.assert_allclose(blocks, [[np.exp(-T / 2)], [-2 * T * np.exp(-T / 2)]])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_a_network_with_more_weights_than_points_learns_the_curve_between_them(engine):
    def network(weights, t):
        slopes, shifts, heights = weights
        return jnp.tanh(t[:, None] * slopes[None, :] + shifts[None, :]) @ heights

    t, between = np.linspace(-1, 1, 40), np.linspace(-0.9, 0.9, 101)
    start = np.random.default_rng(0).normal(size=(3, 32)) * [[3], [1], [0.1]]
    fit = jaxvq.least_squares(
        lambda weights: network(weights, t) - np.sin(6 * t), start, maxfev=50, engine=engine
    )
    np.testing.assert_allclose(network(fit.x, between), np.sin(6 * between), atol=1e-3)
    assert np.all(fit.x != start)
