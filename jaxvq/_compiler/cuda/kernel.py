"""An automaton as PTX, and as a function of JAX arrays on a GPU.

XLA launches PTX that it is given as text, and the driver assembles it, so no toolkit is needed.
"""

import functools
import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxvq._compiler import source
from jaxvq._compiler.automaton import PyTree
from jaxvq._compiler.cuda import limits, platform, shared, threads
from jaxvq._compiler.cuda.platform import TARGET
from jaxvq._compiler.cuda.queue import Header
from jaxvq._compiler.cuda.rounding import as_ptx
from jaxvq._compiler.cuda.warp import WARP
from jaxvq._compiler.runtime import cache

CUSTOM_CALL = "__gpu$xla.gpu.ptx"

# More warps than any device holds at once. Those that start late find the queue empty.
_MOST_BLOCKS = 2**13


class Ptx(NamedTuple):
    share: str
    shared_bytes: int
    solve: str
    local_bytes: int


class Source(source.Source):
    has_lanes = False

    def compile(self, count: int) -> "Kernel":
        limits.check_problems(count)
        # A kernel from the disk may have been made beside a larger card.
        limits.check_local_memory(self._kernel.ptx.local_bytes, platform.devices())
        return self._kernel

    def why_slower(self, count: int) -> str | None:
        return limits.why_too_large(self.stages)

    def ptx(self) -> Ptx:
        limits.check_arguments(threads.count_arguments(self.stages))
        solve, local_bytes = threads.write_kernel(self.stages, self.rank)
        limits.check_local_memory(local_bytes, platform.devices())
        share, shared_bytes = shared.write_shared_work(self.stages)
        return Ptx(as_ptx(share, TARGET), shared_bytes, as_ptx(solve, TARGET), local_bytes)

    @functools.cached_property
    def _kernel(self) -> "Kernel":
        digest = cache.name(self.description, TARGET)
        stored = cache.cached(digest, lambda: json.dumps(self.ptx()).encode())
        return Kernel(self, Ptx(*json.loads(stored)), cache.Verdict(digest))


class Kernel:
    def __init__(self, source: Source, ptx: Ptx, verdict: cache.Verdict) -> None:
        self.ptx, self.verdict = ptx, verdict
        self._signature, self._axes = source.signature, source.stages.axes

    def __str__(self) -> str:
        return f"{self.ptx.local_bytes} bytes of local memory a thread"

    def __call__(self, leaves: Sequence[Any], grid: tuple[int, ...]) -> PyTree:
        """The results, with the grid's dimensions in front."""
        span = np.array([0, math.prod(grid)], np.int32)
        return self.solve(leaves, self.share(leaves), span, grid)

    def share(self, leaves: Sequence[Any]) -> Array:
        """The work that all problems have in common."""
        pairs = zip(self._signature.operands(leaves), self._axes, strict=True)
        result = jax.ShapeDtypeStruct((self.ptx.shared_bytes // 4 + 1,), np.uint32)
        call = _launch(self.ptx.share, shared.NAME, 1, 1, result)
        return call(*(x for x, axes in pairs if not axes))

    def solve(
        self, leaves: Sequence[Any], common: Array, span: Any, grid: tuple[int, ...]
    ) -> PyTree:
        """Only the problems from `span[0]` up to `span[1]`. The others' results are not set."""
        blank = np.array([0, 0, *grid], np.int32)
        header = lax.dynamic_update_slice(blank, span, [np.int32(Header.NEXT)])
        results = [jax.ShapeDtypeStruct(header.shape, np.int32), *self._signature.outputs(grid)]
        blocks = min(-(-math.prod(grid) // WARP), _MOST_BLOCKS)
        # The kernel counts in the header, so XLA must see that as a result too.
        call = _launch(
            self.ptx.solve, threads.NAME, blocks, WARP, results, input_output_aliases={0: 0}
        )
        _, *outputs = call(header, common, *self._signature.operands(leaves))
        return self._signature.results(outputs)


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
