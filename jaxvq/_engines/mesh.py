"""A batch that is sharded over a mesh: each device solves its share, and none communicates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxvq._common.arrays import PyTree, setting
from jaxvq._engines.batch import Batch


class Spread(NamedTuple):
    """One dimension of a batch, spread over some axes of a mesh."""

    mesh: Any
    names: tuple[str, ...]
    dimension: int
    gather: bool = False
    """Whether the result is replicated, because the caller's arrays were."""

    @property
    def devices(self) -> int:
        return math.prod(self.mesh.shape[name] for name in self.names)

    def share_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one device's part of a batch."""
        share = -(-shape[self.dimension] // self.devices)
        return *shape[: self.dimension], share, *shape[self.dimension + 1 :]


def find_spread(batch: Batch) -> Spread | None:
    """How the batch is sharded, if an array or `jax.set_mesh` names a mesh of several devices.

    A tracer on automatic axes shows its mesh but not its partition, and then all axes are used.
    """
    mesh: Any = jax.sharding.get_abstract_mesh()
    for leaf, axes in zip(jax.tree.leaves(batch.problem), batch.axes, strict=True):
        if (sharding := mesh_sharding(leaf)) is None:
            continue
        for dimension, names in zip(axes, sharding.spec, strict=False):
            if names:
                return Spread(
                    sharding.mesh, (names,) if isinstance(names, str) else names, dimension
                )
        mesh = sharding.mesh
    if not batch.shape or not _spans_devices(mesh):
        return None
    longest = batch.shape.index(max(batch.shape))
    return Spread(mesh, mesh.axis_names, longest, gather=AxisType.Explicit in mesh.axis_types)


def solve_on_mesh(solve: Callable[[Batch], PyTree], spread: Spread, batch: Batch) -> PyTree:
    """`solve` on each device's share. A batch that does not divide repeats its last problem."""
    mesh, names, dimension, gather = spread
    size, shape = batch.shape[dimension], spread.share_of(batch.shape)
    spare = shape[dimension] * spread.devices - size

    def spec(axes: tuple[int, ...]) -> PartitionSpec:
        return PartitionSpec(*(names if axis == dimension else None for axis in axes))

    def pad(leaf: Any, axes: tuple[int, ...]) -> Any:
        if spare and dimension in axes:
            last = jnp.minimum(jnp.arange(size + spare), size - 1)
            leaf = jnp.take(place(leaf, mesh, PartitionSpec()), last, axes.index(dimension))
        return place(leaf, mesh, spec(axes))

    def trim(leaf: jax.Array) -> jax.Array:
        return jax.lax.slice_in_dim(place(leaf, mesh, PartitionSpec()), 0, size, axis=dimension)

    results = jax.shard_map(
        lambda problem: solve(batch._replace(problem=problem, shape=shape)),
        mesh=mesh,
        in_specs=(batch.map(lambda _, axes: spec(axes)),),
        out_specs=spec(tuple(range(len(shape)))),
        check_vma=False,
    )(batch.map(pad))
    return jax.tree.map(trim, results) if spare or gather else results


def mesh_sharding(leaf: Any) -> NamedSharding | None:
    """The leaf's sharding, if it spans several devices and is not inside a `shard_map` already."""
    traced = isinstance(leaf, jax.core.Tracer)
    sharding = getattr(jax.typeof(leaf) if traced else leaf, "sharding", None)
    on_mesh = isinstance(sharding, NamedSharding) and _spans_devices(sharding.mesh)
    return sharding if on_mesh else None


def place(leaf: Any, mesh: Any, spec: PartitionSpec) -> Any:
    """On explicit axes JAX must be told where an array goes. On automatic ones it decides."""
    if AxisType.Explicit not in mesh.axis_types:
        return leaf
    return jax.sharding.reshard(leaf, NamedSharding(mesh, spec))


def _spans_devices(mesh: Any) -> bool:
    return mesh.size > 1 and AxisType.Manual not in mesh.axis_types


def device_of(arrays: PyTree) -> Any:
    """Where JAX would compute: with an array that is committed to a device, or else by default."""
    for leaf in jax.tree.leaves(arrays):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            return next(iter(leaf.devices()))
    device = setting("jax_default_device")
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
