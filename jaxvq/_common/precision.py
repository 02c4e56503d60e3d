"""Precision follows the data: float64 for one call, in a program whose JAX is set to float32."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree, is_key, setting, x64
from jaxvq._common.checks import canary, is_known

P = ParamSpec("P")
T = TypeVar("T")

_IS_WIDENED = contextvars.ContextVar("is_widened", default=False)


def is_narrow(array: Any) -> bool:
    """Whether float32 holds all that this array can."""
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and np.can_cast(dtype, np.complex64)


def is_single(array: Any) -> bool:
    """Whether it is an array of floats in single precision or less."""
    return is_narrow(array) and jnp.issubdtype(array.dtype, jnp.inexact)


def asks_for_float32(start: PyTree) -> bool:
    """A start in float32 keeps its dtype, and so does one of JAX's arrays."""
    arrays = [leaf for leaf in jax.tree.leaves(start) if not (callable(leaf) or is_key(leaf))]
    return any(isinstance(a, jax.Array) for a in arrays) or (
        bool(arrays) and all(map(is_single, arrays))
    )


def has_float64() -> bool:
    """A TPU has none."""
    device = setting("jax_default_device")
    return (getattr(device, "platform", device) or jax.default_backend()) != "tpu"


def can_widen(arrays: PyTree) -> bool:
    """Whether JAX is set to float32, and would compute with these now."""
    is_eager = all(map(is_known, [*jax.tree.leaves(arrays), canary()]))
    return is_eager and not setting("jax_enable_x64") and has_float64()


def is_widened() -> bool:
    return _IS_WIDENED.get()


@contextlib.contextmanager
def widened() -> Iterator[None]:
    token = _IS_WIDENED.set(True)
    try:
        with x64(True):
            yield
    finally:
        _IS_WIDENED.reset(token)


def in_numpy(tree: T) -> T:
    """With NumPy's arrays and scalars for JAX's, which could not keep their float64."""
    return jax.tree.map(
        lambda a: np.array(a)[()] if isinstance(a, jax.Array) and not is_key(a) else a, tree
    )


def follows_the_data(function: Callable[P, T]) -> Callable[P, T]:
    """It works in float64 if each of its arrays is NumPy's float64, or a list of numbers."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves = [leaf for leaf in jax.tree.leaves((args, kwargs)) if not is_key(leaf)]
        if any(map(is_single, leaves)) or not can_widen(leaves):
            return function(*args, **kwargs)
        with widened():
            return in_numpy(function(*args, **kwargs))

    return call
