"""Primitives with computed indices. Every start is clamped, so no access leaves its array."""

from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import Place, Shape
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, Node, Unsupported
from jaxvq._compiler.primitives.table import Call, rule

_COMBINE = {"": None, "add": "add", "sub": "sub", "mul": "mul", "min": "min", "max": "max"}


@rule("dynamic_slice")
def _dynamic_slice(call: Call, x: Node, *starts: Node) -> Node:
    inside, _ = _clamp_starts(call.graph, dict(enumerate(starts)), x.shape, call.shape)
    return call.graph.take(x, call.shape, affine.identity(call.shape), inside)


@rule("dynamic_update_slice")
def _dynamic_update_slice(call: Call, x: Node, update: Node, *starts: Node) -> Node:
    graph = call.graph
    inside, _ = _clamp_starts(graph, dict(enumerate(starts)), x.shape, update.shape)
    return graph.put(x, update, graph.full((), True, BOOL), affine.identity(update.shape), inside)


@rule("gather")
def _gather(call: Call, x: Node, indices: Node) -> Node:
    graph, numbers = call.graph, call.params["dimension_numbers"]
    if x.size == 0:
        raise Unsupported("a gather from an empty array is not supported")
    mapping, starts = _decode(
        graph,
        indices,
        call.shape,
        window_axes=numbers.offset_dims,
        dropped=numbers.collapsed_slice_dims,
        indexed=numbers.start_index_map,
        paired=zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True),
    )
    inside, valid = _clamp_starts(graph, starts, x.shape, call.params["slice_sizes"])
    taken = graph.take(x, call.shape, mapping, inside)
    if call.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return taken
    return graph.map("select", valid, taken, call.params["fill_value"])


@rule("scatter", *(f"scatter{joint}{name}" for name in _COMBINE if name for joint in "-_"))
def _scatter(call: Call, x: Node, indices: Node, updates: Node) -> Node:
    graph, numbers = call.graph, call.params["dimension_numbers"]
    combine = _COMBINE[call.name[len("scatter-") :]]
    if combine is None and call.params.get("update_jaxpr") is not None:
        update = call.params["update_jaxpr"]
        if update.eqns or update.outvars[0] is not update.invars[1]:
            raise Unsupported("a scatter that applies a function is not supported")
    if updates.size == 0:
        return x
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    mapping, starts = _decode(
        graph,
        indices,
        updates.shape,
        window_axes=numbers.update_window_dims,
        dropped=numbers.inserted_window_dims,
        indexed=numbers.scatter_dims_to_operand_dims,
        paired=zip(*batching, strict=True),
    )
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    sizes = [1 if axis in single else next(lengths) for axis in range(len(x.shape))]
    inside, valid = _clamp_starts(graph, starts, x.shape, sizes)
    if call.params["mode"] == lax.GatherScatterMode.CLIP:
        valid = graph.full((), True, BOOL)
    return graph.put(x, updates, valid, mapping, inside, combine)


def _decode(
    graph: Graph,
    indices: Node,
    shape: Shape,
    window_axes: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    paired: "zip[tuple[int, int]]",
) -> tuple[tuple[Place, ...], dict[int, Node]]:
    """XLA's dimension numbers as a map from the windows, of `shape`, to the array, and starts."""
    index = affine.identity(shape)
    batch = [index[axis] for axis in range(len(shape)) if axis not in window_axes]
    fixed: dict[int, Place] = dict.fromkeys(dropped, 0)
    fixed |= {axis: batch[partner] for axis, partner in paired}
    along = iter(index[axis] for axis in window_axes)
    rank = len(fixed) + len(window_axes)
    mapping = tuple(fixed[axis] if axis in fixed else next(along) for axis in range(rank))
    return mapping, {
        axis: graph.view(indices, shape, [*batch, k]) for k, axis in enumerate(indexed)
    }


def _clamp_starts(
    graph: Graph, starts: dict[int, Node], shape: Shape, sizes: Sequence[int]
) -> tuple[dict[int, Node], Node]:
    """The nearest starts whose windows lie inside, and whether those are the starts given."""
    inside, valid = {}, graph.full((), True, BOOL)
    for axis, start in starts.items():
        last = min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        if last == 0:
            inside[axis] = graph.full(start.shape, 0, start.dtype)
        else:
            inside[axis] = graph.map("min", graph.map("max", start, 0), last)
        valid = graph.map("and", valid, graph.map("eq", inside[axis], start))
    return inside, valid
