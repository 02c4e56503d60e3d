"""For a function of NumPy or SciPy, the one that does the same to JAX's arrays."""

import functools
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxvq._common.arrays import in_native_order
from jaxvq._tracing.from_numpy import special

_MODULES = {
    **{f"numpy{part}": f"jax.numpy{part}" for part in ("", ".linalg", ".fft")},
    **{
        f"scipy.{part}": f"jax.scipy.{part}"
        for part in ("special", "linalg", "signal", "integrate", "fft")
    },
}

# Their lists are of arrays, where any other list is one.
_TAKE_SEVERAL = {"concatenate", "concat", "stack", "hstack", "vstack", "dstack", "column_stack"}
_TAKE_SEVERAL |= {"select", "choose", "multi_dot", "block", "piecewise"}


class Untraceable(TypeError):
    """Its message is the cure."""


@functools.lru_cache(maxsize=1024)
def twin(function: Any) -> Callable[..., Any] | None:
    """It takes what NumPy takes: lists, pandas' columns, and float64 as a dtype."""
    name = getattr(function, "__name__", "")
    if (found := _counterpart(function, name)) is None:
        return None

    def read(value: Any) -> Any:
        several = name in _TAKE_SEVERAL and isinstance(value, list | tuple)
        return list(map(_as_array, value)) if several else _as_array(value)

    return lambda *args, **kwargs: found(
        *map(read, args), **{k: read(a) for k, a in kwargs.items()}
    )


def _counterpart(function: Any, name: str) -> Any:
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc):
        return _of_a_method(owner, name)
    if type(owner).__module__.startswith("scipy.stats"):
        return _of_a_distribution(owner, name)
    for theirs, ours in _MODULES.items():
        if name in _OWN.get(theirs, ()) and _exports(theirs, name, function):
            return _OWN[theirs][name]
        if _exports(theirs, name, function):
            module = importlib.import_module(ours)
            if found := getattr(module, _RENAMED.get(name, name), None):
                return found
    is_real = isinstance(function, np.ufunc) and "d" * function.nin + "->d" in function.types
    return special.called_back(function) if is_real else None


def _exports(module: str, name: str, function: Any) -> bool:
    """A module that was never imported has no function in use."""
    return module in sys.modules and vars(sys.modules[module]).get(name) is function


def _of_a_method(ufunc: np.ufunc, name: str) -> Any:
    if name == "outer" and (elementwise := twin(ufunc)):
        return lambda a, b: elementwise(jnp.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b)
    return None if name == "at" else getattr(getattr(jnp, ufunc.__name__, None), name, None)


def _of_a_distribution(distribution: Any, name: str) -> Any:
    stats, kind = importlib.import_module("jax.scipy.stats"), getattr(distribution, "name", None)
    found = getattr(getattr(stats, kind or "", None), name, None)
    if (found := found or method_of(kind or "", name)) is None:
        return None
    return within_its_domain(distribution, found)


def _as_array(value: Any) -> Any:
    """A tuple of integers is a shape or names axes."""
    if isinstance(value, jax.core.Tracer | int | float):
        return value
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.number)):
        return jax.dtypes.canonicalize_dtype(value)
    if isinstance(value, list | range | tuple):
        leaves = jax.tree.leaves(value)
        if isinstance(value, tuple) and all(isinstance(a, int | np.integer) for a in leaves):
            return value
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return jnp.asarray(jax.tree.map(_as_array, value, is_leaf=lambda a: a is not value))
        return np.asarray(value)
    is_foreign = hasattr(value, "__array__") and not isinstance(value, np.ndarray | np.generic)
    is_foreign &= not isinstance(value, jax.Array | type)
    return in_native_order(np.asarray(value) if is_foreign else value)


def _piecewise(x: Any, conditions: Any, pieces: Any, *args: Any, **kwargs: Any) -> Any:
    """Each piece sees all of x. JAX's own maps a branch over the points, which is slower."""
    x, conditions = jnp.asarray(x), conditions if isinstance(conditions, list) else [conditions]
    values = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in pieces]
    found = values.pop() if len(values) > len(conditions) else 0
    for condition, value in zip(conditions, values, strict=True):
        found = jnp.where(condition, value, found)
    return jnp.broadcast_to(jnp.asarray(found), x.shape)


