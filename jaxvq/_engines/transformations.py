"""A solve under JAX's transformations: `vmap` widens the batch, and derivatives are implicit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxvq._common.arrays import PyTree
from jaxvq._engines import Batch

Run = Callable[[Batch], PyTree]


def transformable(run: Run, differentiable: Callable[[Run], Run], batch: Batch) -> PyTree:
    """`run(batch)`, which never sees a tracer of `vmap` or of a derivative."""
    if not batch.is_traced:
        return run(batch)
    # Under `jit`, `custom_jvp` fails on a NumPy array that `vmap` wraps, but not on its copy.
    batch = jax.tree.map(lambda a: jnp.copy(a) if isinstance(a, jax.core.Tracer) else a, batch)
    return differentiable(functools.partial(_batchable, run))(batch)


def _batchable(run: Run, batch: Batch) -> PyTree:
    """`run`, for which a `jax.vmap` is one more dimension of the batch."""
    if not batch.is_traced:
        return run(batch)
    batchable = custom_vmap(lambda batch: run(batch))

    @batchable.def_vmap
    def widen(size: int, mapped: list[Any], batch: Batch) -> tuple[PyTree, PyTree]:
        axes = tuple(
            (0,) * varies + tuple(axis + 1 for axis in axes)
            for varies, axes in zip(jax.tree.leaves(mapped), batch.axes, strict=True)
        )
        result = _batchable(run, batch._replace(shape=(size, *batch.shape), axes=axes))
        return result, jax.tree.map(lambda _: True, result)

    return batchable(batch)
