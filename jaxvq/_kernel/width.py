"""How many lanes a kernel has. Every constant here is about speed or memory alone."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxvq._kernel.automaton import Stages
from jaxvq._kernel.graph.nodes import FREE, Block, Kind, Node
from jaxvq._kernel.runtime.llvm import Target

# A step is a chain of dependent instructions, so a second vector in flight is nearly free, for as
# long as all lanes stay in a first-level cache of this size.
_FIRST_LEVEL_BYTES = 2**15

# Lanes that outgrow this much cache together run at the speed of memory, and one alone is faster.
_LAST_LEVEL_BYTES = 2**22

# With fewer problems than this, vectors along the problem's own arrays gain more than lanes.
_FEWEST_PROBLEMS = 2


# Multiplications in a product of two matrices, beyond which XLA's blocked code wins.
_LARGEST_PRODUCT = 2**17


class Demand(NamedTuple):
    """What one lane needs."""

    bytes: int
    """Its state, its inputs and its largest temporaries."""
    itemsize: int
    """Of the floats that it mostly works in."""
    largest_product: int
    """The most multiplications in one product of two matrices."""


def demand(stages: Stages) -> Demand:
    state = [old for old, _ in stages.step.assignments]
    nodes = [node for node in _all_nodes(stages.step) if node.varying and node.kind not in FREE]
    terms = {node.inputs[0] for node in nodes if node.kind is Kind.REDUCE}
    made = [x for x in nodes if x.kind in (Kind.MAP, Kind.TAKE, Kind.REDUCE) and x not in terms]
    held = [*state, *(node for node in stages.inputs if node.varying)]
    by_size = {size: sum(x.size for x in state if x.dtype.str[1:] == f"f{size}") for size in (4, 8)}
    products = [
        x.size
        for x in terms
        if x.detail == "mul" and all(8 * y.base.size <= x.size for y in x.inputs)
    ]
    return Demand(
        sum(map(_bytes, held)) + 2 * max(map(_bytes, made), default=0),
        8 if by_size[8] > by_size[4] else 4,
        max(products, default=0),
    )


def choose_width(needs: Demand, count: int, target: Target) -> int:
    """A power of two. It does not depend on the number of cores, so neither do results."""
    width = target.vector_bytes // needs.itemsize
    if count < _FEWEST_PROBLEMS or width * needs.bytes > _LAST_LEVEL_BYTES:
        return 1
    if count >= 8 * width and 2 * width * needs.bytes <= _FIRST_LEVEL_BYTES:
        return 2 * width
    return width


def why_slower(needs: Demand, count: int, target: Target) -> str | None:
    if needs.largest_product > _LARGEST_PRODUCT:
        return "XLA is faster at large products of matrices"
    if choose_width(needs, count, target) == 1 and needs.bytes > _LAST_LEVEL_BYTES:
        return "XLA is faster at problems that do not fit in a core's cache"
    return None


def _all_nodes(block: Block) -> Iterator[Node]:
    for node in block.nodes():
        yield node
        if node.kind is Kind.LOOP and node.scope is block.scope:
            yield from _all_nodes(node.detail.body)


def _bytes(node: Node) -> int:
    return node.size * node.dtype.itemsize
