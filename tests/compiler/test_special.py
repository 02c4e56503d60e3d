"""Special functions in a kernel against their true values, and other libraries' primitives."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy import special as true

import jaxvq
from tests.compiler.support import assert_like_xla, natively
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("standard_promotion")

POSITIVE = np.append(np.geomspace(1e-6, 1e4, 197), [8, 1, 2])
EITHER = np.append(POSITIVE[3:] * (-1) ** np.arange(197), [0, np.inf, np.nan])
FRACTIONS = np.concatenate([np.linspace(-1, 1, 140), 1 - np.geomspace(1e-16, 0.1, 58), [0, 2]])
SHAPES = np.resize([0.1, 0.5, 1, 2, 3, 7.5, 30], 200)
NEAR = np.append(np.linspace(0.01, 50, 197), [0, np.inf, -1])


def by_shape(a, x):
    lower = lambda x: lambda a: mpmath.gammainc(a, x, regularized=True)
    with mpmath.workdps(30):
        return np.array(
            [-float(mpmath.diff(lower(float(v)), float(u))) for u, v in zip(a, x, strict=True)]
        )


# A function, its truth, its arguments, and the roundings that it may be off by.
CASES = {
    "i0e": (special.i0e, true.i0e, [EITHER], 64),
    "i1e": (special.i1e, true.i1e, [EITHER], 256),
    "erfinv": (special.erfinv, true.erfinv, [FRACTIONS], 64),
    "trigamma": (
        jax.vmap(jax.grad(special.digamma)),
        lambda x: true.polygamma(1, x),
        [POSITIVE],
        16,
    ),
    "polygamma": (
        lambda m, x: special.polygamma(m.astype(int), x),
        true.polygamma,
        [np.arange(200.0) % 4, POSITIVE + 2],
        64,
    ),
    "zeta": (special.zeta, true.zeta, [SHAPES + 1, np.linspace(0.5, 9, 200)], 64),
    "gammainc": (special.gammainc, true.gammainc, [SHAPES, NEAR], 512),
    "gammaincc": (special.gammaincc, true.gammaincc, [SHAPES, NEAR], 512),
    "by shape": (lax.igamma_grad_a, by_shape, [SHAPES, np.linspace(0.1, 20, 200)], 2048),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_special_functions(dtype):
    arguments = [np.asarray(a, dtype) for _, _, arrays, _ in CASES.values() for a in arrays]

    def evaluate(column, arrays):
        given = iter(arrays)
        return {name: case[column](*(next(given) for _ in case[2])) for name, case in CASES.items()}

    found = natively(lambda *arrays: evaluate(0, arrays), *(a.reshape(-1, 5) for a in arguments))
    info = np.finfo(dtype)
    for name, want in evaluate(1, map(np.float64, arguments)).items():
        rtol, atol = CASES[name][3] * info.eps, 1e-25 if name == "by shape" else 1e4 * info.tiny
        np.testing.assert_allclose(found[name].ravel(), want, rtol, atol, err_msg=name)


def test_the_largest_entries_and_normal_draws():
    rows = np.random.default_rng(0).integers(-3, 3, (6, 2, 9)).astype(float)
    rows[0, 0, 2:] = -np.inf

    def functions(x):
        key = jax.random.key(x[1, 0].astype(np.int32))
        slope = jax.grad(lambda x: jnp.sum(lax.top_k(x, 2)[0]))(x)
        return lax.top_k(x, 4), lax.top_k(x[1].astype(int), 9), slope, jax.random.normal(key, (5,))

    assert_like_xla(functions, rows, widths=(1, 4), roundings=256)


def test_a_failed_check_spoils_only_its_own_problem():
    def fun(x, centre):
        return equinox.error_if(x - centre, centre < 0, "A centre must be positive.") ** 2

    solve = jax.jit(
        lambda c: jaxvq.minimize_batch(fun, 0.0, (c,), in_axes=(None, 0), engine="native")
    )
    assert solve(np.array([1.0, -1.0])).status.tolist() == [0, jaxvq.Status.NOT_FINITE]


@pytest.mark.slow
def test_rates_of_an_ordinary_differential_equation():
    times, rates = np.linspace(0, 2, 5), np.linspace(0.5, 2, 9)

    def fun(rate, seen):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -rate * y),
            diffrax.Tsit5(),
            *(0.0, 2.0, 0.1, 1.0),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
        )
        return jnp.sum((solution.ys - seen) ** 2)

    data = np.exp(-rates[:, None] * times)
    found = jaxvq.minimize_batch(fun, 1.0, (data,), in_axes=(None, 0), engine="native", gtol=1e-7)
    assert_close(found.x, rates, 1e-5)
