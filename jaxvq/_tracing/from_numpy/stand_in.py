"""An array that behaves as NumPy's do, and may hold a tracer."""

import functools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import in_native_order
from jaxvq._tracing.copies import JITTED, copy_of, package, without_jit
from jaxvq._tracing.from_numpy.twins import Untraceable, twin

_VIEWS = "reshape", "ravel", "squeeze"


@jax.tree_util.register_pytree_node_class
class StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    """What NumPy does to it is done by JAX if a tracer takes part, and otherwise by NumPy.

    So what follows from data alone keeps its precision, and can select entries. Writing to it
    replaces its value, and never changes the array that it was made from.
    """

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: Any, is_writable: bool = True) -> None:
        self._value, self._is_writable = value, is_writable

    @property
    def value(self) -> Any:
        return self._value

    def assign(self, value: Any) -> None:
        if not self._is_writable:
            raise Untraceable(_OUTSIDE)
        self._value = value

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), *args, **kwargs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return apply(function, *args, **kwargs)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        if name == "T":
            return View(self, lambda a: a.T, lambda a: self.assign(a.T))
        if name in ("fill", "sort"):
            change = np.sort if name == "sort" else np.full_like
            return lambda *args, **kwargs: self.assign(plain(change(self, *args, **kwargs)))
        if not callable(found := getattr(self.value, name)):
            return wrapped(found)

        def method(*args: Any, **kwargs: Any) -> Any:
            args, kwargs = plain((args, kwargs))
            if name in _VIEWS:
                read = operator.methodcaller(name, *args, **kwargs)
                return View(self, read, lambda a: self.assign(a.reshape(self.shape)))
            value = jnp.asarray(self.value) if is_traced((args, kwargs)) else self.value
            if name == "astype" and is_traced(value):
                return StandIn(value.astype(jax.dtypes.canonicalize_dtype(*args[:1], **kwargs)))
            return wrapped(getattr(value, name)(*args, **kwargs))

        return method

    def __getitem__(self, index: Any) -> Any:
        index = _as_index(index)
        found = (jnp.asarray(self.value) if is_traced(index) else self.value)[index]
        parts = index if isinstance(index, tuple) else (index,)
        if np.ndim(found) == 0 or any(hasattr(part, "__len__") for part in parts):
            return wrapped(found)
        return View(self, lambda a: a[index], lambda a: self.__setitem__(index, a), found)

    def __setitem__(self, index: Any, new: Any) -> None:
        index, new = _as_index(index), plain(new)
        if not is_traced((self.value, index, new)):
            changed = np.array(self.value)
            changed[index] = new
            return self.assign(changed)
        value = jnp.asarray(self.value)
        new = jnp.asarray(new).astype(value.dtype)
        is_mask = getattr(index, "dtype", None) == np.bool_ and index.shape == value.shape
        if is_mask and not new.ndim:
            return self.assign(jnp.where(index, new, value))
        return self.assign(value.at[index].set(new))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __index__(self) -> int:
        return operator.index(self.value)

    def __format__(self, _: str) -> str:
        return str(self.value)

    def __repr__(self) -> str:
        return repr(self.value)

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [self.value], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "StandIn":
        return StandIn(*children)


@jax.tree_util.register_pytree_node_class
class View(StandIn):
    """A part of another, so that a change to either shows in both."""

    def __init__(
        self, base: StandIn, read: Callable[..., Any], write: Callable[..., None], value: Any = None
    ) -> None:
        self._base, self._read, self._write = base, read, write
        self._source, self._value = base.value, read(base.value) if value is None else value

    @property
    def value(self) -> Any:
        source = self._base.value
        return self._value if source is self._source else self._read(source)

    def assign(self, value: Any) -> None:
        self._write(value)


_OUTSIDE = (
    "A parameter cannot be written into an array that was made elsewhere. Write `y = y + z` for "
    "`y += z`, or make the array here, with `np.zeros` or `y.copy()`."
)


def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
    """What a function of NumPy or SciPy gives, for arguments that may hold tracers."""
    out = kwargs.pop("out", None)
    out, where = out[0] if isinstance(out, tuple) and len(out) == 1 else out, True
    if isinstance(function, np.ufunc):
        where = kwargs.pop("where", True)
    args, kwargs = plain(args), plain(kwargs)
    # The pieces may close over parameters.
    if is_traced((args, kwargs)) or function is np.piecewise:
        if (counterpart := twin(function)) is None:
            raise Untraceable(
                f"JAX has nothing like `{function.__name__}`. Write it with simpler functions, "
                "or apply it to the data alone."
            )
        found = counterpart(*args, **kwargs)
    else:
        with np.errstate(all=None if where is True else "ignore"):
            found = function(*args, **kwargs)
    if out is None:
        return wrapped(found)
    found = found if where is True else plain(apply(np.where, where, found, out))
    if not isinstance(out, StandIn) and is_traced(found):
        raise Untraceable(_OUTSIDE)
    # SciPy's parameters are scalars, which `+=` replaces and does not change.
    if out.ndim == 0:
        return wrapped(found)
    if isinstance(out, StandIn) and (out.shape, out.dtype) == (found.shape, found.dtype):
        out.assign(found)
    else:
        out[...] = found
    return out


def wrapped(value: Any) -> Any:
    """With a stand-in for each array."""
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        return StandIn(value) if getattr(value.dtype, "kind", "V") in "biufc" else value
    return _map(wrapped, value)


def plain(value: Any) -> Any:
    """Without stand-ins."""
    return value.value if isinstance(value, StandIn) else _map(plain, value)


def is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(is_traced, value.values() if isinstance(value, dict) else value))
    return isinstance(value.value if isinstance(value, StandIn) else value, jax.core.Tracer)


def _map(function: Callable[[Any], Any], value: Any) -> Any:
    """Over a list, tuple or dict. One that does not change stays itself, as it may be a log."""
    if type(value) is dict:
        items = _map(function, old := list(value.values()))
        return value if items is old else dict(zip(value, items, strict=True))
    if type(value) not in (list, tuple) and not hasattr(type(value), "_make"):
        return value
    items = list(map(function, value))
    if all(map(operator.is_, items, value)):
        return value
    return getattr(value, "_make", type(value))(items)


def _as_index(index: Any) -> Any:
    index = plain(index)
    return np.asarray(index) if isinstance(index, list) else index


# A function that gets stand-ins, run as a private copy whose `np` knows of them.
#
# NumPy hands most calls to their arguments. But `np.array([a, b])`, `np.sum` of a list, `np.zeros`
# and `A.dot(x)` ask no argument, and only a copy with other globals can have those in time.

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
