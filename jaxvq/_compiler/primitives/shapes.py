"""Primitives that move entries by fixed amounts, and reductions."""

import itertools
from collections.abc import Sequence

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, Node
from jaxvq._compiler.primitives.table import Call, rule


@rule("iota")
def _iota(call: Call) -> Node:
    return call.graph.iota(call.shape, call.params["dimension"], call.dtype)


@rule("empty", "empty2")
def _empty(call: Call) -> Node:
    return call.graph.full(call.shape, 0, call.dtype)


@rule("broadcast_in_dim")
def _broadcast(call: Call, x: Node) -> Node:
    return call.graph.broadcast(x, call.shape, call.params["broadcast_dimensions"])


@rule("reshape", "squeeze", "expand_dims")
def _reshape(call: Call, x: Node) -> Node:
    if call.name == "reshape" and call.params.get("dimensions") is not None:
        x = call.graph.transpose(x, call.params["dimensions"])
    return call.graph.reshape(x, call.shape)


@rule("transpose")
def _transpose(call: Call, x: Node) -> Node:
    return call.graph.transpose(x, call.params["permutation"])


@rule("rev")
def _rev(call: Call, x: Node) -> Node:
    mapping = list(affine.identity(x.shape))
    for axis in call.params["dimensions"]:
        mapping[axis] = mapping[axis] * -1 + (x.shape[axis] - 1)
    return call.graph.view(x, x.shape, mapping)


@rule("slice")
def _slice(call: Call, x: Node) -> Node:
    strides = call.params["strides"] or [1] * len(x.shape)
    axes = zip(affine.identity(call.shape), strides, call.params["start_indices"], strict=True)
    return call.graph.view(x, call.shape, [i * stride + start for i, stride, start in axes])


@rule("split")
def _split(call: Call, x: Node) -> list[Node]:
    axis, sizes = call.params["axis"], call.params["sizes"]
    starts = itertools.accumulate(sizes, initial=0)
    return [
        _part(call.graph, x, axis, start, size) for start, size in zip(starts, sizes, strict=False)
    ]


@rule("unstack")
def _unstack(call: Call, x: Node) -> list[Node]:
    axis = call.params["axis"]
    return [
        call.graph.reshape(_part(call.graph, x, axis, k, 1), call.shape)
        for k in range(x.shape[axis])
    ]


@rule("concatenate")
def _concatenate(call: Call, *pieces: Node) -> Node:
    return _join(call.graph, pieces, call.params["dimension"])


@rule("stack")
def _stack(call: Call, *pieces: Node) -> Node:
    axis = call.params["axis"]
    shape = _with(call.shape, axis, 1)
    return _join(call.graph, tuple(call.graph.reshape(x, shape) for x in pieces), axis)


@rule("tile")
def _tile(call: Call, x: Node) -> Node:
    pairs = tuple(itertools.chain(*zip(call.params["reps"], x.shape, strict=True)))
    return call.graph.reshape(call.graph.broadcast(x, pairs, range(1, len(pairs), 2)), call.shape)


@rule("pad")
def _pad(call: Call, x: Node, filler: Node) -> Node:
    if x.size == 0:
        return call.graph.broadcast(filler, call.shape)
    return _padded(call.graph, x, filler, call.params["padding_config"])


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(call: Call, x: Node) -> Node:
    name = call.name.removeprefix("reduce_")
    return call.graph.reduce({"sum": "add", "prod": "mul"}.get(name, name), x, call.params["axes"])


@rule("dot_general")
def _dot_general(call: Call, left: Node, right: Node) -> Node:
    """A sum of products over (batch, left's own, right's own, contracted) axes."""
    graph, rank = call.graph, len(call.shape)
    contracted, batch = call.params["dimension_numbers"]
    shape = (*call.shape, *(left.shape[axis] for axis in contracted[0]))
    own, factors = itertools.count(len(batch[0])), []
    for x, summed, shared in zip((left, right), contracted, batch, strict=True):
        places = {a: k for k, a in enumerate(shared)} | {a: k for k, a in enumerate(summed, rank)}
        axes = [places[axis] if axis in places else next(own) for axis in range(len(x.shape))]
        factors.append(graph.broadcast(graph.convert(x, call.dtype), shape, axes))
    return graph.reduce("add", graph.map("mul", *factors), range(rank, len(shape)))


@rule("conv_general_dilated")
def _convolution(call: Call, signal: Node, weights: Node) -> Node:
    """A sum of products over (batch, group, feature, places, input feature, the window's axes)."""
    graph, params, rank = call.graph, call.params, len(call.shape)
    given, filters, made = params["dimension_numbers"]
    signal, weights = (
        graph.transpose(graph.convert(x, call.dtype), order)
        for x, order in ((signal, given), (weights, filters))
    )
    gaps = [
        (*ends, step - 1)
        for ends, step in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    signal = _padded(graph, signal, graph.full((), 0, call.dtype), [(0, 0, 0)] * 2 + gaps)
    by_feature, by_batch = params["feature_group_count"], params["batch_group_count"]
    rows, features, *sizes = (call.shape[axis] for axis in made)
    each, inputs = features // (by_feature * by_batch), weights.shape[1]
    shape = (rows, by_feature * by_batch, each, *sizes, *weights.shape[1:])
    row, group, feature, *rest = affine.identity(shape)
    starts, (source, *taps) = rest[: len(sizes)], rest[len(sizes) :]
    steps = zip(starts, params["window_strides"], taps, params["rhs_dilation"], strict=True)
    places = [start * stride + tap * spacing for start, stride, tap, spacing in steps]
    first = row + group * (rows * (by_batch > 1)), source + group * (inputs * (by_feature > 1))
    windows = graph.view(signal, shape, [*first, *places])
    factors = graph.view(weights, shape, [group * each + feature, source, *taps])
    sums = graph.reduce("add", graph.map("mul", windows, factors), range(rank + 1, len(shape)))
    order = [made.index(axis) for axis in range(rank)]
    return graph.transpose(graph.reshape(sums, (rows, features, *sizes)), order)


def _padded(graph: Graph, x: Node, filler: Node, widths: Sequence[tuple[int, int, int]]) -> Node:
    for axis, (low, high, between) in enumerate(widths):
        if between:
            spread = _with(x.shape, axis, (x.shape[axis] - 1) * (between + 1) + 1)
            mapping = _with(affine.identity(x.shape), axis, affine.symbol(axis) * (between + 1))
            x = graph.put(graph.broadcast(filler, spread), x, graph.full((), 1, BOOL), mapping, {})
        length = low + x.shape[axis] + high
        if low > 0 or high > 0:
            ends = [graph.broadcast(filler, _with(x.shape, axis, max(k, 0))) for k in (low, high)]
            x = _join(graph, (ends[0], x, ends[1]), axis)
        x = _part(graph, x, axis, max(-low, 0), length)
    return x


def _part(graph: Graph, x: Node, axis: int, start: int, size: int) -> Node:
    mapping = _with(affine.identity(x.shape), axis, affine.symbol(axis) + int(start))
    return graph.view(x, _with(x.shape, axis, int(size)), mapping)


def _join(graph: Graph, pieces: tuple[Node, ...], axis: int) -> Node:
    *starts, total = itertools.accumulate((x.shape[axis] for x in pieces), initial=0)
    corners = [_with((0,) * len(pieces[0].shape), axis, start) for start in starts]
    shape = _with(pieces[0].shape, axis, total)
    return graph.assemble(shape, list(zip(pieces, corners, strict=True)))


def _with(entries: tuple, axis: int, entry: object) -> tuple:
    return (*entries[:axis], entry, *entries[axis + 1 :])
