"""Float64 for one call, in a program whose JAX is set to float32.

JAX remembers what it made of a NumPy array for as long as any trace holds it, whatever the setting
was. An array that a user's jitted function closes over would so come back in the wrong dtype, to us
or later to them. So a widened trace runs a copy of the function, without `jit`, on its own views.
"""

import contextlib
import contextvars
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree, setting, x64
from jaxvq._common.checks import canary, is_known
from jaxvq._tracing.copies import JITTED, copy_of, package, without_jit
from jaxvq._tracing.snapshot import made_of

_IS_WIDENED = contextvars.ContextVar("is_widened", default=False)


def can_widen(arrays: PyTree) -> bool:
    """Whether JAX is set to float32, and would compute with these now, on a CPU."""
    if setting("jax_enable_x64") or not all(map(is_known, [*jax.tree.leaves(arrays), canary()])):
        return False
    device = setting("jax_default_device")
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


@contextlib.contextmanager
def widened() -> Iterator[None]:
    token = _IS_WIDENED.set(True)
    try:
        with x64(True):
            yield
    finally:
        _IS_WIDENED.reset(token)


def kept_apart(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, in a form that is safe to trace now."""
    if not _IS_WIDENED.get():
        return fun
    copy = copy_of(plain := without_jit(fun), _own)
    return copy if copy is plain else made_of(copy, fun)


def _own(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view()
    is_function = isinstance(value, (types.FunctionType, JITTED))
    if not is_function or package(value) in ("jax", "numpy", "scipy"):
        return value

    def helper(*args: Any, **kwargs: Any) -> Any:
        return kept_apart(value)(*args, **kwargs)

    # A function may keep its state in its attributes.
    helper.__dict__ = vars(without_jit(value))
    return helper
