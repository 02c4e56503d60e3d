"""Nests of counted loops, which carry the totals of reductions.

In a kernel of one lane, the innermost loop takes a vector of entries at a time. Its last vector
is moved back to end with the array, so no access leaves it, and `code.fresh` then marks the entries
that have not been done before. On a GPU, the threads of a warp may take the place of that vector.
"""

import math
from collections.abc import Callable, Sequence

from jaxvq._compiler.codegen.code import Code
from jaxvq._compiler.codegen.memory import as_place
from jaxvq._compiler.codegen.operations import OPERATIONS
from jaxvq._compiler.graph.affine import Index, Place, Shape, symbol
from jaxvq._compiler.graph.arrays import neutral
from jaxvq._compiler.graph.nodes import Node
from jaxvq._compiler.maths.values import Value

# A longer sum is taken in runs of about √length terms. Summed in one run, float32 would lose
# digits that XLA's sums keep, and the solver would see them as noise.
_LONGEST_RUN = 256

Totals = Sequence[Value]
Body = Callable[[Index, Totals], Totals]
"""From the loops' counters and the totals so far to the next totals."""


def nest(code: Code, extents: Shape, sums: list[Node], body: Body, in_vectors: bool) -> Totals:
    """Loops around `body`, with a total for each reduction in `sums`."""
    first = [code.constant(_start(node), node.dtype) for node in sums]
    if not extents:
        return body((), first)
    first = [
        code.widen(x) if code.fresh is not None or (node.varying and code.lanes > 1) else x
        for x, node in zip(first, sums, strict=True)
    ]
    combines = [OPERATIONS[node.detail] for node in sums]
    if code.shares_loops and in_vectors:
        return code.spread(extents, body, first, combines)

    def joined(totals: Totals, parts: Totals) -> Totals:
        return [f(a, b) for f, a, b in zip(combines, totals, parts, strict=True)]

    def level(counters: Index) -> Totals:
        extent, innermost = extents[len(counters)], len(counters) == len(extents) - 1
        stride = code.width if innermost and in_vectors and takes_vectors(code, extent) else 1

        def one_pass(place: Place, totals: Totals) -> Totals:
            inner = (*counters, place)
            return body(inner, totals) if innermost else joined(totals, level(inner))

        if extent == 1:
            return one_pass(0, first)

        def run(start: Value | int, stop: Value | int) -> Totals:
            if stride == 1:
                inner = math.prod(extents[len(counters) + 1 :])
                return code.each(
                    start, stop, lambda i, *totals: one_pass(as_place(i), totals), first, 1, inner
                )
            totals = _in_vectors(code, start, stop, extent, one_pass, first)
            return [code.across(f, total) for f, total in zip(combines, totals, strict=True)]

        if not sums or extent <= _LONGEST_RUN * stride:
            return run(0, extent)
        length = stride * max(2 ** math.ceil(math.log2(extent / stride) / 2), _LONGEST_RUN // 2)

        def one_run(start: Value, *totals: Value) -> Totals:
            return joined(totals, run(start, (start + length).at_most(extent)))

        return code.count(0, extent, one_run, first, length)

    return level(())


def in_blocks(
    code: Code, extent: int, most: int, in_vectors: bool, body: Callable[[list[Place]], None]
) -> None:
    """Cover an axis with blocks of up to `most` places, for work that may be done twice."""
    stride = code.width if in_vectors and takes_vectors(code, extent) else 1
    count = min(most, extent // stride)

    def one_block(counter: Value) -> None:
        first: Place = symbol(counter.at_most(extent - count * stride))
        if stride == 1:
            return body([first + k for k in range(count)])
        with code.in_vectors(True):
            return body([first + symbol(code.positions) + k * stride for k in range(count)])

    code.count(0, extent, one_block, stride=count * stride)


def takes_vectors(code: Code, extent: int) -> bool:
    return code.lanes == 1 and code.fresh is None and extent >= code.width > 1


def _in_vectors(
    code: Code,
    start: Value | int,
    stop: Value | int,
    extent: int,
    body: Callable[[Place, Totals], Totals],
    first: Totals,
) -> Totals:
    def one_vector(counter: Value, *totals: Value) -> Totals:
        at = counter.at_most(extent - code.width) if extent % code.width else counter
        with code.in_vectors(at is counter or code.positions >= counter - at):
            following = body(symbol(at) + symbol(code.positions), totals)
            fresh = code.fresh
        if isinstance(fresh, Value):
            return list(map(fresh.select, following, totals))
        return following

    return code.count(start, stop, one_vector, [code.widen(x) for x in first], code.width)


def _start(reduction: Node) -> object:
    """Adding to −0 changes nothing, so LLVM drops that addition."""
    is_sum = reduction.detail == "add" and reduction.dtype.kind == "f"
    return -0.0 if is_sum else neutral(reduction.detail, reduction.dtype)
