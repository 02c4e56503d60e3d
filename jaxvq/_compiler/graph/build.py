"""Building a graph: operations on entries, simplified as they are made, and loops and branches."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import identity
from jaxvq._compiler.graph.arrays import Arrays
from jaxvq._compiler.graph.nodes import BOOL, INT64, Block, Kind, Loop, Node, Scope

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


Step = Callable[[list[Node]], Sequence[Node]]
Body = Callable[[list[Node]], tuple[Sequence[Node], Node | None]]
"""From the carries to their next values, and the counter if there is one."""


@contextlib.contextmanager
def inner_scope(graph: Graph) -> Iterator[Scope]:
    outer = graph.scope
    graph.scope = inner = Scope(outer.depth + 1, outer.active)
    try:
        yield inner
    finally:
        graph.scope = outer
        outer.may_not_end |= inner.may_not_end


def repeat(
    graph: Graph,
    count: int,
    first: Sequence[Node],
    step: Callable[[Node, list[Node]], Sequence[Node]],
    varying: bool,
) -> list[Node]:
    """`step(counter, carries)`, `count` times. `varying` is a guess at whether the floats are."""

    def body(carries: list[Node]) -> tuple[Sequence[Node], Node]:
        counter = graph.variable("counter", (), INT64, False)
        return step(counter, carries), counter

    guess = [x.varying or (varying and x.dtype.kind == "f") for x in first]
    return _close(graph, count, first, *_trace(graph, first, guess, body))


def repeat_while(
    graph: Graph, first: Sequence[Node], test: Callable[[list[Node]], Node], step: Step
) -> list[Node]:
    """Each lane steps while its test holds, and then keeps its carries until all have ended."""

    def body(carries: list[Node]) -> tuple[Sequence[Node], None]:
        going, *old = carries
        graph.scope.may_not_end = True
        if not going.varying:
            new = list(step(old))
            return [test(new), *new], None
        graph.scope.active = going
        new = list(step(old))
        return [graph.map("and", going, test(new)), *where(graph, going, new, old)], None

    going = test(list(first))
    block, _ = _trace(graph, [going, *first], [x.varying for x in (going, *first)], body)
    # Idle lanes may hold values for which the loop would never end.
    if block.assignments[0][0].varying:
        going = _among_active(graph, going)
    return _close(graph, None, [going, *first], block, None)[1:]


def when(
    graph: Graph, flag: Node, otherwise: Sequence[Node], operands: Sequence[Node], branch: Step
) -> list[Node]:
    """`branch(operands)` in lanes with the flag. It is skipped if there are none."""

    def body(carries: list[Node]) -> tuple[Sequence[Node], None]:
        chosen, *old = carries
        if chosen.varying:
            graph.scope.active = chosen
        # An operand that is also the other result is read from the carry, to be changed in place.
        carried = dict(zip(otherwise, old, strict=True))
        new = branch([carried.get(x) or _held(graph, x) for x in operands])
        kept = where(graph, chosen, new, old) if chosen.varying else new
        return [graph.full((), False, BOOL), *kept], None

    first = [_among_active(graph, flag) if flag.varying else flag, *otherwise]
    guess = [flag.varying or x.varying for x in first]
    return _close(graph, None, first, *_trace(graph, first, guess, body))[1:]


def _trace(
    graph: Graph, first: Sequence[Node], varying: list[bool], body: Body
) -> tuple[Block, Node | None]:
    """The body, made again until every carry that comes to vary is known to."""
    while True:
        with inner_scope(graph) as scope:
            pairs = zip(first, varying, strict=True)
            carries = [graph.variable("carry", x.shape, x.dtype, flag) for x, flag in pairs]
            values, counter = body(carries)
        found = [flag or x.varying for flag, x in zip(varying, values, strict=True)]
        if found == varying:
            return Block(scope, tuple(zip(carries, values, strict=True))), counter
        varying = found


def _close(
    graph: Graph,
    count: int | None,
    first: Sequence[Node],
    block: Block,
    counter: Node | None,
) -> list[Node]:
    varying = [variable.varying for variable, _ in block.assignments]
    captures = block.captures()
    scope = graph.scope if block.scope.may_not_end else graph.innermost([*first, *captures])
    owned = [graph.own(x, flag, scope) for x, flag in zip(first, varying, strict=True)]
    detail = Loop(block, count, counter)
    loop = graph.fresh(Kind.LOOP, [*owned, *captures], detail, (), BOOL, any(varying), scope)
    return [graph.result(x, loop) for x in owned]


def where(graph: Graph, flag: Node, new: Sequence[Node], old: Sequence[Node]) -> list[Node]:
    return [graph.map("select", flag, yes, no) for yes, no in zip(new, old, strict=True)]


def _among_active(graph: Graph, flag: Node) -> Node:
    return flag if graph.scope.active is None else graph.map("and", flag, graph.scope.active)


def _held(graph: Graph, x: Node) -> Node:
    """x, such that work on it stays in the branch. Work on shared values may go to the root."""
    if x.scope is graph.root:
        return x
    return graph.view(x, x.shape, identity(x.shape), graph.scope)
