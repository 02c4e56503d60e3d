"""A launch: blocks of one warp that take turns, and counts of what they did."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from tests.compiler.cuda.ptx.memory import SECTOR, Region
from tests.compiler.cuda.ptx.text import WARP, Fault, parse
from tests.compiler.cuda.ptx.warp import Warp

_parsed = functools.lru_cache(8)(parse)


class Counts(NamedTuple):
    instructions: int
    """Those of warps, each of which costs the same however many threads are active."""
    active: float
    """The share of a warp's threads that took part in an instruction, on average."""
    buffers: list[Region]
    """One for each of the kernel's arguments, with its accesses."""
    local_bytes_moved: int

    @property
    def device_bytes(self):
        """Every sector that an access touched, as if there were no cache."""
        return SECTOR * sum(region.sectors for region in set(self.buffers))


def launch(ptx, name, blocks, threads, inputs, outputs, resident=1):
    """Run a kernel whose arguments are the arrays `inputs` and `outputs`, which it overwrites.

    An array may be among both. `resident` blocks run at a time, and take turns at each atomic.
    """
    entry, arrays = _parsed(ptx, name), [*inputs, *outputs]
    if len(entry.parameters) != len(arrays):
        raise Fault(f"`{name}` has {len(entry.parameters)} parameters, and got {len(arrays)}")
    if not 0 < threads <= WARP or blocks < 1:
        raise Fault(f"{blocks} blocks of {threads} threads cannot be launched")
    regions = {
        id(x): Region(f"argument {k}", "global", x.nbytes, x.tobytes(), k >= len(inputs))
        for k, x in enumerate(arrays)
    }
    warps = [_warp(entry, [regions[id(x)] for x in arrays]) for _ in range(min(resident, blocks))]
    numbers = iter(range(blocks))
    running = collections.deque(_run_blocks(warp, numbers, threads) for warp in warps)
    with np.errstate(all="ignore"):
        while running:
            if next(turn := running.popleft(), "ended") != "ended":
                running.append(turn)
    for x in outputs:
        x.reshape(-1).view(np.uint8)[:] = regions[id(x)].bytes[0, : x.nbytes]

    lengths = [block.length for block in entry.blocks]
    instructions = sum(int(np.dot(warp.passes, lengths)) for warp in warps)
    active = sum(np.dot(warp.threads, lengths) for warp in warps) / (WARP * instructions)
    local = [x for warp in warps for x in warp.memory.regions.values() if x.space == "local"]
    buffers = [regions[id(x)] for x in arrays]
    return Counts(instructions, float(active), buffers, sum(x.used_bytes for x in local))


def _warp(entry, arguments):
    warp = Warp(entry)
    own = {
        name: Region(name, space, size, content, space in ("local", "shared"))
        for name, (space, size, content) in entry.arrays.items()
    }
    for name, region in (dict(zip(entry.parameters, arguments, strict=True)) | own).items():
        warp.symbols[name] = warp.memory.add(region)
    return warp


def _run_blocks(warp, numbers, threads):
    for number in numbers:
        warp.registers["%ctaid.x"][:] = number
        warp.memory.barrier()
        yield from warp.run(threads)
