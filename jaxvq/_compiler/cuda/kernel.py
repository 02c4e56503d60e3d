"""An automaton as PTX, and as a function of JAX arrays on a GPU.

XLA launches PTX that it is given as text, and the driver assembles it, so no toolkit is needed.
"""

import collections
import functools
import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from llvmlite import ir

from jaxvq._compiler import automaton
from jaxvq._compiler.automaton import PyTree
from jaxvq._compiler.cuda import limits, platform, team, threads
from jaxvq._compiler.cuda.platform import TARGET
from jaxvq._compiler.cuda.warp import WARP, QueueHeader
from jaxvq._compiler.runtime import cache, llvm

CUSTOM_CALL = "__gpu$xla.gpu.ptx"

# More warps than any device holds at once. Those that start late find the queue empty.
_MOST_BLOCKS = 2**13

# Warps whose arrays do not all fit in shared memory get no more of the device's between them.
_MOST_ROW_BYTES = 2**29


class Ptx(NamedTuple):
    share: str
    shared_bytes: int
    solve: str
    local_bytes: int
    """Of a thread that holds a problem."""
    warp_bytes: tuple[int, int] | None
    """Of a warp that holds one: in shared memory, and in the device's."""


class GpuSource(automaton.Source):
    has_lanes = False

    def compile(self, count: int, layout: str | None = None) -> "GpuKernel":
        limits.check_problems(count)
        layout = layout or limits.layout_for(self.stages, count, platform.devices())
        if layout not in self._kernels:
            digest = cache.name((self.description, layout), TARGET)
            stored = cache.cached(digest, lambda: json.dumps(self.ptx(layout)).encode())
            self._kernels[layout] = GpuKernel(
                self, Ptx(*json.loads(stored)), cache.AuditRecord(digest)
            )
        # A kernel from the disk may have been made beside a larger card.
        limits.check_local_memory(self._kernels[layout].ptx.local_bytes, platform.devices())
        return self._kernels[layout]

    def why_slower(self, count: int) -> str | None:
        return limits.why_too_large(self.stages, count, platform.devices())

    def ptx(self, layout: str) -> Ptx:
        limits.check_arguments(threads.count_arguments(self.stages))
        local_bytes, warp_bytes = 0, None
        if layout == "warp":
            solve, near, far = team.write_warp_kernel(self.stages, self.rank)
            warp_bytes = near, far
        else:
            solve, local_bytes = threads.write_kernel(self.stages, self.rank)
            limits.check_local_memory(local_bytes, platform.devices())
        share, shared_bytes = threads.write_shared_work(self.stages)
        return Ptx(
            as_ptx(share, TARGET), shared_bytes, as_ptx(solve, TARGET), local_bytes, warp_bytes
        )

    @functools.cached_property
    def _kernels(self) -> dict[str, "GpuKernel"]:
        return {}


class GpuKernel:
    def __init__(self, source: GpuSource, ptx: Ptx, verdict: cache.AuditRecord) -> None:
        self.ptx, self.verdict = ptx, verdict
        self._signature, self._axes = source.signature, source.stages.axes

    def __str__(self) -> str:
        if self.ptx.warp_bytes:
            return f"a warp for each problem, and {self.ptx.warp_bytes[0]} bytes of shared memory"
        return f"a thread for each problem, and {self.ptx.local_bytes} bytes of local memory"

    def __call__(self, leaves: Sequence[Any], grid: tuple[int, ...]) -> PyTree:
        """The results, with the grid's dimensions in front."""
        span = np.array([0, math.prod(grid)], np.int32)
        return self.solve(leaves, self.share(leaves), span, grid)

    def share(self, leaves: Sequence[Any]) -> Array:
        """The work that all problems have in common."""
        pairs = zip(self._signature.operands(leaves), self._axes, strict=True)
        result = jax.ShapeDtypeStruct((self.ptx.shared_bytes // 4 + 1,), np.uint32)
        call = _launch(self.ptx.share, threads.SHARE_NAME, 1, 1, result)
        return call(*(x for x, axes in pairs if not axes))

    def solve(
        self, leaves: Sequence[Any], common: Array, span: Any, grid: tuple[int, ...]
    ) -> PyTree:
        """Only the problems from `span[0]` up to `span[1]`. The others' results are not set."""
        blank = np.array([0, 0, *grid], np.int32)
        header = lax.dynamic_update_slice(blank, span, [np.int32(QueueHeader.NEXT)])
        results = [jax.ShapeDtypeStruct(header.shape, np.int32), *self._signature.outputs(grid)]
        blocks, count = min(-(-math.prod(grid) // WARP), _MOST_BLOCKS), len(results)
        if self.ptx.warp_bytes:
            row = self.ptx.warp_bytes[1]
            blocks = min(math.prod(grid), _MOST_BLOCKS, _MOST_ROW_BYTES // (row + 1) + 1)
            results.append(jax.ShapeDtypeStruct((blocks * row // 4 + 1,), np.uint32))
        # The kernel counts in the header, so XLA must see that as a result too.
        call = _launch(
            self.ptx.solve, threads.NAME, blocks, WARP, results, input_output_aliases={0: 0}
        )
        outputs = call(header, common, *self._signature.operands(leaves))
        return self._signature.results(outputs[1:count])


def _launch(ptx: str, name: str, blocks: int, threads: int, results: Any, **options: Any) -> Any:
    """A function of the operands. The kernel's arguments are those, and then the results."""
    text = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", ptx)
    settings = (
        f'{{name = "{name}", kernel_type = "ptx", kernel_data = "{text}", shared_mem_bytes = 0, '
        f"grid_x = {blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {threads}, block_y = 1, block_z = 1}}"
    )
    return jax.ffi.ffi_call(
        CUSTOM_CALL, results, custom_call_api_version=2, legacy_backend_config=settings, **options
    )


def as_ptx(module: ir.Module, target: llvm.Target) -> str:
    for function in module.functions:
        _round_shared_products(function)
    text = re.sub(r"[ \t]*//.*", "", llvm.assembly(module, target))
    # The assembler may fuse any sum or product whose rounding is not spelt out.
    return re.sub(r"\b(add|sub|mul)\.(f32|f64)\b", r"\1.rn.\2", text)


def _round_shared_products(function: ir.Function) -> None:
    """For a GPU, LLVM would fuse a product into a sum even if others use it rounded.

    Then r has two values in 1 − r + r·log r, and what should cancel does not.
    """
    instructions = [x for block in function.blocks for x in block.instructions]
    users = collections.defaultdict(list)
    for user in instructions:
        for operand in *user.operands, *(x for x, _ in getattr(user, "incomings", ())):
            users[id(operand)].append(user.opname)
    for x in instructions:
        if x.opname == "fmul" and users[id(x)] not in (["fadd"], ["fsub"]):
            x.flags = []
