"""An automaton as machine code for a CPU, and how many lanes that has."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxvq._compiler import automaton
from jaxvq._compiler.automaton import Jaxprs, PyTree, Stages, all_nodes
from jaxvq._compiler.cpu import registry
from jaxvq._compiler.cpu.job import Header
from jaxvq._compiler.cpu.lanes import write_kernel
from jaxvq._compiler.graph.nodes import FREE, Kind, Node, Unsupported
from jaxvq._compiler.runtime import llvm
from jaxvq._compiler.runtime.llvm import Target

MOST_SCRATCH_BYTES = 2**28
"""For each thread."""


class CpuSource(automaton.Source):
    has_lanes = True

    def __init__(self, jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], rank: int) -> None:
        super().__init__(jaxprs, axes, rank)
        self.demand = needs_of(self.stages)
        self._kernels: dict[Any, CpuKernel] = {}

    def compile(
        self, count: int, width: int | None = None, target: llvm.Target | None = None
    ) -> "CpuKernel":
        target = target or llvm.host()
        width = width or choose_width(self.demand, count, target)
        if (width, target) not in self._kernels:
            description = self.description, width
            loaded = registry.load(description, target, lambda: self.machine_code(width, target))
            self._kernels[width, target] = CpuKernel(loaded, width, self.signature)
        return self._kernels[width, target]

    def why_slower(self, count: int) -> str | None:
        return _why_slower(self.demand, count)

    def machine_code(self, width: int, target: llvm.Target) -> tuple[bytes, int]:
        """An object file, and the bytes of scratch memory that a thread needs."""
        length = width if width > 1 else target.vector_bytes // self.demand.itemsize
        module, scratch_bytes = write_kernel(self.stages, self.rank, width, length, target.has_fma)
        if scratch_bytes > MOST_SCRATCH_BYTES:
            raise Unsupported(
                f"a thread would need {scratch_bytes >> 20} MiB of scratch memory, "
                f"and the limit is {MOST_SCRATCH_BYTES >> 20} MiB"
            )
        return llvm.compile_module(module, target), scratch_bytes


class CpuKernel:
    """Machine code, which is unloaded with this object unless `loaded.keep_forever` was called."""

    def __init__(self, loaded: registry.Loaded, width: int, signature: automaton.Signature) -> None:
        self.loaded, self.width, self._signature = loaded, width, signature
        self.verdict = loaded.verdict

    def __str__(self) -> str:
        return f"{self.width} lanes a thread"

    def __call__(self, leaves: Sequence[Any], ticket: Any, grid: tuple[int, ...]) -> PyTree:
        """The results, with the grid's dimensions in front. It reports to the ticket's watcher."""
        registry.count_cores()
        teams = min(math.ceil(math.prod(grid) / self.width), 2**16)
        key = np.array([self.loaded.key], np.int64).view(np.int32)
        header = lax.dynamic_update_index_in_dim(
            np.array([*key, 0, teams, *grid], np.int32), ticket, np.int32(Header.TICKET), 0
        )
        call = jax.ffi.ffi_call(registry.TARGET, self._signature.outputs(grid))
        return self._signature.results(call(header, *self._signature.operands(leaves)))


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


class Needs(NamedTuple):
    """What one lane needs."""

    bytes: int
    """Its state, its inputs and its largest temporaries."""
    shared_bytes: int
    itemsize: int
    """Of the floats that it mostly works in."""
    operations: int
    loops_over_data: bool
    """Whether a step works mostly on arrays that are much longer than its state's."""
    largest_product: int
    """The most multiplications in one product of two matrices."""


def needs_of(stages: Stages) -> Needs:
    state = [old for old, _ in stages.step.assignments]
    changed = [old for old, new in stages.step.assignments if old is not new]
    nodes = [node for node in all_nodes(stages.step) if node.varying and node.kind not in FREE]
    terms = {node.inputs[0] for node in nodes if node.kind is Kind.REDUCE}
    made = [x for x in nodes if x.kind in (Kind.MAP, Kind.TAKE, Kind.REDUCE) and x not in terms]
    longest = max(made, key=_bytes, default=state[0])
    singles, doubles = (sum(x.size for x in state if x.dtype == kind) for kind in ("f4", "f8"))
    shared_bytes = sum(map(_bytes, stages.shared_inputs))
    return Needs(
        bytes=sum(map(_bytes, (*state, *stages.inputs, longest, longest))) - shared_bytes,
        shared_bytes=shared_bytes,
        itemsize=8 if doubles > singles else 4,
        operations=len(nodes),
        loops_over_data=longest.size >= max(_LONG_LOOP, *(2 * x.size for x in changed)),
        largest_product=max((x.size for x in terms if _multiplies_matrices(x)), default=0),
    )


def choose_width(needs: Needs, count: int, target: Target) -> int:
    """A power of two. It does not depend on the number of cores, so neither do results."""
    width = target.vector_bytes // needs.itemsize
    few = count == 1 or (count < width and needs.bytes > _LONG_ARRAYS_BYTES)
    if few or width * needs.bytes > _LAST_LEVEL_BYTES:
        return 1
    gains = needs.loops_over_data and 2 * width * needs.bytes <= _SECOND_LEVEL_BYTES
    # The second vector doubles LLVM's time, which a long step repays only over many problems.
    return 2 * width if gains and count >= max(8 * width, needs.operations // 2) else width


def _why_slower(needs: Needs, count: int) -> str | None:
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
