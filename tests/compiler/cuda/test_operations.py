"""The compiler's own tests, with the GPU as their target, and what only its arithmetic has."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from tests.compiler import test_maths as maths
from tests.compiler import test_primitives as primitives
from tests.compiler.cuda.simulated import Gpu
from tests.compiler.support import GPU, assert_like_xla, natively

pytestmark = pytest.mark.usefixtures("standard_promotion")

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.slow
@pytest.mark.parametrize("case", primitives.CASES)
def test_arrays(case):
    function, arrays, shared = primitives.CASES[case]
    assert_like_xla(function, *arrays, shared=shared, target=GPU)


@pytest.mark.slow
def test_long_arrays_and_random_numbers(monkeypatch):
    monkeypatch.setattr("jaxvq._compiler.cuda.limits._local_bytes", lambda _: 2**17)
    assert_like_xla(primitives.on_long_arrays, *primitives.normal((37, 21), (21,)), target=GPU)
    keys = jax.random.split(jax.random.key(0), 33)
    assert_like_xla(primitives.on_keys, keys, np.arange(33), target=GPU)


@BOTH
def test_floats(dtype):
    sizes = [0.0, 0.5, 1.0, 2.5, 7.3, 3e9, 1e18, np.inf]
    pairs = primitives.all_pairs([*sizes, *np.negative(sizes), np.nan], dtype)
    assert_like_xla(primitives.on_floats, *pairs, roundings=4, target=GPU)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.int64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, 3, 31, 64, 100, info.max, info.min, *[-1, -7] * (info.min < 0)]
    assert_like_xla(primitives.on_integers, *primitives.all_pairs(values, dtype), target=GPU)


@pytest.mark.slow
@BOTH
def test_functions_to_the_last_place(dtype):
    maths.test_functions_of_one_number(dtype, GPU)
    maths.test_functions_of_two_numbers(dtype, GPU)


@BOTH
def test_any_angle_and_any_remainder_without_a_library(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    x, y = (
        rng.choice([-1, 1], (2, 300)) * 2 ** rng.uniform(-30, info.maxexp - 1, (2, 300))
    ).astype(dtype)
    # The floats that lie nearest a multiple of π/2, and a divisor that is subnormal.
    x[:6] = 6381956970095103 * 2.0**797 if dtype == np.float64 else 16367173 * 2.0**72, *[1] * 5
    x[1:4], y[3:6] = (np.inf, np.nan, info.max), (info.tiny / 3, 0, np.inf)
    apply = lambda x, y: (jnp.sin(x), jnp.cos(x), lax.rem(x, y), abs(x) ** 0.3)
    sine, cosine, rest, power = natively(apply, x, y, target=GPU)
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(rest, np.fmod(x, y))
    exact = mpmath.sin, mpmath.cos, lambda x: abs(x) ** float(dtype(0.3))
    with mpmath.workprec(90):
        expected = [[float(f(mpmath.mpf(float(a)))) for a in x] for f in exact]
    np.testing.assert_allclose([sine, cosine, power], expected, 2 * info.eps)
    assert (".f64" in Gpu.solves()[-1].ptx) == (dtype == np.float64)


@BOTH
def test_subnormal_numbers_are_not_half_zero(dtype):
    """A GPU does not flush them, so `x > 0` is true, and what it guards must then be right."""
    info = np.finfo(dtype)
    x = np.array([[0.5, 0.25, 0.01], [1 / 3, 1e-3, 0.75]], dtype) * info.tiny
    apply = lambda x: (jnp.log(x), x / x.max(), jnp.cbrt(x), x**0.25)
    for got, want in zip(
        natively(apply, x, target=GPU),
        (np.log(x), x / x.max(1, keepdims=True), np.cbrt(x), x**0.25),
        strict=True,
    ):
        np.testing.assert_allclose(got, want, 8 * info.eps)


def test_a_product_has_one_value_for_all_that_use_it():
    def twice(a, b):
        product = a * b
        return product - 1, jnp.abs(product), b * b - 1

    a = np.linspace(1, 2, 33, dtype=np.float32)
    less_one, product, fused = natively(twice, a, 1 / a, target=GPU)
    np.testing.assert_array_equal(less_one, product - 1)
    np.testing.assert_array_equal(fused, np.float32(np.float64(1 / a) ** 2 - 1))


@pytest.mark.parametrize("dtype", [bool, np.int16, np.float32, np.float64])
def test_rows_of_any_length_reach_their_threads(dtype):
    rng = np.random.default_rng(0)
    rows = [rng.integers(0, 3, (45, size)).astype(dtype) for size in (0, 1, 5, 16, 17, 50)]
    for got, want in zip(natively(lambda *x: x, *rows, target=GPU), rows, strict=True):
        np.testing.assert_array_equal(got, want, strict=True)
