"""SciPy's special functions that some supported version of JAX lacks, or has no kernel for."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import as_floats

# Terms of Weideman's series that reach the precision of a float of so many bytes.
_TERMS = {4: 18, 8: 40}


def faddeeva(x: Array, y: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of w(x + iy) for y ≥ 0, in the real arithmetic of a kernel.

    w(z) = 2p(Z)/(L − iz)² + 1/(√π(L − iz)) with Z = (L + iz)/(L − iz), from Weideman,
    "Computation of the complex error function" (1994).
    """
    size, coefficients = _weideman(_TERMS[x.dtype.itemsize])
    square = (size + y) ** 2 + x**2
    inverse = (size + y) / square, x / square
    ratio = _times((size - y, x), inverse)
    total: Any = coefficients[0], 0.0
    for coefficient in coefficients[1:]:
        real, imaginary = _times(total, ratio)
        total = real + coefficient, imaginary
    real, imaginary = _times(total, inverse)
    return _times((2 * real + math.pi**-0.5, 2 * imaginary), inverse)


def _times(a: Any, b: Any) -> tuple[Array, Array]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@functools.cache
def _weideman(terms: int) -> tuple[float, list[float]]:
    """L, and the Fourier coefficients of (L² + t²)·exp(−t²) in θ, for t = L·tan(θ/2)."""
    size, angles = math.sqrt(terms / math.sqrt(2)), np.arange(1 - 2 * terms, 2 * terms) / terms
    t = size * np.tan(angles * np.pi / 4)
    waves = np.cos(np.outer(np.arange(terms, 0, -1), angles * np.pi / 2))
    return size, (waves @ ((size**2 + t**2) * np.exp(-(t**2))) / (4 * terms)).tolist()


@jax.jit
def _wofz(z: Any) -> Array:
    x, y = as_floats(jnp.real(z), jnp.imag(z))
    below = y < 0
    upper = lax.complex(*faddeeva(jnp.where(below, -x, x), jnp.where(below, -y, y)))
    z = lax.complex(jnp.where(below, x, 0), jnp.where(below, y, 0))
    return jnp.where(below, 2 * jnp.exp(-z * z) - upper, upper)


@jax.jit
def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Array:
    x, sigma, gamma = jnp.broadcast_arrays(*as_floats(x, sigma, gamma))
    width = jnp.where(sigma == 0, 1, sigma) * math.sqrt(2)
    profile = faddeeva(x / width, gamma / width)[0] / (width * math.sqrt(math.pi))
    profile = jnp.where(sigma == 0, gamma / math.pi / (x**2 + gamma**2), profile)
    return jnp.where((sigma < 0) | (gamma < 0), jnp.nan, profile)


@jax.jit
def _erfcx(x: Any) -> Array:
    (x,) = as_floats(x)
    positive = faddeeva(jnp.zeros_like(x), jnp.where(x < 0, -x, x))[0]
    return jnp.where(x < 0, 2 * jnp.exp(jnp.minimum(x, 0) ** 2) - positive, positive)


@jax.jit
def _dawsn(x: Any) -> Array:
    (x,) = as_floats(x)
    return faddeeva(x, jnp.zeros_like(x))[1] * (math.sqrt(math.pi) / 2)


FUNCTIONS: dict[str, Any] = {
    "wofz": _wofz,
    "voigt_profile": _voigt_profile,
    "erfcx": _erfcx,
    "dawsn": _dawsn,
    "erfcinv": lambda y: -jax.scipy.special.ndtri(y / 2) / math.sqrt(2),
    "log_expit": jax.nn.log_sigmoid,
    "exp10": lambda x: 10.0**x,
}


def called_back(ufunc: np.ufunc) -> Callable[..., Array]:
    """Any other real ufunc, such as a Bessel function, is called back and differenced."""

    @functools.cache
    def derivative(*along: int) -> Callable[..., Array]:
        @jax.custom_jvp
        def evaluate(*arrays: Array) -> Array:
            return _call_back(functools.partial(_differenced, ufunc, along), arrays)

        def rule(primals: Any, tangents: Any) -> tuple[Array, Any]:
            moving = (k for k, tangent in enumerate(tangents) if isinstance(tangent, Array))
            return evaluate(*primals), sum(
                derivative(*along, k)(*primals) * tangents[k] for k in moving
            )

        evaluate.defjvp(rule, symbolic_zeros=True)
        return evaluate

    return lambda *arrays: derivative()(*jnp.broadcast_arrays(*as_floats(*arrays)))


def _differenced(ufunc: np.ufunc, along: tuple[int, ...], *arrays: Any) -> Any:
    if not along:
        return ufunc(*arrays)
    k, size = along[0], np.abs(arrays[along[0]])
    # Many of these functions are singular at 0, and oscillate at a fixed rate far from it.
    step = 1e-5 * np.where(size == 0, 1, np.minimum(size, np.cbrt(size)))
    above, below = (
        _differenced(ufunc, along[1:], *arrays[:k], arrays[k] + move, *arrays[k + 1 :])
        for move in (step, -step)
    )
    return (above - below) / (2 * step)


def _call_back(function: Callable[..., Any], arrays: tuple[Array, ...]) -> Array:
    """Floats travel as words, since JAX's own threads may be set to round float64."""
    dtype, words = arrays[0].dtype, list(map(_as_words, arrays))
    shape = jax.ShapeDtypeStruct(words[0].shape, np.uint32)
    host = functools.partial(_from_words, function, dtype)
    found = jax.pure_callback(host, shape, *words, vmap_method="broadcast_all")
    if dtype.itemsize == 8:
        low, high = jnp.unstack(found.astype(np.uint64), axis=-1)
        found = low | (high << 32)
    return lax.bitcast_convert_type(found, dtype)


def _as_words(array: Array) -> Array:
    """JAX's own cast to a narrower type adds an axis, which `vmap` may mistake for its own."""
    bits = lax.bitcast_convert_type(array, np.dtype(f"u{array.dtype.itemsize}"))
    return bits if bits.dtype == np.uint32 else jnp.stack([bits, bits >> 32], -1).astype(np.uint32)


def _from_words(function: Callable[..., Any], dtype: np.dtype, *words: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = function(*(np.asarray(a).ravel().view(dtype).astype(float) for a in words))
        return found.astype(dtype).view(np.uint32).reshape(words[0].shape)
