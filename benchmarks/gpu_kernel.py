"""What the native engine's kernel needs of a GPU, from NVIDIA's assembler and the interpreter.

It needs `ptxas`, and no GPU. `benchmarks.gpu_counts` prints these counts.
"""

import re
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxvq
from benchmarks.gpu_compiler import Assembled, assemble, only_the_descent
from benchmarks.workloads import chained
from jaxvq._cli.clusters import energy, random_clusters
from jaxvq._compiler.cuda import limits
from jaxvq._compiler.cuda.warp import WARP
from tests.compiler.cuda.ptx import Counts
from tests.compiler.cuda.simulated import simulated_gpu

# One warp with eight problems a thread, which is about what 65,536 problems give a T4.
PROBLEMS = 8 * WARP


class Run(NamedTuple):
    """The descent's launch."""

    ptx: str
    counts: Counts
    problems: int
    evaluations: int
    layout: str

    def needs(self, architecture="sm_75") -> Assembled:
        return assemble(self.ptx, architecture)

    @property
    def shared_bytes(self):
        return sum(map(int, re.findall(r"\.shared [^;]*\[(\d+)\]", self.ptx)))

    @property
    def instructions(self):
        """That a problem waits for in an evaluation. A thread that is masked waits too."""
        threads = min(WARP, self.problems) if self.layout == "thread" else 1
        return threads * self.counts.instructions / self.evaluations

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


def rosenbrocks(n, count=PROBLEMS, layout="thread", **options):
    fun, x0, *_ = chained(n, count)
    return _run(
        layout, lambda: jaxvq.minimize_batch(fun, np.float32(x0), engine="native", **options)
    )


def clusters(count, layout, **options):
    """The main job, in float64."""
    x0 = random_clusters(0, count)
    return _run(layout, lambda: jaxvq.minimize_batch(energy, x0, engine="native", **options))


def decays(points, count=PROBLEMS, layout="thread"):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, points)
    height, rate, floor = rng.uniform(0.5, 2, (3, count, 1))
    y = height * np.exp(-rate * t) + floor + rng.normal(0, 0.01, (count, points))
    arrays = map(np.float32, (t, y, np.ones(3)))
    return _run(layout, lambda: jaxvq.curve_fit(_decay, *arrays, engine="native"))


MIDDLING = {
    "the main job": lambda layout: clusters(1, layout, maxiter=12),
    "Rosenbrock 32": lambda layout: rosenbrocks(32, 1, layout, maxiter=20),
    "Rosenbrock 100": lambda layout: rosenbrocks(100, 1, layout, maxiter=20),
    "fit of 3 to 600 points": lambda layout: decays(600, 1, layout),
}


def layouts():
    for name, job in MIDDLING.items():
        thread, warp = job("thread"), job("warp")
        registers, local, _ = warp.needs("sm_90")
        yield {
            "job": name,
            "instructions: a thread": thread.instructions,
            "a warp": warp.instructions,
            "ratio": thread.instructions / warp.instructions,
            "registers": registers,
            "local bytes": local,
            "shared bytes": warp.shared_bytes,
        }


def _decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def _run(layout, solve):
    as_on_an_h100 = mock.patch.object(limits, "_local_bytes", lambda _: 70 * 1024)
    with simulated_gpu(layout) as gpu, only_the_descent(), as_on_an_h100:
        result = jax.block_until_ready(solve())
    launch = gpu.solves()[-1]
    return Run(launch.ptx, launch.counts, result.nfev.size, int(np.sum(result.nfev)), layout)
