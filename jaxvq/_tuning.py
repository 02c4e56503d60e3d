"""Every constant that is about speed alone, with its reason. None changes what is computed."""

import os
from typing import NamedTuple

import jax

P = dict(pace=10.0, minext=2.0, strong=0, first=1.0, K=1.0, mode=0, patience=8)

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
    width = 256 if n <= 4 else 64 if n <= 16 else 16 if n < 64 else 8 if n < 128 else 1
    return Tiling(min(width, count), -1 if n < 10 else 0, 8)


def workers(device: jax.Device, count: int) -> list[jax.Device]:
    return [device] * len(os.sched_getaffinity(0))
