"""What cannot be a kernel on a GPU, and what `engine="auto"` leaves to XLA.

No time was measured for any of this. The rule takes a kernel where the counts leave no doubt.
"""

import os
from typing import Any

from jaxvq._compiler.automaton import Stages, work
from jaxvq._compiler.cuda.warp import WARP
from jaxvq._compiler.graph.nodes import Block, Unsupported

# Without a device at hand, the limit on a thread's local memory is one that suits any card.
_MODEST_LOCAL_BYTES = 2**15

# CUDA's own limit, and what its driver adds to each thread's local memory.
_MOST_LOCAL_BYTES, _DRIVER_BYTES = 2**19, 512

# What the CUDA context and its libraries take from the memory that JAX leaves free.
_CONTEXT_BYTES = 2**30

# The threads that one multiprocessor holds, by compute capability. No other holds more than 2048.
_THREADS = {"7.5": 1024, "8.6": 1536, "8.7": 1536, "8.9": 1536, "12.0": 1536}

# A kernel's arguments must fit in 4 KB.
_MOST_ARGUMENTS = 500

# The counter has 32 bits, and every thread's last claim goes past the end.
_MOST_PROBLEMS = 2**31 - 2**20

# The operations in a step of one thread or one warp. With fewer problems than the first number,
# XLA's many launches can each spread a problem's arrays over the device, so the limit is lower.
_FEW, LONGEST_STEP, _LONGEST_FOR_A_FEW = 1024, 2**16, 2**13

# One thread does all the shared work.
MOST_SHARED_WORK = 2**20

# A problem that keeps this many of a warp's threads busy has arrays too large for one thread's
# registers, whose local memory would then overflow the caches.
_BUSY = 8

# The warps of 255 registers that a multiprocessor holds, and the multiprocessors of a T4.
_RESIDENT, _MULTIPROCESSORS = 8, 40

LAYOUTS = "thread", "warp"


def check_arguments(count: int) -> None:
    if count > _MOST_ARGUMENTS:
        raise Unsupported(f"it has {count} arrays, and a kernel on a GPU takes {_MOST_ARGUMENTS}")


def check_problems(count: int) -> None:
    if count > _MOST_PROBLEMS:
        raise Unsupported(f"a kernel on a GPU takes at most {_MOST_PROBLEMS} problems")


def check_local_memory(size: int, devices: list[Any]) -> None:
    if size > (most := min(map(_local_bytes, devices), default=_MODEST_LOCAL_BYTES)):
        raise Unsupported(
            f"a GPU's thread would need {-(-size // 1024)} KiB of local memory, "
            f"and the limit is {most // 1024} KiB"
        )


def _local_bytes(device: Any) -> int:
    """The driver reserves local memory for every thread that the device can hold at once, and it
    takes that from outside JAX's pool."""
    if not (pool := (device.memory_stats() or {}).get("bytes_limit")):
        return _MODEST_LOCAL_BYTES
    names = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
    share = float(next(filter(None, map(os.environ.get, names)), 0.75))
    threads = device.core_count * _THREADS.get(device.compute_capability, 2048)
    each = (pool / share - pool - _CONTEXT_BYTES) / threads - _DRIVER_BYTES
    return int(min(max(each, 0), _MOST_LOCAL_BYTES))


def layout_for(stages: Stages, count: int, devices: list[Any]) -> str:
    """A warp for each problem if that keeps it busy, or if the device has warps to spare."""
    if chosen := os.environ.get("JAXVQ_LAYOUT"):
        if chosen not in LAYOUTS:
            raise Unsupported(f"JAXVQ_LAYOUT must be one of {LAYOUTS}, but is {chosen!r}")
        return chosen
    busy = work(stages.step) / max(work(stages.step, WARP), 1)
    warps = _RESIDENT * min((device.core_count for device in devices), default=_MULTIPROCESSORS)
    return "warp" if busy >= _BUSY or (busy >= 2 and count <= busy * warps) else "thread"


def why_too_large(stages: Stages, count: int, devices: list[Any]) -> str | None:
    layout = layout_for(stages, count, devices)
    longest = LONGEST_STEP if count >= _FEW else _LONGEST_FOR_A_FEW
    if work(stages.step, WARP if layout == "warp" else 1) > longest:
        return f"one evaluation is too much work for one {layout} of a GPU"
    if work(Block(stages.shared.scope, tuple((x, x) for x in stages.hoisted))) > MOST_SHARED_WORK:
        return "the work that the problems share is too much for one thread of a GPU"
    return None
