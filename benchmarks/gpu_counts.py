"""Launches, bytes and waits for the host in the programs that XLA compiles for a GPU.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu_counts

These are counts from the compiler. No GPU is needed, nothing runs, and no time is measured.
"""

import argparse
import functools

import jax
import numpy as np

import jaxvq
from benchmarks.gpu_compiler import GPUS, compile_for, read_loops
from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.peers import PEERS
from benchmarks.workloads import rosenbrock
from jaxvq._engines import tuning

PROBLEMS = 2**16


def ours(x0):
    return jaxvq.minimize_batch(rosenbrock, x0).x


def peer(name, x0):
    return jax.vmap(lambda x: PEERS[name](rosenbrock, x, 1e-5, 1000)[0])(x0)


def our_evaluation(program):
    """One trip, with its share of the test that follows a burst."""
    trip = next(loop for loop in program.all() if loop.is_trip)
    around = next(loop for loop in program.all() if trip in loop.inner)
    launches, size = trip.count * np.array(_with_inner(trip)) + (around.launches, around.bytes)
    waits = 1 + around.waits + (trip.count - 1) * trip.waits
    return np.array([launches, size, waits]) / (trip.count * tuning.UNROLL)


def peer_evaluation(program):
    """One step at its cheapest: each loop of unknown count inside it makes one pass."""
    step = max(program.inner, key=_with_inner)
    tests = sum(loop.count is None for loop in step.all()) - 1
    return *_with_inner(step), 1 + step.waits + tests


def _with_inner(loop):
    passes = [(inner.count or 1) * np.array(_with_inner(inner)) for inner in loop.inner]
    return tuple(sum(passes, np.array([loop.launches, loop.bytes])))


def state_bytes(n):
    state = jax.eval_shape(jaxvq.Solver().init, np.zeros(n, np.float32))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state.lane))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gpu", choices=GPUS, default="A100")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 10, 32], help="values of n")
    add_output_flag(parser)
    flags = parser.parse_args()
    solvers = {"jaxvq": (ours, our_evaluation)} | {
        name: (functools.partial(peer, name), peer_evaluation)
        for name in ("optimistix BFGS", "optax.lbfgs")
    }
    rows = []
    for n in flags.sizes:
        for name, (solve, count) in solvers.items():
            compiled = compile_for(flags.gpu, solve, np.zeros((PROBLEMS, n), np.float32))
            launches, size, waits = count(read_loops(compiled))
            rows.append(
                {
                    "n": n,
                    "solver": name,
                    "launches": round(launches),
                    "bytes a problem": float(size / PROBLEMS),
                    "over the lane's state": size / PROBLEMS / state_bytes(n)
                    if solve is ours
                    else None,
                    "waits for the host": round(float(waits), 2),
                    "memory (MB)": compiled.memory_analysis().temp_size_in_bytes / 1e6,
                }
            )
            note(*rows[-1].values())
    where = f"Compiled for the {flags.gpu} by jax {jax.__version__}, and not run."
    publish(flags.out, "gpu-counts", table(rows), where=where)


if __name__ == "__main__":
    main()
