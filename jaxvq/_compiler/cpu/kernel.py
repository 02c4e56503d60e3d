"""An automaton as machine code for a CPU, and as a function of JAX arrays."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvq._compiler import source
from jaxvq._compiler.automaton import Jaxprs, PyTree
from jaxvq._compiler.cpu import registry
from jaxvq._compiler.cpu.job import Header
from jaxvq._compiler.cpu.lanes import write_kernel
from jaxvq._compiler.cpu.width import choose_width, demand, why_slower
from jaxvq._compiler.graph.nodes import Unsupported
from jaxvq._compiler.runtime import llvm

MOST_SCRATCH_BYTES = 2**28
"""For each thread."""


class Source(source.Source):
    has_lanes = True

    def __init__(self, jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], rank: int) -> None:
        super().__init__(jaxprs, axes, rank)
        self.demand = demand(self.stages)
        self._kernels: dict[Any, Kernel] = {}

    def compile(
        self, count: int, width: int | None = None, target: llvm.Target | None = None
    ) -> "Kernel":
        target = target or llvm.host()
        width = width or choose_width(self.demand, count, target)
        if (width, target) not in self._kernels:
            description = self.description, width
            loaded = registry.load(description, target, lambda: self.machine_code(width, target))
            self._kernels[width, target] = Kernel(loaded, width, self.signature)
        return self._kernels[width, target]

    def why_slower(self, count: int) -> str | None:
        return why_slower(self.demand, count)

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


class Kernel:
    """Machine code, which is unloaded with this object unless `loaded.keep_forever` was called."""

    def __init__(self, loaded: registry.Loaded, width: int, signature: source.Signature) -> None:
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
