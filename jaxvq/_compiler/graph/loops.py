"""Loops and branches over lanes that may disagree."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from jaxvq._compiler.graph.affine import identity
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, INT64, Block, Kind, Loop, Node, Scope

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
