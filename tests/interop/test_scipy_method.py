import jax
import numpy as np
import pytest
import scipy.optimize as so

from jaxvq import Status, scipy_method
from tests.support import assert_close


def minimize(fun=so.rosen, x0=(-1.2, 1), **options):
    return so.minimize(fun, x0, method=scipy_method, **options)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x, c: so.rosen(x - c), lambda x, c: so.rosen_der(x - c)),
        (lambda x, c: (so.rosen(x - c), so.rosen_der(x - c)), True),
        (lambda x, c: so.rosen(x - c), None),
    ],
)
@pytest.mark.slow
def test_every_kind_of_jac(fun, jac):
    calls = []
    result = minimize(lambda *a: calls.append(1) or fun(*a), jac=jac, args=(0.5,))
    assert isinstance(result, so.OptimizeResult) and result.success is True and result.status == 0
    assert type(result.x) is np.ndarray and result.x.flags.writeable
    # With `jac=True`, SciPy itself answers for a point that is asked for twice in a row.
    assert len(calls) <= result.nfev <= len(calls) + 2 * (jac is True)
    assert_close(result.x, np.full(2, 1.5), 1e-4)


@pytest.mark.slow
def test_float64_whatever_the_global_setting(x64_off):
    result = minimize(jac=so.rosen_der, tol=1e-11)
    assert result.x.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_close(result.x, np.ones(2), 1e-10)


@pytest.mark.slow
def test_options_are_ours():
    result = minimize(jac=so.rosen_der, options={"maxiter": 3, "method": "ssbroyden"})
    assert (result.nit, result.status, result.success) == (3, Status.MAX_STEPS, False)
    with pytest.warns(so.OptimizeWarning, match="gtoll"):
        minimize(jac=so.rosen_der, options={"gtoll": 1})


def test_both_callback_signatures():
    points = []
    result = minimize(jac=so.rosen_der, callback=points.append)
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(jac=so.rosen_der, callback=stop)
    assert result.status == Status.STOPPED and 0.01 < result.fun < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], so.Bounds([-np.inf, 0], [0.5, np.inf])]
)
def test_bounds_hold_for_differences_too(bounds):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0
        return so.rosen(x)

    result = minimize(fun, bounds=bounds)
    assert result.success and result.x[0] == 0.5
    assert_close(result.x[1], 0.25, 1e-6)


@pytest.mark.slow
def test_it_is_a_local_solver_for_basinhopping():
    def bumpy(x):
        return (x[0] - 2) ** 2 / 10 - np.cos(3 * (x[0] - 2))

    found = so.basinhopping(
        bumpy, [-5.0], 30, stepsize=2, minimizer_kwargs={"method": scipy_method}, rng=0
    )
    assert_close(found.x, np.array([2.0]), 1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(constraints={"type": "==", "fun": sum}), r"constraints\[0\]"),
        (dict(constraints=[so.LinearConstraint(np.eye(3), 0, 1)]), r"constraints\[0\]"),
        (dict(bounds=[(0, 1)] * 3), "bounds"),
        (dict(bounds=[(1, 0)] * 2), "bounds"),
        (dict(jac=lambda x: x[:1]), "jac"),
        (dict(fun=lambda x: x), "scalar"),
    ],
)
def test_what_it_cannot_honour_is_an_error(options, words):
    with pytest.raises(ValueError, match=words):
        minimize(**options)
