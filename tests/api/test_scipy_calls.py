"""A call that was written for SciPy works as it is, through both doors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so

import jaxvq
from jaxvq import Status
from jaxvq._tracing.differences import Differences
from tests.support import assert_close, assert_identical, rosenbrock

START = np.array([-1.2, 1.0])


def differenced(fun, sizes):
    values_at = lambda _, points: np.array([*map(fun, points)]).reshape(-1, 1)
    differences = Differences(values_at, (sizes - np.inf, sizes + np.inf), sizes, 2.0**-52)
    return np.errstate(all="ignore")(
        lambda x: differences.slopes(x[None], values_at(0, [x]))[0, :, 0]
    )


def through_scipy(method="vbfgs", options=(), **call):
    options = dict(options, method=method)
    call = dict(method=jaxvq.scipy_method, jac=so.rosen_der, options=options) | call
    return so.minimize(so.rosen, START, **call)


def through_jaxvq(**call):
    return jaxvq.minimize(rosenbrock, START, **call)


both_doors = pytest.mark.parametrize("minimize", [through_scipy, through_jaxvq])


@both_doors
@pytest.mark.slow
def test_lbfgsb_with_its_options(minimize, capsys):
    options = dict(disp=True, ftol=1e-14, maxfun=999, maxcor=5, maxls=20, eps=1e-8, iprint=-1)
    result = minimize(method="L-BFGS-B", bounds=[(-2, 2), (-2, 2)], options=options)
    assert result.success and "CONVERGED" in capsys.readouterr().out
    assert_close(result.x, 1, 1e-5)
    dense = result.hess_inv.todense()
    assert_close(dense, np.linalg.inv(so.rosen_hess(result.x)), 0.2)
    assert_close(result.hess_inv @ START, dense @ START, 1e-12)


@both_doors
def test_the_early_stops_hold_at_the_first_step_that_meets_them(minimize):
    result = minimize(options=dict(ftol=1e-3, xrtol=1e-9, return_all=True))
    values = np.array([so.rosen(np.asarray(x)) for x in result.allvecs])
    falls = -np.diff(values) / np.maximum(values[:-1], 1)
    assert result.success and "ftol" in result.message and len(values) == result.nit + 1
    assert falls[-1] <= 1e-3 < falls[:-1].min()
    assert_identical([result.allvecs[0], result.allvecs[-1]], [START, result.x])


@pytest.mark.slow
def test_the_other_limits():
    result = through_scipy(options=dict(xrtol=1e-3, return_all=True))
    assert result.success and "xrtol" in result.message
    assert np.linalg.norm(result.x - result.allvecs[-2]) <= 1e-3 * (1e-3 + np.linalg.norm(result.x))
    assert through_scipy(options=dict(maxls=1)).status == Status.LINE_SEARCH_FAILED
    result = through_scipy(jac=None, options=dict(maxfun=40))
    assert result.status == Status.MAX_STEPS and 40 <= result.nfev < 45


def test_c2_bounds_the_slope_on_both_sides():
    path = np.array(through_scipy(options=dict(c2=0.1, return_all=True, gtol=1e-4)).allvecs)
    steps, slopes = np.diff(path, axis=0), np.array([so.rosen_der(x) for x in path])
    assert np.all(abs(np.sum(slopes[1:] * steps, 1)) <= -0.1 * np.sum(slopes[:-1] * steps, 1))


@pytest.mark.slow
def test_the_users_own_gradient_is_used_and_differentiated():
    def fun(x, c):
        return jnp.sum((jax.lax.stop_gradient(x) - c) ** 2)

    def jac(x, c):
        return [2 * (x[0] - c), 2 * (x[1] - c)]

    seen = []
    result = jaxvq.minimize(fun, START, (3.0,), jac=jac, callback=lambda xk: seen.append(xk))
    assert_close([result.x, seen[-1]], [3, 3], 1e-6)
    solve = lambda c: jaxvq.minimize(lambda x: (fun(x, c), jac(x, c)), START, jac=True).x
    assert_close(jax.jit(lambda c: jax.jvp(solve, (c,), (1.0,)))(3.0), (3, 1), 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (dict(jac=True), r"\(value, gradient\)"),
        (dict(jac="exact"), "`jac` must be"),
        (dict(jac=lambda x: x[0]), "`jac` of `fun` must give"),
        (dict(options={"fatol": 1}), "fatol"),
        (dict(options={"ftol": -1}), "`ftol`"),
        (dict(options={"maxcor": 0}), "`maxcor`"),
    ],
)
def test_what_is_refused_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        through_jaxvq(**call)


@pytest.mark.slow
def test_a_fixed_variable_has_no_differenced_slope():
    used = []
    workers = lambda f, points: used.append(1) or map(f, points)
    result = through_scipy(jac=None, bounds=[(2, 2), (None, None)], options=dict(workers=workers))
    assert result.success and np.isnan(result.jac).tolist() == [True, False] and used
    assert_close(result.x, np.array([2, 4]), 1e-6)


@pytest.mark.parametrize("rate", [1e-4, 1e-5, 3e-6, 1e-15, 1e12])
@pytest.mark.parametrize("start", [2, 0])
def test_a_variable_in_any_units_without_jac(rate, start):
    times = np.linspace(0, 3 / rate, 50)

    def misfit(p):
        with np.errstate(over="ignore"):
            return np.mean((np.exp(-p[0] * times) - np.exp(-rate * times)) ** 2)

    result = so.minimize(misfit, [start * rate], method=jaxvq.scipy_method)
    assert result.success and abs(result.x[0] / rate - 1) < 1e-4


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ x,
        lambda x: x @ x + x[0] * x[1] + 0.1 * x[0] ** 3,
        lambda x: np.cosh(x[0]) - 1 + x[1] ** 2,
    ],
    ids=["sphere", "lopsided", "cancelling"],
)
def test_a_minimum_at_the_origin_without_jac(fun, unit):
    result = so.minimize(lambda x: fun(x / unit), [unit, 3 * unit], method=jaxvq.scipy_method)
    assert result.success and np.abs(result.x).max() < 1e-7 * unit


def test_a_difference_that_overflows_is_shortened():
    """A variable without an effect gets a huge size from a slope that is only rounding."""

    def fun(x):
        return np.log(np.exp(x[0]) + np.exp(x[0] + x[1])) - x[0]

    x, sizes = np.array([0.5, 0.0]), np.ones((1, 2))
    gradient = differenced(fun, sizes)
    for sizes[0, 0] in 1, 1e10:
        np.testing.assert_allclose(gradient(x), [0, 0.5], atol=1e-9)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_differences_at_zero_are_right_in_any_units(offset):
    units = 10.0 ** np.arange(-15, 16, 3)

    def fun(x):
        return offset + np.sum(np.tanh(x / units + 0.5))

    gradient = differenced(fun, np.zeros((1, units.size)))
    for _ in range(2):
        assert_close(gradient(np.zeros_like(units)) * units, np.cosh(0.5) ** -2, 1e-3)
