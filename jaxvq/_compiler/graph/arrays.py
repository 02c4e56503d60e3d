"""Making nodes that move entries about. Equal nodes are made once, and hoisted as they are made."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import Index, Shape
from jaxvq._compiler.graph.nodes import BOOL, FREE, Kind, Node, Scope, TooLong, Window

# LLVM takes a millisecond for each, and more as the program grows. Longer ones go to XLA, which
# takes minutes too.
_MOST_NODES = 100_000


class Arrays:
    def __init__(self) -> None:
        self.root = self.scope = Scope(0)
        self.tables: list[tuple[Node, Any]] = []
        """Constant arrays. They are passed to the kernel, so its code does not depend on them."""
        self._made: dict[Any, Node] = {}
        self._orders = itertools.count()

    def fresh(
        self,
        kind: Kind,
        inputs: Sequence[Node],
        detail: Any,
        shape: Shape,
        dtype: np.dtype,
        varying: bool,
        scope: Scope,
    ) -> Node:
        """A node that is equal to no other."""
        if (order := next(self._orders)) > _MOST_NODES:
            raise TooLong(f"the program has more than {_MOST_NODES} operations")
        return Node(kind, tuple(inputs), detail, shape, dtype, varying, scope, order)

    def node(
        self,
        kind: Kind,
        inputs: Sequence[Node],
        detail: Any,
        shape: Sequence[int],
        dtype: np.dtype,
        scope: Scope | None = None,
    ) -> Node:
        scope, shape = scope or self.innermost(inputs), tuple(map(int, shape))
        if 0 in shape and kind not in FREE:
            return self.full(shape, 0, dtype)
        key = kind, tuple(inputs), detail, shape, dtype, scope
        if (node := self._made.get(key)) is None:
            varying = any(operand.varying for operand in inputs)
            node = self._made[key] = self.fresh(kind, inputs, detail, shape, dtype, varying, scope)
        return node

    def innermost(self, nodes: Sequence[Node]) -> Scope:
        scope = self.root
        for node in nodes:
            if node.scope.depth > scope.depth:
                scope = node.scope
        return scope

    def variable(self, name: Any, shape: Shape, dtype: np.dtype, varying: bool) -> Node:
        return self.fresh(Kind.VARIABLE, (), name, shape, dtype, varying, self.scope)

    def full(self, shape: Sequence[int], value: Any, dtype: np.dtype) -> Node:
        with np.errstate(all="ignore"):
            data = np.asarray(value).astype(dtype).tobytes()
        return self.view(self.node(Kind.CONSTANT, (), data, (), dtype), shape, ())

    def constant(self, array: Any, dtype: np.dtype) -> Node:
        array = np.asarray(array)
        if array.size <= 1:
            return self.full(array.shape, array.item() if array.size else 0, dtype)
        table = self.fresh(Kind.VARIABLE, (), "table", array.shape, dtype, False, self.root)
        self.tables.append((table, array.astype(dtype, copy=False)))
        return table

    def iota(self, shape: Shape, axis: int, dtype: np.dtype) -> Node:
        line = self.node(Kind.IOTA, (), None, (shape[axis],), dtype)
        return self.broadcast(line, shape, (axis,))

    def view(
        self, x: Node, shape: Sequence[int], mapping: Sequence[Any], scope: Scope | None = None
    ) -> Node:
        """Entry i is x[mapping(i)]. With a `scope`, what uses the view is not hoisted out of it."""
        shape, scope = tuple(map(int, shape)), scope or x.scope
        if 0 in shape and x.kind is not Kind.CONSTANT:
            return self.full(shape, 0, x.dtype)
        index = affine.identity(shape)
        mapping = affine.substitute(mapping, index)
        if x.kind is Kind.VIEW:
            x, mapping = x.inputs[0], affine.substitute(x.detail, mapping)
        if x.kind is Kind.ASSEMBLE and (found := _within_one_piece(x, mapping)):
            return self.view(found[0], shape, found[1], None if scope is x.scope else scope)
        if shape == x.shape and mapping == index and scope is x.scope:
            return x
        return self.node(Kind.VIEW, (x,), mapping, shape, x.dtype, scope)

    def broadcast(self, x: Node, shape: Shape, axes: Sequence[int] | None = None) -> Node:
        """Axis k of x becomes `axes[k]`, by default axis k."""
        if axes is None and x.shape == shape:
            return x
        pairs = zip(x.shape, range(len(x.shape)) if axes is None else axes, strict=True)
        return self.view(x, shape, [0 if size == 1 else affine.symbol(k) for size, k in pairs])

    def transpose(self, x: Node, order: Sequence[int]) -> Node:
        shape = tuple(x.shape[axis] for axis in order)
        return self.broadcast(x, shape, [list(order).index(k) for k in range(len(order))])

    def reshape(self, x: Node, shape: Shape) -> Node:
        if x.kind is Kind.RESHAPE:
            x = x.inputs[0]
        if x.base.size == 1 or x.size == 0:
            return self.view(x, shape, [0] * len(x.shape))
        if (mapping := affine.split_axes(x.shape, shape)) is not None:
            return self.view(x, shape, mapping)
        return self.node(Kind.RESHAPE, (self.in_memory(x),), None, shape, x.dtype)

    def in_memory(self, x: Node) -> Node:
        """x as a node that can be stored."""
        return self.node(Kind.MAP, (x,), "copy", x.shape, x.dtype) if x.kind in FREE else x

    def reduce(self, operation: str, x: Node, axes: Sequence[int]) -> Node:
        kept = [axis for axis in range(len(x.shape)) if axis not in axes]
        shape = tuple(x.shape[axis] for axis in kept)
        if x.size == 0:
            return self.full(shape, neutral(operation, x.dtype), x.dtype)
        if x.size == math.prod(shape):
            return self._along(x, kept)
        x = self.transpose(x, [*kept, *sorted(axes)])
        return self.node(Kind.REDUCE, (x,), operation, shape, x.dtype)

    def assemble(self, shape: Shape, pieces: Sequence[tuple[Node, Sequence[int]]]) -> Node:
        """An array of pieces that do not overlap, each with the index of its first entry."""
        dtype, pieces = pieces[0][0].dtype, [piece for piece in pieces if piece[0].size]
        if len(pieces) == 1:
            return pieces[0][0]
        places = tuple(
            tuple(i + int(start) for i, start in zip(affine.identity(x.shape), corner, strict=True))
            for x, corner in pieces
        )
        return self.node(Kind.ASSEMBLE, [x for x, _ in pieces], places, shape, dtype)

    def take(self, x: Node, shape: Shape, mapping: Index, starts: dict[int, Node]) -> Node:
        """A window of x. The caller has made sure that it lies inside."""
        window, moving = self._window(shape, mapping, starts)
        if not moving or x.base.size == 1:
            return self.view(x, shape, window.mapping)
        return self.node(Kind.TAKE, (x, *moving), window, shape, x.dtype)

    def put(
        self,
        x: Node,
        updates: Node,
        counts: Node,
        mapping: Index,
        starts: dict[int, Node],
        combine: str | None = None,
    ) -> Node:
        """x with a window, which lies inside, changed where `counts`."""
        if updates.size == 0 or x.size == 0:
            return x
        window, moving = self._window(updates.shape, mapping, starts)
        inputs = updates, self.broadcast(counts, updates.shape), *moving
        varying = any(operand.varying for operand in (x, *inputs))
        target = self.own(x, varying, self.innermost((x, *inputs)))
        window = window._replace(combine=combine)
        return self.node(Kind.PUT, (target, *inputs), window, x.shape, x.dtype)

    def own(self, x: Node, varying: bool, scope: Scope) -> Node:
        inputs = () if x.base.detail == "blank" else (x,)
        return self.fresh(Kind.OWN, inputs, None, x.shape, x.dtype, varying, scope)

    def blank(self, shape: Shape, dtype: np.dtype) -> Node:
        """The first value of a carry or a result that is written before it is read."""
        return self.fresh(Kind.VARIABLE, (), "blank", shape, dtype, False, self.root)

    def routine(self, name: str, results: Sequence[Node], operands: Sequence[Node]) -> list[Node]:
        """Call code that is written by hand. It overwrites `results` and reads `operands`."""
        operands = [self.in_memory(x) for x in operands]
        scope = self.innermost([*results, *operands])
        varying = any(x.varying for x in (*results, *operands))
        owned = [self.own(x, varying, scope) for x in results]
        call = self.node(Kind.ROUTINE, (*owned, *operands), name, (), BOOL)
        return [self.result(x, call) for x in owned]

    def result(self, owned: Node, call: Node) -> Node:
        shape, dtype = owned.shape, owned.dtype
        if owned.size == 0:
            return self.full(shape, 0, dtype)
        return self.fresh(Kind.RESULT, (owned, call), None, shape, dtype, owned.varying, call.scope)

    def _along(self, x: Node, axes: Sequence[int]) -> Node:
        """x at 0 on every other axis."""
        mapping = [affine.symbol(axes.index(k)) if k in axes else 0 for k in range(len(x.shape))]
        return self.view(x, [x.shape[axis] for axis in axes], mapping)

    def _window(
        self, shape: Shape, mapping: Index, starts: dict[int, Node]
    ) -> tuple[Window, list[Node]]:
        """Starts that are constants become part of the map."""
        fixed = {axis: int(x.known) for axis, x in starts.items() if x.known is not None}
        moving = {axis: self.broadcast(x, shape) for axis, x in starts.items() if axis not in fixed}
        mapping = tuple(place + fixed.get(axis, 0) for axis, place in enumerate(mapping))
        mapping = affine.substitute(mapping, affine.identity(shape))
        return Window(mapping, tuple(moving)), list(moving.values())


def _within_one_piece(whole: Node, mapping: Index) -> tuple[Node, Index] | None:
    """The piece that holds all of a view, and the view's map into it."""
    for piece, places in zip(whole.inputs, whole.detail, strict=True):
        corner = affine.substitute(places, [0] * len(places))
        if all(
            size == full or (isinstance(place, int) and start <= place < start + size)  # type: ignore[operator]
            for place, start, size, full in zip(
                mapping, corner, piece.shape, whole.shape, strict=True
            )
        ):
            return piece, tuple(
                place + start * -1 for place, start in zip(mapping, corner, strict=True)
            )
    return None


def neutral(operation: str, dtype: np.dtype) -> Any:
    """The value with which a reduction starts."""
    if operation in ("add", "or", "xor", "mul"):
        return int(operation == "mul")
    if operation == "and" or dtype == BOOL:
        return np.asarray(-int(operation != "max")).astype(dtype)
    if dtype.kind == "f":
        return -np.inf if operation == "max" else np.inf
    return np.iinfo(dtype).min if operation == "max" else np.iinfo(dtype).max
