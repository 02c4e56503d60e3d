"""Every constant that is about speed alone, with its reason. They change rounding at most."""

import os
from typing import NamedTuple

import jax

# Up to this n, lanes go last in memory: a CPU then vectorises across them, and a GPU's threads
# read neighbouring addresses. Above it they go first, as matrix products want.
TINY_N = 12

# A value that several kernels of a CPU's tile read is stored once it takes so many operations.
LONGEST_COPIED = 8

# A tile takes new problems once this share of its lanes has ended.
REFILL_SHARE = 0.25

# A slow step costs a few steps, for every lane. It runs once one in so many running lanes waits.
SLOW_STEP_ONE_IN = 4

# Steps after which results are collected in any case, so that progress and Ctrl-C get through.
LONGEST_ROUND = 64

# On an accelerator the host waits for the device at each test of a loop whose count XLA cannot
# see, so steps go in bursts of a known count.
_BURST = 8

# Steps in one pass of that loop. A second spares the copies and the counter between the two, up to
# a third of the launches. More spare little, and take longer to compile.
UNROLL = 2

# Enough lanes for every thread of a large GPU. More would only wait longer for the slowest.
_WIDEST_ON_A_DEVICE = 2**18

# What a tile may hold, so that it stays in a core's second-level cache beside its temporaries.
_TILE_BYTES = 2**18

# Narrower tiles spend their time on launching kernels, and wider ones on lanes that have ended.
_NARROWEST, _WIDEST = 8, 512


class Tiling(NamedTuple):
    """How lanes share a loop."""

    width: int
    """Lanes that advance together."""
    axis: int
    """Where the lane axis lies in memory: 0 or -1."""
    burst: int
    """Steps between two looks at the lanes."""


def tiling(device: jax.Device, count: int, n: int, lane_bytes: int, objective_bytes: int) -> Tiling:
    """For `count` lanes that each hold `lane_bytes`, and whose objective makes such an array."""
    # Beside its curvature, a lane has about a dozen vectors and a few of the objective's arrays.
    working = lane_bytes + 96 * n + 4 * objective_bytes
    on_cpu = device.platform == "cpu"
    if not on_cpu:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        width = min(memory // (16 * working), _WIDEST_ON_A_DEVICE)
    elif lane_bytes >= _TILE_BYTES or objective_bytes >= 16 * _TILE_BYTES:
        width = 1
    else:
        width = min(max(_TILE_BYTES // working // 8 * 8, _NARROWEST), _WIDEST)
    return Tiling(max(1, min(width, count)), -1 if n <= TINY_N else 0, 1 if on_cpu else _BURST)


def default_device() -> jax.Device:
    """The device that a traced solve is tuned for, as a trace cannot know where it will run."""
    return jax.local_devices()[0]


def workers(device: jax.Device, pinned: bool) -> list[jax.Device]:
    """One entry for each host thread of an eager call. `pinned` arrays stay on their device."""
    devices = [device] if pinned else accelerators(device)
    if len(devices) > 1 or device.platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices * (cores or 1)


def accelerators(device: jax.Device) -> list[jax.Device]:
    """The devices that an eager call may spread over: the local ones of this kind, but no CPUs."""
    return [device] if device.platform == "cpu" else jax.local_devices(backend=device.platform)


def sweep_width(n: int) -> int:
    """Draws that a sweep computes together. Each holds about thirty vectors of n numbers."""
    return (2**13 if default_device().platform == "cpu" else 2**21) // n
