"""Functions written for NumPy and SciPy trace to what NumPy computes."""

import functools
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.special
from numpy import exp
from scipy import stats
from scipy.special import erf, j1, wofz

import jaxvq
from jaxvq._common.layout import Layout
from jaxvq._inputs.points import as_floats
from jaxvq._tracing.calls import Arguments, Calls, Part
from jaxvq._tracing.choose import callee_for
from tests.support import Compilations, assert_close, posed

T = np.linspace(0.1, 4, 7)
MATRIX = np.arange(21.0).reshape(7, 3)
COLUMN = pd.Series(T)
POINT = np.array([1.5, 0.7, 2.0])
CALLS = 0


def peak(t, centre, width):
    return exp(-((t - centre) ** 2) / width)


def accumulated(p):
    y = np.zeros_like(T)
    for centre in p:
        y += peak(T, centre, p[1])
    y[T < 1] = p[0] * T[T < 1]
    y[y > 2 * p[0]] = 0
    return y


def through_views(p):
    out = np.zeros((2, 3))
    row, flat = out[0], out.reshape(-1)
    out[0][1] = p[0]
    out[1, :2] += np.sin(p[1:])
    out.T[2] = p[2]
    return np.concatenate([row, flat, [1]])


def scalars_are_not_changed(p):
    a, b, _ = np.asarray(p, dtype=np.float64)
    total = a
    total += np.exp(b)
    return np.array([a, total, isinstance(p, np.ndarray)])


def imports_its_own(p):
    import numpy

    return numpy.where(p[0] < T, numpy.exp(-p[1] * T), numpy.sum(p)) + numpy.add.reduce(p)


def more_distributions(p):
    shaped = stats.lognorm, stats.weibull_min, stats.exponnorm
    rows = [f(T, p[0], p[1], p[2]) for d in shaped for f in (d.pdf, d.cdf, d.sf)]
    rows += [f(T, loc=p[1], scale=p[2]) for f in (stats.rayleigh.pdf, stats.rayleigh.cdf)]
    return np.array([*rows, stats.rayleigh.sf(T, p[1]), stats.skewnorm.logpdf(T, a=p[0], loc=p[1])])


class Model:
    def __call__(self, p):
        return np.sum([self.part(a) for a in p], axis=0)

    def part(self, a):
        return np.cos(a * T)


