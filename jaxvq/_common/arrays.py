"""Array and control-flow helpers that every layer shares."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

P = ParamSpec("P")
T = TypeVar("T")
PyTree = Any
ArrayOrNone = Any
"""An array that some kinds of solve do without, and leave None. That is known while tracing."""
Scalar = Any
"""A Python number or an array of shape (), traced or not."""

# Up to this n, a product with a matrix is cheaper inside its neighbours' loop than on its own.
_FUSED_N = 12


def dot(u: Array, v: Array) -> Array:
    """uᵀv. A product and a sum fuse with their neighbours, and no device rounds them."""
    return jnp.sum(u * v)


def matmul(a: Array, b: Array) -> Array:
    """a @ b in full precision: TPUs and recent GPUs round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector in full precision, in the form that is fastest at its size."""
    if vector.size > _FUSED_N:
        return matmul(matrix, vector)
    # A sum of columns fuses with its neighbours, where a reduction is a kernel of its own.
    return functools.reduce(jnp.add, (matrix[:, j] * vector[j] for j in range(vector.size)))


def outer(vector: Array) -> Array:
    return vector[:, None] * vector[None, :]


def max_norm(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def norm(vector: Array, order: float) -> Array:
    """A vector norm that neither overflows nor underflows before its result does."""
    largest = max_norm(vector)
    if order == jnp.inf:
        return largest
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1), order)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def first_that_holds(outcomes: Sequence[tuple[Array, Any]], otherwise: Any) -> Array:
    """The outcome beside the first true condition. Unlike `jnp.select`, this fuses."""
    for condition, outcome in reversed(outcomes):
        otherwise = jnp.where(condition, outcome, otherwise)
    return otherwise


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if `condition`, else `state`.

    This is a loop of at most one pass, because XLA keeps a loop's buffers in place but copies
    what passes through `lax.cond` untouched.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), change(carry[1])),
        (condition, state),
    )[1]


def promoting(function: Callable[P, T]) -> Callable[P, T]:
    """It counts a flag as 0 or 1, whatever rules of promotion the user has chosen."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call


def as_floats(*arrays: Any) -> list[Array]:
    """The arrays in one floating dtype of at least single precision."""
    with jax.numpy_dtype_promotion("standard"):
        given = [jnp.asarray(array) for array in arrays]
        dtype = jnp.promote_types(jnp.result_type(*given, float), jnp.float32)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"Matrices and vectors must be real, but got {dtype}.")
    return [array.astype(dtype) for array in given]


def cast_floats(tree: T, dtype: Any) -> T:
    """Bring the numbers of a rule or a line search to the working dtype, leaving keys alone."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else jnp.asarray(leaf, dtype), tree)


def x64(enabled: bool) -> Any:
    """A context that turns 64-bit types on or off for this thread."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(enabled)
    from jax.experimental import enable_x64  # type: ignore[attr-defined]

    return enable_x64(enabled)


def setting(name: str) -> Any:
    """One of JAX's settings, as this thread sees it."""
    return getattr(jax.config, name)


def full_precision() -> Any:
    """A context in which a product has full precision, unless the user chose another.

    By default TPUs, and GPUs from the A100 on, round the factors of a float32 product to ten bits
    or fewer. The setting is part of `jax.jit`'s key, so it reaches jitted helpers too.
    """
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


def array_module(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is JAX's, or else NumPy, which keeps float64."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def in_native_order(value: Any) -> Any:
    """JAX refuses the big-endian arrays of FITS files."""
    is_swapped = isinstance(value, np.ndarray) and not value.dtype.isnative
    return value.astype(value.dtype.newbyteorder("=")) if is_swapped else value


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def log_det_of_factor(factor: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


def zeros_like(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def over(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function`, mapped over so many axes in front."""
    return function if rank == 0 else jax.vmap(over(function, rank - 1))