def _of_a_triangle(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy reads one triangle of a symmetric matrix, where JAX takes the mean of the two."""

    def call(a: Any, UPLO: str = "L", **options: Any) -> Any:
        is_upper = UPLO.upper() == "U" or options.get("upper", False)
        a = jnp.conj(jnp.asarray(a).mT) if is_upper else jnp.asarray(a)
        return function(jnp.tril(a) + jnp.conj(jnp.tril(a, -1).mT), **options)

    return call


_RENAMED = {"asanyarray": "asarray", "ascontiguousarray": "asarray", "psi": "digamma"}
_OWN: dict[str, dict[str, Any]] = {
    "numpy": {"piecewise": _piecewise},
    "numpy.linalg": {
        name: _of_a_triangle(getattr(jnp.linalg, name)) for name in ("cholesky", "eigh", "eigvalsh")
    },
    "scipy.special": special.FUNCTIONS,
}


class Standard(NamedTuple):
    """A distribution at `loc=0` and `scale=1`. Its functions take x and then the shapes."""

    shapes: tuple[str, ...]
    is_positive: bool
    logpdf: Callable[..., Array]
    cdf: Callable[..., Array] | None = None
    sf: Callable[..., Array] | None = None


def _log_normal(x: Array) -> Array:
    return -(x**2 + math.log(2 * math.pi)) / 2


def _log_tail(x: Array, k: Array) -> Array:
    return (0.5 / k - x) / k + log_ndtr(x - 1 / k)


_STANDARD = {
    "lognorm": Standard(
        ("s",),
        True,
        lambda x, s: _log_normal(jnp.log(x) / s) - jnp.log(s * x),
        lambda x, s: ndtr(jnp.log(x) / s),
        lambda x, s: ndtr(-jnp.log(x) / s),
    ),
    "weibull_min": Standard(
        ("c",),
        True,
        lambda x, c: jnp.log(c) + (c - 1) * jnp.log(x) - x**c,
        lambda x, c: -jnp.expm1(-(x**c)),
        lambda x, c: jnp.exp(-(x**c)),
    ),
    "rayleigh": Standard(
        (),
        True,
        lambda x: jnp.log(x) - x**2 / 2,
        lambda x: -jnp.expm1(-(x**2) / 2),
        lambda x: jnp.exp(-(x**2) / 2),
    ),
    "exponnorm": Standard(
        ("K",),
        False,
        lambda x, k: _log_tail(x, k) - jnp.log(k),
        lambda x, k: ndtr(x) - jnp.exp(_log_tail(x, k)),
        lambda x, k: ndtr(-x) + jnp.exp(_log_tail(x, k)),
    ),
    "skewnorm": Standard(
        ("a",), False, lambda x, a: math.log(2) + _log_normal(x) + log_ndtr(a * x)
    ),
}

# What each method gives at and below the `loc` of a positive distribution.
_BELOW = {"pdf": 0.0, "logpdf": -math.inf, "cdf": 0.0, "sf": 1.0}


def method_of(distribution: str, method: str) -> Callable[..., Array] | None:
    """It takes what SciPy's takes: x, the shapes, `loc` and `scale`."""
    standard = _STANDARD.get(distribution)
    if standard is None or method not in _BELOW:
        return None
    if (formula := getattr(standard, method, standard.logpdf)) is None:
        return None

    def evaluate(x: Any, *args: Any, **kwargs: Any) -> Array:
        given = dict(zip((*standard.shapes, "loc", "scale"), args, strict=False), **kwargs)
        loc, scale = given.pop("loc", 0.0), given.pop("scale", 1.0)
        if given.keys() != set(standard.shapes):
            raise TypeError(f"`{distribution}` takes {standard.shapes}, but got {tuple(given)}.")
        x = jnp.asarray((x - loc) / scale, float)
        is_below = standard.is_positive & (x <= 0)
        found = formula(jnp.where(is_below, 1, x), *given.values())
        found = found - jnp.log(scale) if method.endswith("pdf") else found
        return jnp.where(is_below, _BELOW[method], jnp.exp(found) if method == "pdf" else found)

    return evaluate


def within_its_domain(distribution: Any, method: Callable[..., Array]) -> Callable[..., Array]:
    """SciPy gives NaN for a scale or a shape that is out of range, where JAX gives some number."""
    if not hasattr(distribution, "_shape_info"):
        return method
    shapes = distribution._shape_info()
    names = *(shape.name for shape in shapes), "loc", "scale"

    def evaluate(x: Any, *args: Any, **kwargs: Any) -> Array:
        given = dict(zip(names, args, strict=False), **kwargs)
        is_valid = jnp.greater(given.get("scale", 1), 0)
        for shape in (shape for shape in shapes if shape.name in given):
            (low, high), value = shape.endpoints, given[shape.name]
            is_valid &= (value >= low if shape.inclusive[0] else value > low) & (value <= high)
        return jnp.where(is_valid, method(x, *args, **kwargs), jnp.nan)

    return evaluate
