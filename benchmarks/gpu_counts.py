"""Launches, bytes and waits for the host on a GPU, for both engines and for peers.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu_counts

These are counts from compilers and an interpreter. No GPU is needed, and no time is measured.
"""

import argparse
import functools

import jax
import llvmlite
import numpy as np

import jaxvq
from benchmarks import gpu_kernel
from benchmarks.gpu_compiler import GPUS, compile_for, read_loops
from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.peers import PEERS
from benchmarks.workloads import chained, rosenbrock
from jaxvq._engines import tuning

PROBLEMS = 2**16


def ours(x0):
    """The answers, and how many passes of its loop each took."""
    result = jaxvq.minimize_batch(rosenbrock, x0)
    return result.x, result.nfev


def peer(name, x0):
    return jax.vmap(lambda x: PEERS[name](rosenbrock, x, 1e-5, 1000)[::2])(x0)


def our_evaluation(program):
    """One step, with its share of the test that follows a burst."""
    step = next(loop for loop in program.all() if loop.is_step)
    around = next(loop for loop in program.all() if step in loop.inner)
    launches, size = step.count * np.array(_with_inner(step)) + (around.launches, around.bytes)
    waits = 1 + around.waits + (step.count - 1) * step.waits
    return np.array([launches, size, waits]) / (step.count * tuning.UNROLL)


def peer_evaluation(program):
    """One step at its cheapest: each loop of unknown count inside it makes one pass."""
    step = max(program.inner, key=_with_inner)
    tests = sum(loop.count is None for loop in step.all()) - 1
    return *_with_inner(step), 1 + step.waits + tests


def _with_inner(loop):
    passes = [(inner.count or 1) * np.array(_with_inner(inner)) for inner in loop.inner]
    return tuple(sum(passes, np.array([loop.launches, loop.bytes])))


def compiled_for(gpu, solve, n, engine="xla"):
    starts = np.zeros((PROBLEMS, n), np.float32)
    return compile_for(gpu, lambda x0: solve(x0)[0], starts, engine=engine)


def loop_counts(gpu, n, solve=ours, one_pass=our_evaluation):
    """The median solve, as if no lane ever waited for another."""
    compiled = compiled_for(gpu, solve, n)
    launches, size, waits = one_pass(read_loops(compiled))
    passes = np.median(solve(np.float32(chained(n, gpu_kernel.PROBLEMS).x0))[1])
    return _row(compiled, launches, passes * launches, passes * size / PROBLEMS, passes * waits)


def kernel_counts(gpu, n, run):
    compiled = compiled_for(gpu, ours, n, "native")
    program = read_loops(compiled)
    return _row(compiled, 0, program.launches, run.device_bytes, program.waits)


def _row(compiled, each, launches, size, waits):
    return {
        "launches an evaluation": round(each),
        "launches a solve": round(launches),
        "waits for the host": round(waits),
        "device bytes a solve": float(size),
        "memory (MB)": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gpu", choices=GPUS, default="H100")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 10], help="values of n")
    add_output_flag(parser)
    flags = parser.parse_args()
    rows, kernels = [], []
    for n in flags.sizes:
        run = gpu_kernel.rosenbrocks(n)
        kernels.append({"job": f"n = {n}"} | run.row())
        counts = {
            "jaxvq, native": kernel_counts(flags.gpu, n, run),
            "jaxvq, XLA": loop_counts(flags.gpu, n),
        }
        for name in "optimistix BFGS", "optax.lbfgs":
            counts[name] = loop_counts(flags.gpu, n, functools.partial(peer, name), peer_evaluation)
        rows += [{"n": n, "solver": name} | row for name, row in counts.items()]
        note(kernels[-1], counts)
    kernels.append({"job": "fit of 3 to 64 points"} | gpu_kernel.decays(64).row())
    where = (
        f"Compiled for the {flags.gpu} by jax {jax.__version__}, assembled for sm_75 from "
        f"llvmlite {llvmlite.__version__}, and not run on a GPU."
    )
    publish(
        flags.out,
        "gpu-counts",
        table(rows),
        table(kernels),
        table(list(gpu_kernel.layouts())),
        where=where,
    )


if __name__ == "__main__":
    main()
