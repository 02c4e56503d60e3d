"""A kernel holds a random key or a complex number as a pair of words, along one more axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import Node


def is_key(aval: Any) -> bool:
    return not isinstance(aval.dtype, np.dtype) and str(aval.dtype).startswith("key<")


def is_complex(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind == "c"


def as_words(array: Any) -> Any:
    """An array as a kernel takes it."""
    if is_key(aval := jax.typeof(array)):
        return jax.random.key_data(array)
    return jnp.stack([jnp.real(array), jnp.imag(array)], -1) if is_complex(aval) else array


def from_words(words: Array, like: Any) -> Array:
    """An array of the dtype of `like`, from what a kernel gave."""
    if is_key(like):
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    return lax.complex(words[..., 0], words[..., 1]) if is_complex(like) else words


def word(graph: Graph, pair: Node, k: int) -> Node:
    return graph.view(pair, pair.shape[:-1], [*affine.identity(pair.shape[:-1]), k])


def paired(graph: Graph, first: Node, second: Node) -> Node:
    """This costs nothing where it is only taken apart again."""
    shape = np.broadcast_shapes(first.shape, second.shape)
    words = [graph.broadcast(graph.broadcast(x, shape), (*shape, 1)) for x in (first, second)]
    corners = [(*[0] * len(shape), k) for k in range(2)]
    return graph.assemble((*shape, 2), list(zip(words, corners, strict=True)))
