"""Default options beside hand-written C++: a scalar BFGS, and Ceres' TinySolver. In float64.

It needs g++, and Debian's `libceres-dev`.
"""

import argparse
import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxvq
from benchmarks import workloads
from benchmarks.measure import add_output_flag, publish, table
from jaxvq._compiler.runtime import llvm

FLAGS = "-std=c++17 -O3 -ffast-math -DNDEBUG -fopenmp -fPIC -I/usr/include/eigen3"
ROSENBROCK = {2: 2**18, 10: 2**15, 32: 2**12}
FITS = 2**16


def build(folder, without_avx512):
    """Linked apart, since `-ffast-math` would make the library turn off denormals for all."""
    source, flags = Path(__file__).with_suffix(".cpp"), [*FLAGS.split(), "-march=native"]
    flags += ["-mno-avx512f"] * without_avx512
    subprocess.run(["g++", *flags, "-c", source, "-o", folder / "peers.o"], check=True)
    link = "-shared", "-fopenmp", folder / "peers.o", "-o", folder / "peers.so", "-lmvec"
    subprocess.run(["g++", *link], check=True)
    return ctypes.CDLL(str(folder / "peers.so"))


def in_place(function, start, *rest):
    x = start.copy()
    arguments = (a.ctypes if isinstance(a, np.ndarray) else ctypes.c_long(a) for a in rest)
    function(x.ctypes, ctypes.c_long(len(x)), *arguments)
    return x


def least_processor_times(*runs, turns=9):
    """They take turns. OpenMP's threads spin for a moment after their work, so each waits first."""
    times = np.empty((turns, len(runs)))
    for turn, k in np.ndindex(times.shape):
        time.sleep(0.05)
        began = time.process_time()
        jax.block_until_ready(runs[k]())
        times[turn, k] = time.process_time() - began
    return times.min(axis=0)


def row(name, peer, count, ours, theirs, error):
    found, answers = ours(), theirs()
    our_time, their_time = least_processor_times(ours, theirs)
    return {
        "work": name,
        "peer": peer,
        "our µs a problem": 1e6 * our_time / count,
        "its µs": 1e6 * their_time / count,
        "speed-up": their_time / our_time,
        "we succeed": f"{np.mean(found.success):.2%}",
        "our median error": error(np.asarray(found.x)),
        "its": error(answers),
    }


def rosenbrock(peers, n):
    fun, starts = workloads.chained(n, ROSENBROCK[n])[:2]
    on_device = jax.device_put(starts)
    return row(
        f"Rosenbrock {n}",
        "BFGS in C++",
        len(starts),
        lambda: jaxvq.minimize_batch(fun, on_device),
        lambda: in_place(peers.minimize_all, starts, n),
        lambda x: float(np.median(np.abs(x - 1).max(axis=1))),
    )


def fits(peers):
    _, starts, (observed,), _ = workloads.curve_fits(4, FITS)

    def peak(t, height, centre, width, baseline):
        return height * jax.numpy.exp(-0.5 * ((t - centre) / width) ** 2) + baseline

    def fit(y, **options):
        return jaxvq.curve_fit(peak, workloads.TIMES, y, starts[0], **options)

    on_device, best = jax.device_put(observed), np.asarray(fit(observed, gtol=0).x)
    return row(
        "a peak of 64 points",
        "TinySolver",
        FITS,
        lambda: fit(on_device),
        lambda: in_place(peers.fit_all, starts, workloads.TIMES, observed),
        lambda x: float(np.median(np.abs(x - best).max(axis=1))),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--avx2", action="store_true", help="leave AVX-512 unused, on both sides")
    parser.add_argument("--only", type=int, nargs="*", help="these n, where 0 is the fit")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if flags.avx2:
        features = llvm.host().features.replace("+avx512", "-avx512").replace("+evex", "-evex")
        narrower = llvm.host()._replace(features=features)
        llvm.host = lambda: narrower
    with tempfile.TemporaryDirectory() as folder:
        peers = build(Path(folder), flags.avx2)
        rows = [rosenbrock(peers, n) if n else fits(peers) for n in flags.only or [*ROSENBROCK, 0]]
    vectors = f"Processor time, with vectors of {8 * llvm.host().vector_bytes} bits."
    publish(flags.out, "compiled", table(rows), vectors)


if __name__ == "__main__":
    main()
