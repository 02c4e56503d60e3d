"""Each function against its true value, in units in the last place, and at IEEE's edges."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.compiler.support import SSE2, natively, on_x86

# name: (the true function, NumPy's or SciPy's for the edges, where it is interesting)
FUNCTIONS = {
    "exp": (mpmath.exp, np.exp, (-750, 750)),
    "exp2": (lambda x: 2**x, np.exp2, (-1030, 1030)),
    "expm1": (mpmath.expm1, np.expm1, (-40, 720)),
    "log": (mpmath.log, np.log, (0.5, 2)),
    **({"log2": (lambda x: mpmath.log(x, 2), np.log2, (0.5, 2))} if hasattr(lax, "log2") else {}),
    "log1p": (mpmath.log1p, np.log1p, (-1, 1)),
    "cbrt": (lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), np.cbrt, (-9, 9)),
    "logistic": (lambda x: 1 / (1 + mpmath.exp(-x)), special.expit, (-100, 40)),
    "sinh": (mpmath.sinh, np.sinh, (-715, 715)),
    "cosh": (mpmath.cosh, np.cosh, (-715, 715)),
    "tanh": (mpmath.tanh, np.tanh, (-20, 20)),
    "asinh": (mpmath.asinh, np.arcsinh, (-9, 9)),
    "acosh": (mpmath.acosh, np.arccosh, (1, 1.1)),
    "atanh": (mpmath.atanh, np.arctanh, (-1, 1)),
    "sin": (mpmath.sin, np.sin, (-2e6, 2e6)),
    "cos": (mpmath.cos, np.cos, (-2e6, 2e6)),
    "tan": (mpmath.tan, np.tan, (-2e6, 2e6)),
    "asin": (mpmath.asin, np.arcsin, (-1, 1)),
    "acos": (mpmath.acos, np.arccos, (-1, 1)),
    "atan": (mpmath.atan, np.arctan, (-9, 9)),
    "erf": (mpmath.erf, special.erf, (-6, 6)),
    "erfc": (lambda x: mpmath.erfc(min(max(x, -30), 30)), special.erfc, (-1, 28)),
    "lgamma": (
        lambda x: mpmath.loggamma(x).real,
        lambda x: special.gammaln(np.where(x == -np.inf, -x, x)),
        (-12, 12),
    ),
    "digamma": (mpmath.digamma, lambda x: special.digamma(np.where(x == 0, np.nan, x)), (-12, 12)),
}
PAIRS = {"pow": (mpmath.power, np.power), "atan2": (mpmath.atan2, np.arctan2)}

# These have zeros that no formula resolves, XLA's included. So errors count against at least 1,
# and below 0 against the term that the reflection formula cancels.
NEAR_ZEROS = {"lgamma", "digamma"}

EDGES = [0.0, 0.5, 1.0, 2.0, 3.0, 2.5, np.inf]
DRAWS = 240

TARGETS = [
    pytest.param(None, id="host"),
    pytest.param(SSE2, id="sse2", marks=[on_x86, pytest.mark.slow]),
]


def edges(dtype):
    info = np.finfo(dtype)
    sizes = np.array([*EDGES, info.max, 4 * info.tiny], dtype)
    return np.array([*sizes, *-sizes, np.nan], dtype)


def draws(rng, dtype, interval):
    """Uniform in the interval and near zero, and uniform in the exponent over the whole range."""
    info = np.finfo(dtype)
    signs = rng.choice([-1, 1], (2, DRAWS))
    anywhere = signs * 2 ** rng.uniform(
        [[info.minexp], [-30]], [[info.maxexp - 1], [8]], (2, DRAWS)
    )
    near_zeros_of_sin = rng.integers(1, 10**5, DRAWS // 4) * (np.pi / 2)
    spans = rng.uniform(*interval, DRAWS), rng.uniform(-3, 3, DRAWS)
    return np.concatenate([*spans, *anywhere, near_zeros_of_sin]).astype(dtype)


def ulps(found, true, usual, arguments, least=0):
    """The error at each point whose result NumPy finds finite and normal."""
    with np.errstate(all="ignore"):
        rough = usual(*np.float64(arguments)).astype(found.dtype)
    normal = np.isfinite(rough) & (np.abs(rough) > 4 * np.finfo(found.dtype).tiny)
    np.testing.assert_array_equal(found[~np.isfinite(rough)], rough[~np.isfinite(rough)])
    assert np.all(np.abs(found[np.isfinite(rough) & ~normal]) <= 5 * np.finfo(found.dtype).tiny)
    spacing = np.spacing(np.maximum(np.abs(rough), least).astype(found.dtype)[normal])
    with mpmath.workprec(90):
        points = zip(found[normal], spacing, *(a[normal] for a in arguments), strict=True)
        return np.array(
            [
                abs(true(*map(mpmath.mpf, map(float, x))) - float(y)) / float(unit)
                for y, unit, *x in points
            ],
            float,
        )


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_one_number(dtype, target):
    rng = np.random.default_rng(0)
    columns = [np.append(draws(rng, dtype, span), edges(dtype)) for *_, span in FUNCTIONS.values()]
    apply = lambda x: [getattr(lax, name)(x[k]) for k, name in enumerate(FUNCTIONS)]
    results = natively(apply, np.stack(columns, 1), target=target)
    worst, count = {}, len(edges(dtype))
    for (name, (true, usual, _)), x, found in zip(FUNCTIONS.items(), columns, results, strict=True):
        least = name in NEAR_ZEROS
        with np.errstate(all="ignore"):
            cancelled = np.fmax(1, np.abs(usual(1 - np.minimum(x[:-count], 0)))) if least else 0
        if not (error := ulps(found[:-count], true, usual, [x[:-count]], cancelled).max()) <= 4:
            worst[name] = error
        with np.errstate(all="ignore"):
            expected = usual(np.float64(x[-count:])).astype(dtype)
        tolerance = (
            8 * np.finfo(dtype).eps,
            max(np.finfo(dtype).tiny, 8 * least * np.finfo(dtype).eps),
        )
        np.testing.assert_allclose(found[-count:], expected, *tolerance, err_msg=name)
    assert not worst


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_two_numbers(dtype, target):
    rng = np.random.default_rng(1)
    x = draws(rng, dtype, (0.6, 1.5))
    # Exponents that bring the result near both ends of the range, where errors are magnified most.
    y = rng.uniform(-1, 1, x.size) * np.log(np.finfo(dtype).max) / np.log(np.abs(np.float64(x)))
    y = np.where(x < 0, np.round(y), y).astype(dtype)
    pairs = np.concatenate([[x, y], [x, rng.permutation(x)]], 1)
    corners = np.array(list(itertools.product(edges(dtype), repeat=2))).T
    apply = lambda x, y: [getattr(lax, name)(x, y) for name in PAIRS]
    results = natively(apply, *np.concatenate([pairs, corners], 1), target=target)
    for (name, (true, usual)), found in zip(PAIRS.items(), results, strict=True):
        inside, outside = np.split(found, [pairs.shape[1]])
        assert ulps(inside, true, usual, pairs).max() <= 4, name
        with np.errstate(all="ignore"):
            expected = usual(*corners)
        info = np.finfo(dtype)
        np.testing.assert_allclose(outside, expected, 4 * info.eps, info.tiny, err_msg=name)
        signed = ~np.isnan(expected)
        np.testing.assert_array_equal(np.signbit(outside[signed]), np.signbit(expected[signed]))


def test_long_float32_sums_keep_their_digits():
    terms = np.random.default_rng(2).uniform(1, 2, (2, 300_000)).astype(np.float32)
    for width in 1, 4:
        found = natively(jnp.sum, terms, width=width)
        np.testing.assert_allclose(found, terms.sum(1, np.float64), 8 * np.finfo(np.float32).eps)
