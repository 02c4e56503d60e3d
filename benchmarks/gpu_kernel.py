"""What the native engine's kernel needs of a GPU, from NVIDIA's assembler and the interpreter.

It needs `ptxas`, and no GPU. `benchmarks.gpu_counts` prints these counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvq
from benchmarks.gpu_compiler import Assembled, assemble
from benchmarks.workloads import chained
from jaxvq._compiler.cuda.warp import WARP
from tests.gpu.ptx import Counts
from tests.gpu.simulated import simulated_gpu

# One warp with eight problems a thread, which is about what 65,536 problems give a T4.
PROBLEMS = 8 * WARP


class Run(NamedTuple):
    ptx: str
    counts: Counts
    problems: int
    evaluations: int

    def needs(self, architecture="sm_75") -> Assembled:
        return assemble(self.ptx, architecture)

    @property
    def instructions(self):
        """For each evaluation. A thread that waits or is masked counts as if it ran them."""
        return WARP * self.counts.instructions / self.evaluations

    @property
    def device_bytes(self):
        """For each solve."""
        return self.counts.device_bytes / self.problems

    def row(self):
        registers, local, spilled = self.needs()
        return {
            "registers": registers,
            "local bytes": local,
            "spills": spilled,
            "instructions an evaluation": self.instructions,
            "active threads": f"{self.counts.active:.0%}",
            "local bytes moved an evaluation": self.counts.local_bytes_moved / self.evaluations,
            "device bytes a solve": self.device_bytes,
        }


def rosenbrocks(n, count=PROBLEMS, **options):
    fun, x0, *_ = chained(n, count)
    return _run(lambda: jaxvq.minimize_batch(fun, np.float32(x0), engine="native", **options))


def decays(points, count=PROBLEMS):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, points)
    height, rate, floor = rng.uniform(0.5, 2, (3, count, 1))
    y = height * np.exp(-rate * t) + floor + rng.normal(0, 0.01, (count, points))
    arrays = map(np.float32, (t, y, np.ones(3)))
    return _run(lambda: jaxvq.curve_fit(_decay, *arrays, engine="native"))


def _decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def _run(solve):
    with simulated_gpu() as gpu:
        result = jax.block_until_ready(solve())
    launch = gpu.solves()[-1]
    return Run(launch.ptx, launch.counts, result.nfev.size, int(np.sum(result.nfev)))
