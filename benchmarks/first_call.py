"""The first call in a new process, with the disk caches empty and with them filled."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile

import jax
import optimistix  # noqa: F401  Imports are not timed.

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, seconds, table
from benchmarks.peers import PEERS
from benchmarks.workloads import WORKLOADS

NAMES, PEER, GTOL = ["Rosenbrock 10", "curve fits 4", "Lennard-Jones 39"], "optimistix BFGS", 1e-6
SOLVERS = {"native": "native", "xla": "XLA", PEER: "optimistix"}


def first_call(name, solver, count, factor):
    """The seconds by which it is slower than the second call."""
    jax.config.update("jax_enable_x64", True)
    size = WORKLOADS[name]
    work = jax.block_until_ready(size.make(size.n, count).first(count))

    def fun(x, *data):
        return factor * work.fun(x, *data)

    @jax.jit
    @jax.vmap
    def theirs(x0, data):
        return PEERS[PEER](lambda x: fun(x, *data), x0, GTOL, 100)

    def ours(x0, data):
        return jaxvq.minimize_batch(fun, x0, data, in_axes=0, engine=solver)

    solve = theirs if solver == PEER else ours
    first, second = (seconds(lambda: solve(work.x0, work.data)) for _ in range(2))
    return first - second


def cold_and_warm(name, solver):
    """On a batch size and a constant drawn now, which nothing can have compiled before."""
    task = json.dumps([name, solver, random.randrange(200, 400), random.uniform(1, 1.1)])
    command = [sys.executable, "-m", "benchmarks.first_call", "--task", task]
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "JAXVQ_CACHE": f"{folder}/jaxvq",
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        times = [float(subprocess.check_output(command, env=os.environ | caches)) for _ in range(2)]
    note(name, solver, *times)
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one workload, once")
    parser.add_argument("--repeats", type=int, default=2, help="the least of how many (2)")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    add_output_flag(parser)
    flags = parser.parse_args()
    if flags.task:
        return print(first_call(*json.loads(flags.task)))
    rows = []
    for name in NAMES[: 1 if flags.quick else None]:
        repeats = range(1 if flags.quick else flags.repeats)
        turns = [[t for solver in SOLVERS for t in cold_and_warm(name, solver)] for _ in repeats]
        least = (round(min(times), 2) for times in zip(*turns, strict=True))
        headings = [f"{label}, {cache}" for label in SOLVERS.values() for cache in ("cold", "warm")]
        rows.append({"work": name, **dict(zip(headings, least, strict=True))})
    publish(flags.out, "first-call", table(rows))


if __name__ == "__main__":
    main()
