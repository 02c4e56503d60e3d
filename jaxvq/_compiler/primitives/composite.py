"""Running totals, searches and sorts, in terms of simpler primitives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._compiler.graph.arrays import neutral
from jaxvq._compiler.graph.nodes import Unsupported
from jaxvq._compiler.primitives.table import in_jax

# A sort here compares every pair, which has no branches but is slower than XLA's beyond this.
_LONGEST_SORT = 128


def _running(name: str, operation: str, combine: Callable[[Array, Array], Array]) -> None:
    @in_jax(name)
    def accumulate(x: Array, *, axis: int, reverse: bool) -> Array:
        rows = jnp.moveaxis(x, axis, 0)
        first = jnp.full(rows.shape[1:], neutral(operation, x.dtype), x.dtype)
        totals = lax.scan(lambda a, b: (combine(a, b),) * 2, first, rows, reverse=reverse)[1]
        return jnp.moveaxis(totals, 0, axis)


_running("cumsum", "add", lax.add)
_running("cumprod", "mul", lax.mul)
_running("cummax", "max", lax.max)
_running("cummin", "min", lax.min)
_running("cumlogsumexp", "max", jnp.logaddexp)


def _position_of(name: str, extreme: Callable[..., Array]) -> None:
    @in_jax(name)
    def first_extreme(x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
        (axis,) = axes
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        places = lax.broadcasted_iota(index_dtype, x.shape, axis)
        return jnp.min(jnp.where(found, places, x.shape[axis] - 1), axis)


_position_of("argmax", jnp.max)
_position_of("argmin", jnp.min)


@in_jax("top_k")
def _top_k(x: Array, *, k: int, axis: int = -1, **_: Any) -> tuple[Array, Array]:
    rows = jnp.moveaxis(x, axis, -1)
    places = lax.broadcasted_iota(np.int32, rows.shape, rows.ndim - 1)

    def take_largest(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        largest = jnp.max(rows, -1, where=left, initial=neutral("max", x.dtype))
        found = left & ((rows == largest[..., None]) | (rows != rows))
        place = jnp.min(jnp.where(found, places, rows.shape[-1]), -1)
        return left & (places != place[..., None]), (largest, place)

    values, indices = lax.scan(take_largest, jnp.ones(rows.shape, bool), length=k)[1]
    return jnp.moveaxis(values, 0, axis), jnp.moveaxis(indices, 0, axis)


@in_jax("polynomial")
def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    """The constant term comes first."""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@in_jax("sort")
def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """An entry's place is the count of those that go before it."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    if (length := rows[0].shape[-1]) > _LONGEST_SORT:
        raise Unsupported(f"a sort of more than {_LONGEST_SORT} entries is faster in XLA")
    places = jnp.arange(length, dtype=np.int32)
    before = places[None, :] < places[:, None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., :, None]
        less = (other < own) | ((own != own) & (other == other))
        before = less | (before & ((other == own) | ((own != own) & (other != other))))
    ranks = jnp.sum(before, -1, dtype=np.int32)
    moved = [jnp.put_along_axis(x, ranks, x, -1, inplace=False) for x in rows]
    return [jnp.moveaxis(x, -1, dimension) for x in moved]
