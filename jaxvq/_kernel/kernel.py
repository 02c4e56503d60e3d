"""An automaton as a function of JAX arrays."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import is_key
from jaxvq._kernel.automaton import Jaxprs, PyTree, read
from jaxvq._kernel.codegen.job import Header
from jaxvq._kernel.codegen.lanes import write_kernel
from jaxvq._kernel.graph.nodes import Unsupported, fingerprint
from jaxvq._kernel.primitives import layout
from jaxvq._kernel.runtime import llvm, registry
from jaxvq._kernel.width import choose_width, demand, why_slower

MOST_SCRATCH_BYTES = 2**28
"""For each thread."""


class Source:
    """An automaton that has been read, for problems of one form in a grid of any size."""

    def __init__(self, jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], rank: int) -> None:
        """Leaf k of a problem varies along `axes[k]` of the grid's `rank` dimensions."""
        self.stages, self.tables = read(jaxprs, axes)
        self.result = jaxprs.shapes
        self.rank, self.demand = rank, demand(self.stages)
        inputs = [(node.order, node.shape, node.dtype.str) for node in self.stages.inputs]
        self._description = fingerprint(self.stages.blocks), inputs, self.stages.axes, rank
        self._kernels: dict[Any, Kernel] = {}

    def compile(
        self, count: int, width: int | None = None, target: llvm.Target | None = None
    ) -> "Kernel":
        """A kernel that suits `count` problems. It can run any number of them."""
        target = target or llvm.host()
        width = width or choose_width(self.demand, count, target)
        if (width, target) not in self._kernels:
            description = self._description, width
            loaded = registry.load(description, target, lambda: self.machine_code(width, target))
            self._kernels[width, target] = Kernel(loaded, width, self.tables, self.result)
        return self._kernels[width, target]

    def why_slower(self, count: int) -> str | None:
        """Why XLA would run `count` problems faster, if it would."""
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

    def __init__(
        self, loaded: registry.Loaded, width: int, tables: list[Any], result: PyTree
    ) -> None:
        self.loaded, self.width, self._tables, self._result = loaded, width, tables, result

    def __call__(self, leaves: Sequence[Any], ticket: Any, grid: tuple[int, ...]) -> PyTree:
        """The results, with the grid's dimensions in front. It reports to the ticket's watcher."""
        registry.count_cores()
        teams = min(math.ceil(math.prod(grid) / self.width), 2**16)
        key = np.array([self.loaded.key], np.int64).view(np.int32)
        header = lax.dynamic_update_index_in_dim(
            np.array([*key, 0, teams, *grid], np.int32), ticket, np.int32(Header.TICKET), 0
        )
        shapes, structure = jax.tree.flatten(self._result)
        outputs = [
            jax.ShapeDtypeStruct(grid + shape, dtype) for shape, dtype in map(layout, shapes)
        ]
        operands = [jax.random.key_data(x) if is_key(x) else x for x in leaves]
        results: Sequence[Array] = jax.ffi.ffi_call(registry.TARGET, outputs)(
            header, *operands, *self._tables
        )
        return jax.tree.unflatten(
            structure,
            (
                x if x.dtype == like.dtype else jax.random.wrap_key_data(x, impl="threefry2x32")
                for x, like in zip(results, shapes, strict=True)
            ),
        )