MODELS = {
    "accumulated": accumulated,
    "views": through_views,
    "scalars": scalars_are_not_changed,
    "dispatch alone": imports_its_own,
    "object": Model(),
    "partial": functools.partial(lambda t, p: np.polyval([p[0], 1, p[1]], t), T),
    "dot": lambda p: MATRIX.dot(p) + np.linalg.norm(p) + np.subtract.outer(T, p) @ [1, 2, 3],
    "pandas": lambda p: np.log(COLUMN * p[0]) + np.interp(p[1], T, COLUMN),
    "mixed with JAX": lambda p: np.exp(jnp.sin(p)) + jnp.cos(np.sqrt(p)) * p,
    "piecewise": lambda p: np.piecewise(T, [p[0] > T], [lambda t: p[1] * t, lambda t: np.log(t)]),
    "out and where": lambda p: np.divide(p[0], T - 4, out=np.ones(7), where=T != 4),
    "polynomials": lambda p: np.polynomial.chebyshev.chebval(T, p),
    "special": lambda p: erf(p[0] * T) + scipy.special.gamma(p[1]) + scipy.special.logsumexp(p),
    "Faddeeva": lambda p: wofz((T - p[0] + 1j * p[1]) / p[2]).real + wofz(p[0] - 0.2j * T).imag,
    "Voigt": lambda p: scipy.special.voigt_profile(9 * T - 9 * p[0], p[1], p[2] / 20),
    "scaled": lambda p: scipy.special.erfcx(p[0] * (T - 1)) + scipy.special.dawsn(p[1] * T),
    "Bessel": lambda p: j1(p[0] * T) + scipy.special.kv(1, p[1]),
    "distributions": lambda p: p[0] * stats.norm.pdf(T, p[2], scale=p[1]),
    "more distributions": more_distributions,
    "frozen": lambda p: stats.norm(p[0], scale=p[1]).pdf(T) + stats.norm(1, 2).cdf(T),
    "vectorized": np.vectorize(lambda a: exp(-a) * np.array([a, 1]).sum()),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_gives_numpys_values_and_their_derivatives(name):
    part, nothing = (
        Part("f", MODELS[name], as_floats),
        Arguments(jax.tree.structure(()), [], [], []),
    )
    callee = callee_for(Calls([part], Layout.of(POINT), None, POINT, None, [nothing]), None)
    assert callee.host is None, callee.why
    both = jax.jit(
        lambda x: jax.jvp(lambda x: callee.function(x, callee.inputs)[0].value, (x,), (POINT,))
    )
    value, slope = both(POINT)
    with jax.numpy_rank_promotion("allow"):
        at, above, below = (np.asarray(MODELS[name](POINT * k)) for k in (1, 1 + 1e-6, 1 - 1e-6))
    assert_close(value, at, 1e-13)
    assert_close(slope, (above - below) / 2e-6, 1e-7)


def test_a_function_on_the_host_serves_a_batch():
    fit = jaxvq.curve_fit(lambda t, k: j1(k * t), T, j1(np.outer([0.9, 1.1, 1.2], T)), [1.0])
    assert_close(fit.x[:, 0], [0.9, 1.1, 1.2], 1e-7)


def test_constraints_may_build_arrays_too():
    circle = {"type": "eq", "fun": lambda x, a: np.array([x[0] ** 2 + x[1] ** 2]) - a.dot([1, 1])}
    result = jaxvq.minimize(np.sum, [1, 0], constraints=circle | {"args": (np.ones(2),)})
    assert_close(result.x, [-1, -1], 1e-7)


def test_minimize_compiles_it_once_and_counts_in_the_users_globals():
    def misfit(x, y):
        global CALLS
        CALLS += 1
        return np.sum((np.exp(x) - y) ** 2)

    for y in np.array([[1.0, 2.0]]), np.array([[3.0, 4.0]]):
        before = CALLS
        with Compilations() as compilations:
            result = jaxvq.minimize_batch(misfit, [0, 0], (y,), in_axes=(None, 0))
        assert_close(result.x, np.log(y), 1e-6)
    assert compilations.count == 0 and before + 1 < CALLS < before + 9


def test_a_function_that_jax_can_trace_sees_tracers():
    seen = []
    posed(lambda x: seen.append(type(x)) or np.exp(T) @ T * x[0], POINT)
    assert issubclass(seen[0], jax.core.Tracer) and seen[1:] == [np.ndarray]


def branches(p):
    y = np.exp(p)
    return y if p[0] > 0 else -y


def uses_math(p):
    y = np.exp(p)
    return y * math.exp(p[0])


def selects(p):
    return np.exp(T)[p[0] < T]


def calls_a_spline(p):
    return scipy.interpolate.CubicSpline(T, T)(T - p[0])


def lacks_a_twin(p):
    return np.busday_count(p, p)


def writes_outside(p):
    T[0] = np.exp(p[0])


@pytest.mark.parametrize(
    ("fun", "cure"),
    [
        (branches, "np.where(test"),
        (uses_math, "`np.exp` for `math.exp`"),
        (selects, "np.where(mask"),
        (calls_a_spline, "`jnp.interp` for a spline"),
        (lacks_a_twin, "nothing like `busday_count`"),
        (writes_outside, "made elsewhere"),
    ],
)
def test_what_cannot_be_traced_is_shown_with_its_cure_under_jit(fun, cure):
    with pytest.raises((TypeError, IndexError)) as caught:
        jax.jit(lambda x: jaxvq.minimize(fun, x))(POINT)
    assert inspect.getsource(fun).splitlines()[-1].strip() in str(caught.value)
    assert cure in str(caught.value) and T[0] == 0.1
