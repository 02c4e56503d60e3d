"""Every constant that is about speed alone, with its reason. None changes what is computed."""

import os
from typing import NamedTuple

import jax

P = {}

# From this n, H outgrows a core's cache and a step is bound by memory traffic. Updates are then
# delayed, and products go to XLA's matrix kernels. It picks a stored state's form: keep it fixed.
LARGE_N = 256


class Tiling(NamedTuple):
    """How lanes share a loop."""

    width: int
    """Lanes that advance together."""
    axis: int
    """Where the lane axis lies in memory: 0 or -1."""
    burst: int
    """Trips between two refills."""


def tiling(device: jax.Device, count: int, n: int, lane_bytes: int, objective_bytes: int) -> Tiling:
    if "T" in P:
        return Tiling(*P["T"])
    if device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        return Tiling(
            max(1, min(count, memory // (16 * (lane_bytes + objective_bytes + 64 * n)))), -1, 8
        )
    width = 256 if n <= 4 else 64 if n <= 16 else 16 if n < 64 else 8 if n < 128 else 1
    return Tiling(min(width, count), -1 if n < 10 else 0, 8)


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
    return P.get("sw", 2**14 if jax.default_backend() == "cpu" else 2**21) // n
