"""A graph's operations on entries, each rewritten into less work with the same result."""

from typing import Any

import numpy as np

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.arrays import Arrays
from jaxvq._compiler.graph.nodes import BOOL, Kind, Node

_TESTS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})

# Enough to turn constant indices and flags into numbers. LLVM folds the floats.
_FOLDS: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "not": np.invert,
    "convert": lambda value: value,
}

# A division takes as long as some thirty multiplications, and its replacement as six.
_FEWEST_DIVISIONS = 3


class Graph(Arrays):
    def map(self, operation: str, *operands: Any, dtype: np.dtype | None = None) -> Node:
        """An operation on entries. Numbers take the dtype of the last node, and all broadcast."""
        nodes = [x for x in operands if isinstance(x, Node)]
        like, shape = nodes[-1].dtype, nodes[0].shape
        if any(x.shape != shape for x in nodes):
            shape = np.broadcast_shapes(*(x.shape for x in nodes))
        inputs = [
            self.broadcast(x, shape) if isinstance(x, Node) else self.full(shape, x, like)
            for x in operands
        ]
        if dtype is None:
            dtype = BOOL if operation in _TESTS else like
        if (simpler := _simplify(self, operation, inputs, dtype)) is not None:
            return simpler
        if shape and all(x.kind is Kind.VIEW for x in inputs):
            axes = sorted(affine.symbols(place for x in inputs for place in x.detail))
            if len(axes) < len(shape):
                # Along the other axes nothing changes, so the work is done once and broadcast.
                core = [self._along(x, axes) for x in inputs]
                return self.broadcast(self.map(operation, *core, dtype=dtype), shape, axes)
        return self.node(Kind.MAP, inputs, operation, shape, dtype)

    def convert(self, x: Node, dtype: np.dtype) -> Node:
        return x if x.dtype == dtype else self.map("convert", x, dtype=dtype)


def _simplify(graph: Graph, operation: str, inputs: list[Node], dtype: np.dtype) -> Node | None:
    """A simpler node for `operation(*inputs)`, if there is one."""
    known = [x.known for x in inputs]
    if operation == "select":
        return _select(graph, *inputs)
    if operation == "div" and dtype.kind == "f" and _is_shared_divisor(*inputs):
        return _divide_by_reciprocal(graph, *inputs)
    if all(value is None for value in known):
        return None
    exact = inputs[0].dtype.kind != "f" or (operation == "convert" and dtype.kind == "f")
    if exact and operation in _FOLDS and all(value is not None for value in known):
        with np.errstate(all="ignore"):
            return graph.full(inputs[0].shape, _FOLDS[operation](*known), dtype)
    if operation in ("and", "or") and dtype == BOOL:
        side = 0 if known[0] is not None else 1
        return inputs[1 - side] if known[side] == (operation == "and") else inputs[side]
    if operation in ("mul", "div") and known[1] == 1:
        return inputs[0]
    if operation == "mul" and known[0] == 1:
        return inputs[1]
    if operation == "div" and dtype.kind == "f" and _is_power_of_two(known[1]):
        return graph.map("mul", inputs[0], 1 / known[1])
    return None


def _select(graph: Graph, flag: Node, yes: Node, no: Node) -> Node | None:
    if flag.known is not None or yes is no:
        return yes if flag.known else no
    if flag.base.size == 1 and yes.kind is Kind.PUT and _changes(yes, no):
        # A choice between an array and its update is an update that may not count: no copy.
        target, updates, counts, *starts = yes.inputs
        whole = graph.view(flag, (), [0] * len(flag.shape))
        array = graph.map("select", whole, target.inputs[0], no)
        mapping, axes, combine = yes.detail
        moving = dict(zip(axes, starts, strict=True))
        return graph.put(array, updates, graph.map("and", counts, whole), mapping, moving, combine)
    return None


def _is_shared_divisor(top: Node, bottom: Node) -> bool:
    if bottom.known is not None:
        return not _is_power_of_two(bottom.known)
    return bottom.is_broadcast and bottom.size >= _FEWEST_DIVISIONS * bottom.base.size


def _divide_by_reciprocal(graph: Graph, top: Node, bottom: Node) -> Node:
    """One division for all entries. A divisor near either end of the range is scaled first."""
    info = np.finfo(top.dtype)
    if bottom.known is not None and info.tiny <= abs(bottom.known) <= info.max / 8:
        return graph.map("quotient", top, bottom, graph.map("inverse", bottom))
    scale = graph.map("divisor_scale", bottom)
    bottom = graph.map("mul", bottom, scale)
    return graph.map("mul", graph.map("quotient", top, bottom, graph.map("inverse", bottom)), scale)


def _changes(update: Node, array: Node) -> bool:
    """Whether `update` is `array` after some PUTs."""
    while update is not array and update.kind is Kind.PUT and update.inputs[0].inputs:
        update = update.inputs[0].inputs[0]
    return update is array


def _is_power_of_two(value: Any) -> bool:
    return value is not None and 2.0**-64 < abs(value) < 2.0**64 and abs(np.frexp(value)[0]) == 0.5
