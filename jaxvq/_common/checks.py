"""Argument checks, which give a flag for a traced value, and warnings."""

import inspect
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Flag = Any
"""True, or a traced boolean that a lane turns into a status."""

# Far above what inverting a matrix in float32 leaves behind, far below a matrix built wrongly.
_ASYMMETRY = 1e-3


def is_known(value: Any) -> bool:
    """Whether this process can read the value now."""
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


@jax.jit
def canary() -> jax.Array:
    """A tracer under `jit`, even where every input is a constant."""
    return jnp.zeros((), bool)


def peek(value: Any) -> Any:
    """The value on the host if it is known, so that a test of it stays out of any trace."""
    return np.asarray(value) if isinstance(value, jax.Array) and is_known(value) else value


def require(condition: Any, message: str, *values: Any) -> Flag:
    """Raise `message.format(*values)` if `condition` is known to fail anywhere."""
    if condition is True:
        return True
    if not is_known(condition):
        return jnp.all(condition)
    if not np.all(condition):
        raise ValueError(message.format(*values))
    return True


def number(name: str, value: Any) -> Any:
    """`peek(value)`, for an argument that must be a real number or an array of them."""
    if isinstance(value, float | int):
        return value
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"`{name}` must be a real number, but got {value!r}.")
    return peek(value)


def count(name: str, value: Any, least: int) -> int:
    """An argument that must be a plain integer, since it sets a shape."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {value}.")
    return int(value)


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {example}, but got {value!r}.")


def square(name: str, matrix: Any, **vectors: Any) -> int:
    """The order of a square matrix, which the named vectors must share."""
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {shape}.")
    for label, vector in vectors.items():
        if np.shape(vector) != shape[:1]:
            raise ValueError(
                f"`{label}` must have shape {shape[:1]} to match `{name}`, "
                f"but has shape {np.shape(vector)}."
            )
    return shape[0]


def positive_definite(name: str, matrix: Any) -> Flag:
    """Check that a matrix, or each of a stack, is symmetric and positive definite."""
    known = is_known(matrix)
    xp: Any = np if known else jnp
    matrix = np.asarray(matrix, float) if known else matrix
    message = f"`{name}` must be positive definite, but has {{}}."
    valid = require(xp.isfinite(matrix), message, "a NaN or infinite entry")
    root = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    valid &= require(
        xp.abs(matrix - matrix.mT) <= _ASYMMETRY * root[..., :, None] * root[..., None, :],
        f"`{name}` must be symmetric, but differs from its transpose. Pass (M + M.T) / 2.",
    )
    try:
        return valid & require(xp.isfinite(xp.linalg.cholesky(matrix)), message, "no factor")
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(matrix).min()
        raise ValueError(message.format(f"the eigenvalue {lowest:.3g}")) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("jaxvq.", "scipy.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
