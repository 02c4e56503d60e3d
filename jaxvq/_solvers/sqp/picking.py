"""Entries at places that differ from lane to lane, in the forms that suit lanes side by side."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this length, looking at every entry is faster than a gather.
_SHORT = 24


def indices(array: Array) -> Array:
    return jnp.arange(len(array), dtype=jnp.int32)


def at(array: Array, place: Array) -> Array:
    """`array[place]`. A place out of range gives something finite."""
    if len(array) > _SHORT:
        return lax.dynamic_index_in_dim(array, place, 0, False, allow_negative_indices=False)
    is_it = (indices(array) == place).reshape(-1, *[1] * (array.ndim - 1))
    return jnp.sum(jnp.where(is_it, array, 0), 0, array.dtype)


def largest(vector: Array) -> tuple[Array, Array]:
    """The first largest entry and its place. A knockout waits on fewer comparisons than a scan."""
    if len(vector) > _SHORT:
        return jnp.max(vector), lax.argmax(vector, 0, jnp.int32)

    def between(first: int, last: int) -> tuple[Array, Array]:
        if last - first == 1:
            return lax.index_in_dim(vector, first, 0, False), jnp.int32(first)
        (a, i), (b, j) = between(first, (first + last) // 2), between((first + last) // 2, last)
        return lax.select(b > a, b, a), lax.select(b > a, j, i)

    return between(0, len(vector))
