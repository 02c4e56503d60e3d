"""How many lanes a kernel has. Every constant here is about speed or memory alone."""

from typing import NamedTuple

from jaxvq._compiler.automaton import Stages, all_nodes
from jaxvq._compiler.graph.nodes import FREE, Kind, Node
from jaxvq._compiler.runtime.llvm import Target

# A loop over data, such as a sum of exponentials, is a long chain of dependent instructions, and a
# second vector of lanes fills its gaps. Elsewhere that costs registers, and makes it likelier that
# some lane needs a rare branch. So it takes this many entries, and lanes that stay in this cache.
_LONG_LOOP, _SECOND_LEVEL_BYTES = 32, 2**18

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

    bytes: int
    """Its state, its inputs and its largest temporaries."""
    shared_bytes: int
    itemsize: int
    """Of the floats that it mostly works in."""
    operations: int
    loops_over_data: bool
    """Whether a trip works mostly on arrays that are much longer than its state's."""
    largest_product: int
    """The most multiplications in one product of two matrices."""


def demand(stages: Stages) -> Demand:
    state = [old for old, _ in stages.trip.assignments]
    changed = [old for old, new in stages.trip.assignments if old is not new]
    nodes = [node for node in all_nodes(stages.trip) if node.varying and node.kind not in FREE]
    terms = {node.inputs[0] for node in nodes if node.kind is Kind.REDUCE}
    made = [x for x in nodes if x.kind in (Kind.MAP, Kind.TAKE, Kind.REDUCE) and x not in terms]
    longest = max(made, key=_bytes, default=state[0])
    singles, doubles = (sum(x.size for x in state if x.dtype == kind) for kind in ("f4", "f8"))
    shared_bytes = sum(map(_bytes, stages.shared_inputs))
    return Demand(
        bytes=sum(map(_bytes, (*state, *stages.inputs, longest, longest))) - shared_bytes,
        shared_bytes=shared_bytes,
        itemsize=8 if doubles > singles else 4,
        operations=len(nodes),
        loops_over_data=longest.size >= max(_LONG_LOOP, *(2 * x.size for x in changed)),
        largest_product=max((x.size for x in terms if _multiplies_matrices(x)), default=0),
    )


def choose_width(needs: Demand, count: int, target: Target) -> int:
    """A power of two. It does not depend on the number of cores, so neither do results."""
    width = target.vector_bytes // needs.itemsize
    few = count == 1 or (count < width and needs.bytes > _LONG_ARRAYS_BYTES)
    if few or width * needs.bytes > _LAST_LEVEL_BYTES:
        return 1
    gains = needs.loops_over_data and 2 * width * needs.bytes <= _SECOND_LEVEL_BYTES
    # The second vector doubles LLVM's time, which a long trip repays only over many problems.
    return 2 * width if gains and count >= max(8 * width, needs.operations // 2) else width


def why_slower(needs: Demand, count: int) -> str | None:
    if needs.largest_product > _LARGEST_PRODUCT:
        return "XLA is faster at large products of matrices"
    if count == 1 and needs.bytes + needs.shared_bytes > _LARGEST_ALONE_BYTES:
        return "XLA can spread one large problem over the cores"
    return None


def _multiplies_matrices(terms: Node) -> bool:
    """Whether both factors are used many times, which blocked code does from registers."""
    return terms.detail == "mul" and all(8 * x.base.size <= terms.size for x in terms.inputs)


def _bytes(node: Node) -> int:
    return node.size * node.dtype.itemsize
