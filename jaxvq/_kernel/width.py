"""How many lanes a kernel has. Every constant here is about speed or memory alone."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxvq._kernel.automaton import Stages
from jaxvq._kernel.graph.nodes import FREE, Block, Kind, Node
from jaxvq._kernel.runtime.llvm import Target

# A step is a chain of dependent instructions, so a second vector of lanes in flight is nearly
# free, for as long as all their states stay in a first-level cache, and the rest in a second.
_FIRST_LEVEL_BYTES, _SECOND_LEVEL_BYTES = 2**15, 2**18

# Lanes that outgrow this much cache together run at the speed of memory, and one alone is faster.
_LAST_LEVEL_BYTES = 2**22

# A problem this large has arrays that fill vectors, so it need not share a half-empty one.
_LONG_ARRAYS_BYTES = 2**13

# One problem runs on one thread. From this size, XLA gains by sharing each operation among cores.
_LARGEST_ALONE_BYTES = 2**25

# Multiplications in a product of two matrices, beyond which XLA's blocked code wins.
_LARGEST_PRODUCT = 2**17


class Demand(NamedTuple):
    """What one lane needs."""

    state_bytes: int
    bytes: int
    """Its state, its inputs and its largest temporaries."""
    shared_bytes: int
    operations: int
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
        sum(map(_bytes, state)),
        sum(map(_bytes, held)) + 2 * max(map(_bytes, made), default=0),
        sum(_bytes(node) for node in stages.inputs if not node.varying),
        len(nodes),
        8 if by_size[8] > by_size[4] else 4,
        max(products, default=0),
    )


def choose_width(needs: Demand, count: int, target: Target) -> int:
    """A power of two. It does not depend on the number of cores, so neither do results."""
    width = target.vector_bytes // needs.itemsize
    few = count == 1 or (count < width and needs.bytes > _LONG_ARRAYS_BYTES)
    if few or width * needs.bytes > _LAST_LEVEL_BYTES:
        return 1
    fits = (
        2 * width * needs.state_bytes <= _FIRST_LEVEL_BYTES
        and 2 * width * needs.bytes <= _SECOND_LEVEL_BYTES
    )
    # The second vector doubles LLVM's time, which a long step repays only over many problems.
    return 2 * width if fits and count >= max(8 * width, needs.operations // 2) else width


def why_slower(needs: Demand, count: int) -> str | None:
    if needs.largest_product > _LARGEST_PRODUCT:
        return "XLA is faster at large products of matrices"
    if count == 1 and needs.bytes + needs.shared_bytes > _LARGEST_ALONE_BYTES:
        return "XLA can spread one large problem over the cores"
    return None


def _all_nodes(block: Block) -> Iterator[Node]:
    for node in block.nodes():
        yield node
        if node.kind is Kind.LOOP and node.scope is block.scope:
            yield from _all_nodes(node.detail.body)


def _bytes(node: Node) -> int:
    return node.size * node.dtype.itemsize
