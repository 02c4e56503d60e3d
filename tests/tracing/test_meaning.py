"""A function means what it means in Python, to all the digits of its data."""

import gc
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
import xarray as xr
from scipy import integrate, interpolate, stats

import jaxvq
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("x64_off", "standard_promotion")

T = np.linspace(0, 4, 30)
RNG = np.random.default_rng(0)
NOISE, SAMPLE = RNG.normal(0, 0.01, 30), RNG.normal(5, 0.3, 200)
DECAY = 3 * np.exp(-0.7 * T) + NOISE
ORDER = RNG.permutation(30)
GRID = xr.DataArray(RNG.normal(size=(4, 4)), dims=("a", "b"))
RETURNS = pd.DataFrame(RNG.normal(0.05, [0.1, 0.2, 0.3], (12, 3)))


def solved(call, *args, **options):
    """The result, and the warnings that the function is on the host."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*args, **options)
    return found, [str(each.message) for each in caught if "on the host" in str(each.message)]


def scipys(fun, x0):
    options = {"xatol": 1e-10, "fatol": 1e-14, "maxfev": 9999, "maxiter": 9999}
    with np.errstate(all="ignore"):
        return so.minimize(fun, x0, method="Nelder-Mead", options=options).x


def gained_tail(t, a, b, gain):
    y = a * t + b
    tail = y[15:]
    tail *= gain
    return y


def trimmed(p):
    squares = (p[0] * np.exp(-p[1] * T) - DECAY - (T[9] == T)) ** 2
    squares.sort()
    return squares[:25].sum()


def halved_parts(p):
    parts = [p[0] * T, p[1] * T**2]
    for part in parts:
        part *= 0.5
    return ((sum(parts) - DECAY) ** 2).sum()


def real_part(p):
    z = 1j * p[1] * T
    z.real = p[0]
    return np.sum(np.abs(z - 2 - 3j * T) ** 2)


def through(view):
    def fun(p):
        table = np.outer(p, [1.0, 2.0])
        view(table)[0] *= 3
        return np.sum((table - 1) ** 2)

    return fun


def guarded(p):
    try:
        prior = np.log(p[0]) ** 2
    except Exception:
        prior = 0
    return prior + (p[0] - 3) ** 2 + (p[1] - 1) ** 2


def pieces(p):
    y = np.piecewise(T, [T > 2], [lambda s: p[0] * (s - s[0]), lambda s: p[1] + 0 * s])
    return np.sum((y - np.maximum(1.3 * (T - 2), 0)) ** 2)


def of_a_triangle(function):
    return lambda p: np.sum((function(np.array([[2, 0], [p[0], 2 + p[1] ** 2]])) - 1.4) ** 2)


def integrated(p):
    y = integrate.odeint(lambda y, _: -p[1] * y, [p[0]], T, rtol=1e-11, atol=1e-11)[:, 0]
    return np.sum((y - DECAY) ** 2)


SPLINE = interpolate.CubicSpline(T, np.exp(-T))

OBJECTIVES = {
    "tail": (lambda p: ((gained_tail(T, *p) - gained_tail(T, 2, 1, 1.5)) ** 2).sum(), [1, 1, 1]),
    "sort": (trimmed, [2.5, 0.6]),
    "list of parts": (halved_parts, [1, 1]),
    "real part": (real_part, [1, 1]),
    "ravel": (through(np.ravel), [1, 1]),
    "split": (through(lambda a: np.split(a, 2)), [1, 1]),
    "transpose": (through(lambda a: a.transpose()), [1, 1]),
    "series": (lambda p: ((p[0] * pd.Series(T) - pd.Series(2 * T).iloc[ORDER]) ** 2).sum(), [1]),
    "data arrays": (lambda p: ((p[0] * GRID - 2 * GRID.T) ** 2).sum(), [1]),
    "table": (lambda w: (RETURNS * w).var().sum() - (RETURNS * w).mean().sum(), [1, 1, 1]),
    "guard": (guarded, [1, 1]),
    "piecewise": (pieces, [1, 1]),
    "eigvalsh": (of_a_triangle(np.linalg.eigvalsh), [1, 1]),
    "cholesky": (of_a_triangle(np.linalg.cholesky), [1, 1]),
    "norm": (lambda p: -np.sum(stats.norm.logpdf(SAMPLE, *p)), [1, 1]),
    "t": (lambda p: -np.sum(stats.t.logpdf(SAMPLE, 5, *p)), [1, 1]),
    "if": (lambda p: (p[0] - 2) ** 2 if p[0] > 0 else 4 - 4 * p[0], [-1]),
    "math": (lambda p: math.exp(p[0]) - 2 * p[0] + math.cosh(p[1] - 1), [0, 5]),
    "odeint": (integrated, [1, 1]),
    "quad": (lambda p: (integrate.quad(lambda s: math.exp(-p[0] * s), 0, 1)[0] - 0.5) ** 2, [1]),
    "spline": (lambda p: np.sum((p[0] * SPLINE(p[1] * T) - DECAY) ** 2), [1, 1]),
    "cumulative": (
        lambda p: np.sum((integrate.cumulative_trapezoid(p[0] * T, T) - T[1:] ** 2) ** 2),
        [1],
    ),
    "genextreme": (lambda p: -np.sum(stats.genextreme.logpdf(SAMPLE, *p)), [0.1, 5, 0.5]),
}
IN_THE_KERNEL = {"tail", "sort", "eigvalsh", "cholesky", "norm", "t"}
QUICK = {"tail", "series", "guard", "norm", "math", "eigvalsh"}


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in OBJECTIVES])
def test_it_has_scipys_answer(name):
    fun, x0 = OBJECTIVES[name]
    result, warned = solved(jaxvq.minimize, fun, x0)
    assert result.success and len(warned) <= (name not in IN_THE_KERNEL)
    assert isinstance(result.x, np.ndarray) and result.x.dtype == np.float64
    assert_close(float(fun(result.x)), result.fun, 1e-10)
    assert_close(result.x, scipys(fun, x0), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_in_float32_it_may_fail_but_is_never_wrong(name):
    fun, x0 = OBJECTIVES[name]
    result, _ = solved(jaxvq.minimize, fun, np.float32(x0))
    assert result.x.dtype == np.float32 and (result.success or name not in QUICK)
    if result.success:
        assert_close(result.x, scipys(fun, x0), 2e-3)


def test_the_warning_has_the_line_the_cost_and_the_cure():
    _, (warning,) = solved(jaxvq.minimize, *OBJECTIVES["math"])
    assert all(words in warning for words in ("math.exp(p[0])", "as slow as SciPy", "`np.exp` for"))
    with pytest.raises(ValueError, match="`np.exp` for"):
        jaxvq.minimize(*OBJECTIVES["math"], engine="native")


@pytest.mark.parametrize("name", ["series", "piecewise"])
def test_under_a_transformation_a_difference_is_an_error(name):
    fun, x0 = OBJECTIVES[name]
    with pytest.raises(ValueError, match="differs from its trace"):
        jax.jit(lambda x: jaxvq.minimize(fun, x).x)(np.float32(x0))


def test_a_difference_that_only_the_answer_shows():
    def fun(p):
        try:
            wall = max(p[0] - 2, 0.0) ** 2
        except Exception:
            wall = 0
        return (p[0] - 4) ** 2 + wall

    result, (warning,) = solved(jaxvq.minimize, fun, [1])
    assert "at an answer" in warning
    assert_close(result.x, 3, 1e-6)


def test_an_index_that_is_not_there():
    with pytest.raises(IndexError):
        jaxvq.minimize(lambda p: (p[0] - 1) ** 2 + (p[2] - 2) ** 2, [0, 0])


def test_a_function_in_jax_keeps_the_meaning_that_it_has_there():
    def fun(x):
        skip = hidden = 2 * x
        hidden += jnp.tanh(hidden)
        return jnp.sum((hidden + skip - 1) ** 2)

    for each in fun, lambda x: fun(x.at[0].add(0)):
        result, warned = solved(jaxvq.minimize, each, [0, 0])
        assert not warned and np.abs(4 * result.x + np.tanh(2 * result.x) - 1).max() < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_data_that_changed(dtype):
    data, level = {"y": DECAY.copy()}, np.array(1.0)
    fun = lambda p: np.sum((p[0] * np.exp(-p[1] * T) - data["y"]) ** 2)
    whole = lambda x: jnp.sum((x - data["y"] * level) ** 2)
    earlier = jax.jit(whole)
    earlier(1.0)
    gc.disable()
    try:
        for height in 3, 5, 7, 7.001:
            data["y"][:], level[...] = height * np.exp(-T), height
            found = [
                solved(jaxvq.minimize, f, np.ones(n, dtype)) for f, n in [(fun, 2), (whole, 1)]
            ]
            assert not any(warned for _, warned in found)
            assert_close(found[0][0].x[0], height, 1e-5)
            assert_close(found[1][0].x[0], height * data["y"].mean(), 1e-5)
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["norm", slow("t")])
def test_no_start_of_a_batch_ends_outside_the_domain(name):
    x0 = np.random.default_rng(0).uniform(0.1, 3, (200, 2))
    result, warned = solved(jaxvq.minimize_batch, OBJECTIVES[name][0], x0)
    assert not warned and result.success.mean() > 0.95
    assert_close(result.x[result.success] - scipys(*OBJECTIVES[name]), 0, 1e-5)


def in_a_loop(t, height, rate):
    return [height * math.exp(-rate * each) for each in t]


def test_batches_cubes_and_derived_errors_on_the_host():
    curves = np.outer(np.arange(1, 301) / 100, DECAY)
    curves[4, 2], curves[7] = np.nan, np.nan
    compiled = jaxvq.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, curves, [1, 1])
    fit, (_,) = solved(jaxvq.curve_fit, in_a_loop, T, curves, [1, 1])
    assert np.flatnonzero(~fit.success).tolist() == [7]
    assert_close(fit.x, compiled.x, 1e-6)
    np.testing.assert_allclose(fit.stderr, compiled.stderr, 1e-5)
    derived, (_,) = solved(fit.propagate, lambda a, k: math.log(2) / math.fabs(k))
    np.testing.assert_allclose(derived, compiled.propagate(lambda a, k: np.log(2) / k), 1e-5)
    cube = xr.DataArray(curves[:4], dims=("run", "t"), coords={"t": T})
    maps, _ = solved(jaxvq.fit_along, in_a_loop, cube, "t", [1, 1])
    assert_close(maps.rate.values, fit.x[:4, 1], 1e-6)


@pytest.mark.slow
def test_residuals_constraints_searches_and_own_data_on_the_host():
    residuals = lambda p, y: np.subtract(in_a_loop(T, *p), y)
    fit, _ = solved(jaxvq.least_squares, residuals, [1, 1], (DECAY,))
    theirs = so.least_squares(residuals, [1, 1], args=(DECAY,))
    assert_close((fit.x, fit.fun, fit.jac), (theirs.x, theirs.fun, theirs.jac), 1e-6)
    ring = jaxvq.Constraint(lambda x, radius: math.hypot(*x) - radius, 0, 0)
    options = {"in_axes": (None, 0), "constraints": ring}
    radii = np.array([1.0, 2.0])
    result, _ = solved(jaxvq.minimize_batch, lambda x, _: x.sum(), [1, -2], (radii,), **options)
    assert_close(result.x + radii[:, None] / 2**0.5, 0, 1e-6)
    found, _ = solved(jaxvq.find_minima, lambda x: math.cos(x) + x / 9, bounds=(-5, 5))
    assert_close(found.x[:2], np.array([-np.pi, np.pi]) + math.asin(-1 / 9), 1e-6)


@pytest.mark.slow
def test_a_long_python_loop_is_solved_on_the_host():
    points = np.random.default_rng(0).normal([0, 5, 10], 1, (79, 3)).ravel()[:235]

    def mixture(p):
        total = 0
        for y in points:
            total -= np.log(sum(p[k] * np.exp(-((y - p[3 + k]) ** 2) / 2) for k in range(3)))
        return total

    whole = {"type": "eq", "fun": lambda p: p[:3].sum() - 1}
    x0, box = [0.2, 0.3, 0.5, 1, 4, 9], [(0.01, 1)] * 3 + [(None, None)] * 3
    result, (warning,) = solved(jaxvq.minimize, mixture, x0, bounds=box, constraints=whole)
    assert result.success and "unrolls a Python loop" in warning
    assert_close(
        result.x, so.minimize(mixture, x0, bounds=box, constraints=whole, tol=1e-12).x, 1e-5
    )


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_large_integers(dtype):
    counts, kelvin = np.array([3, 5, 7]) * 10**9, np.arange(250, 400, 10)
    spread, start = lambda m, d: np.sum((d - m) ** 2), dtype(1e9)
    for fun, args in (spread, (counts,)), (lambda m: spread(m, counts), ()):
        assert_close(solved(jaxvq.minimize, fun, start, args)[0].x, 5e9, 1e-5)
    power = lambda s, t: np.sum((1e-8 * s * t**4 - 5.67e-8 * kelvin**4.0) ** 2)
    assert_close(solved(jaxvq.minimize, power, dtype(1), (kelvin,))[0].x, 5.67, 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_timestamps(dtype):
    t = 1.7e9 + np.linspace(0, 1200, 50)
    y = 3 * np.exp(-(t - t[0]) / 200)
    fun = lambda p, t: jnp.sum((p[0] * jnp.exp(-(t - t[0]) / p[1]) - y) ** 2)
    result, _ = solved(jaxvq.minimize, fun, np.array([1, 100], dtype), (t,))
    np.testing.assert_allclose(result.x, [3, 200], 1e-4)


def test_a_result_keeps_all_its_digits():
    f = 5.2e9 + np.linspace(-2e4, 2e4, 201)
    line = lambda f, centre, width: 1 / (1 + ((f - centre) / width) ** 2)
    y = line(f, 5.2e9 + 310, 2e3) + np.random.default_rng(0).normal(0, 2e-6, f.size)
    fit, warned = solved(jaxvq.curve_fit, line, f, y, [5.2e9, 3e3])
    assert not warned and abs(fit.x[0] - 5.2e9 - 310) < 3 * fit.stderr[0] < 0.01


@pytest.mark.slow
def test_each_public_call_follows_its_data():
    target = 1 + 1e-9 * np.pi
    fun = lambda x: (x - target) ** 2
    solver = jaxvq.Solver()
    state = solver.init(0.0)
    while not solver.done(state):
        state = solver.tell(state, fun(solver.ask(state)), 2 * (solver.ask(state) - target))
    found = [
        solver.result(state).x,
        jaxvq.minimize(fun, 0).x,
        jaxvq.minimize_batch(fun, [0, 3]).best().x,
        jaxvq.find_minima(fun, bounds=(0, 3)).x[0],
        jaxvq.least_squares(lambda x: x - target, 0).x,
        jaxvq.covariance(lambda x: x**2 / (2 * target), 0)[0, 0],
        jaxvq.divergence(jaxvq.NegLog(), [[2 * target]], [[1]]) + np.log(2 * target) + 1 - target,
    ]
    assert_close(np.array(found), target, 1e-12)
    for start in np.float32(0), jnp.zeros(()):
        x = jaxvq.minimize(fun, start).x
        assert isinstance(x, jax.Array) and x.dtype == np.float32


def test_what_has_two_readings_is_refused():
    fun = lambda x: np.sum((x - 3) ** 2)
    with pytest.raises(ValueError, match="tuple of lists or arrays is .lower, upper"):
        jaxvq.minimize(fun, [0, 0], bounds=([0, 5], [1, 2]))
    with pytest.raises(ValueError, match="two ways"):
        jaxvq.minimize(fun, [0, 0], bounds=[[0, 1], [2, 4]])
    assert jaxvq.minimize(fun, [0, 0], bounds=[(0, 1), (2, 4)]).x.round(6).tolist() == [1, 3]
    assert jaxvq.minimize(fun, [0, 0], bounds=([0, 1], [2, 4])).x.round(6).tolist() == [2, 3]
    with pytest.raises(ValueError, match="different orders"):
        jaxvq.curve_fit(lambda t, a: a * t, pd.Series(T), pd.Series(2 * T).iloc[ORDER], [1])


def test_a_model_gets_a_series_as_from_scipy():
    model, x = lambda x, a: a * x / x.std(), pd.Series(T)
    assert_close(solved(jaxvq.curve_fit, model, x, model(x, 2), [1])[0].x, 2, 1e-8)


def test_curves_of_unequal_length():
    xs = [T, T[:20], T[5:]]
    ys = [height * np.exp(-x) + NOISE[: x.size] for height, x in enumerate(xs, 1)]
    model, sigmas = lambda t, a, k: a * np.exp(-k * t), [0.01 + x / 100 for x in xs]
    fit = jaxvq.curve_fit(model, xs, ys, [1, 1], sigmas)
    for k, each in enumerate(zip(xs, ys, [[1, 1]] * 3, sigmas, strict=True)):
        assert_close((fit.x[k], fit.covariance[k]), so.curve_fit(model, *each), 1e-6)
    with pytest.raises(ValueError, match="unequal length"):
        jaxvq.curve_fit(model, T, ys, [1, 1])


def test_one_rule_holds_everywhere():
    stopped = so.minimize(so.rosen, [0, 0], method=jaxvq.scipy_method, callback=lambda x: np.True_)
    assert (stopped.status, stopped.nit) == (jaxvq.Status.STOPPED, 1)
    fun = lambda p: (p["a"] - 3) ** 2 + (p["b"] - 3) ** 2
    found = jaxvq.minimize(fun, {"a": 0.0, "b": 0.0}, bounds=({}, {"a": 1}))
    assert_close(found.x, {"a": 1, "b": 3}, 1e-7)
    dense = jaxvq.minimize(so.rosen, [0, 0], method="L-BFGS-B", storage="inverse")
    assert dense.success and dense.hess_inv.storage is None


def test_a_fit_that_is_too_large_is_refused_before_it_is_traced():
    with pytest.raises(ValueError, match="at most 2000 parameters"):
        jaxvq.least_squares(pytest.fail, np.zeros(20_000))
