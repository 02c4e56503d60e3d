"""A function that gets stand-ins, run as a private copy whose `np` knows of them.

NumPy hands most calls to their arguments. But `np.array([a, b])`, `np.sum` of a list, `np.zeros`
and `A.dot(x)` ask no argument, and only a copy with other globals can have those in time.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import in_native_order
from jaxvq._tracing.copies import JITTED, copy_of, package, without_jit
from jaxvq._tracing.from_numpy.stand_in import StandIn, apply, is_traced, plain, wrapped
from jaxvq._tracing.from_numpy.twins import twin

_PYTHON: Any = types.FunctionType, types.MethodType, functools.partial, JITTED


def dispatched(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with what NumPy and SciPy would do to a tracer done by JAX."""

    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            found = _copy(fun)(*wrapped(args), **wrapped(kwargs))
        return jax.tree.map(plain, found, is_leaf=lambda node: isinstance(node, StandIn))

    return call


class _Proxy:
    """A module, a function or one of SciPy's distributions, as the copy sees it."""

    def __init__(self, original: Any) -> None:
        vars(self)["_original"] = original

    def __getattr__(self, name: str) -> Any:
        return _substitute(getattr(self._original, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._original, name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function: Any = self._original
        if hasattr(function, "logcdf") and is_traced((args, kwargs)):
            return _Frozen(self, args, kwargs)
        if not isinstance(function, _PYTHON) or function is np.piecewise:
            return apply(function, *args, **kwargs)
        if not is_traced((args, kwargs)):
            return wrapped(function(*plain(args), **plain(kwargs)))
        if package(function) in ("numpy", "scipy") and twin(function):
            return apply(function, *args, **kwargs)
        return _copy(function)(*wrapped(args), **wrapped(kwargs))


class _Frozen:
    """A distribution with its parameters, as in `norm(0, width).pdf(x)`."""

    def __init__(self, distribution: _Proxy, args: Any, kwargs: Any) -> None:
        self._given = distribution, args, kwargs

    def __getattr__(self, name: str) -> Any:
        distribution, args, kwargs = self._given
        return lambda *x: getattr(distribution, name)(*x, *args, **kwargs)


def _substitute(value: Any) -> Any:
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return StandIn(in_native_order(value).view(), is_writable=False)
    if isinstance(value, np.vectorize):
        return _copy(value)
    if type(value) is tuple:
        return tuple(map(_substitute, value))
    if isinstance(value, type) or (home := package(value)) in ("jax", "math", "builtins"):
        return value
    is_numpy = home in ("numpy", "scipy") and callable(value) and _is_a_function(value)
    return _Proxy(value) if is_numpy or isinstance(value, (*_PYTHON, types.ModuleType)) else value


def _is_a_function(value: Any) -> bool:
    """Or a distribution. A spline or a polynomial is neither."""
    return hasattr(value, "__name__") or hasattr(value, "logcdf")


def _copy(fun: Any) -> Any:
    if isinstance(fun, np.vectorize) and not (fun.signature or fun.excluded):
        mapped = jnp.vectorize(dispatched(fun.pyfunc))
        return lambda *args: wrapped(mapped(*plain(args))) if is_traced(args) else fun(*plain(args))
    return copy_of(without_jit(fun), _substitute, {"isinstance": _isinstance})


def _isinstance(value: Any, kinds: Any) -> bool:
    """A stand-in passes for what SciPy would have handed over."""
    if not isinstance(value, StandIn):
        return isinstance(value, kinds)
    return issubclass(np.ndarray if value.ndim else np.float64, kinds)
