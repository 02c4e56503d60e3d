"""Threefry random numbers, with the same bits as JAX gives."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_prng_impl as threefry

from jaxvq._common.arrays import over
from jaxvq._compiler.graph.nodes import Node
from jaxvq._compiler.primitives.table import Call, in_jax, rule

# The constants of Threefry-2x32 with 20 rounds (Salmon and others, 2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


@rule("threefry2x32")
def _threefry(call: Call, key0: Node, key1: Node, x: Node, y: Node) -> list[Node]:
    apply = call.graph.map
    keys = key0, key1, apply("xor", apply("xor", key0, key1), _PARITY)
    x, y = apply("add", x, key0), apply("add", y, key1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = apply("add", x, y)
            turned = apply(
                "or", apply("shift_left", y, bits), apply("shift_right_logical", y, 32 - bits)
            )
            y = apply("xor", x, turned)
        x = apply("add", x, keys[group % 3])
        y = apply("add", y, apply("add", keys[(group + 1) % 3], group))
    return [x, y]


@in_jax("iota_2x32_shape")
def _counters(*, shape: tuple[int, ...], **_: Any) -> tuple[Array, Array]:
    """The high and low words of each entry's position. No kernel has room for 2³² entries."""
    return jnp.zeros(shape, np.uint32), jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


@in_jax("random_seed")
def _seed(seeds: Array, **_: Any) -> Array:
    return over(threefry.seed, seeds.ndim)(seeds)


@in_jax("random_bits")
def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...], **_: Any) -> Array:
    return over(lambda key: threefry.random_bits(key, bit_width, shape), keys.ndim - 1)(keys)


@in_jax("random_split")
def _split(keys: Array, *, shape: tuple[int, ...], **_: Any) -> Array:
    return over(lambda key: threefry.split(key, shape), keys.ndim - 1)(keys)


@in_jax("random_fold_in")
def _fold_in(keys: Array, data: Array) -> Array:
    shape = np.broadcast_shapes(keys.shape[:-1], data.shape)
    keys, data = jnp.broadcast_to(keys, (*shape, 2)), jnp.broadcast_to(data, shape)
    return over(threefry.fold_in, len(shape))(keys, data)
