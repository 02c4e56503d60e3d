"""One row of `benchmarks.gpu`, in a process of its own.

Every solver but the GPU fitter is compiled ahead by `jax.jit`, with its data on the device. jaxvq
has its default options. The clusters are in float64, as in the main job, and the rest in float32.
"""

import functools
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxvq
from benchmarks import fits, workloads
from benchmarks.contestants import is_solved
from benchmarks.gpu import CPU, FITTER, KERNEL, LAYOUTS, XLA
from benchmarks.measure import machine, timed
from benchmarks.peers import PEERS
from benchmarks.speed import GTOL
from benchmarks.spots import PIXELS, random_spots, spot

ENGINES = {KERNEL: "native", CPU: "native", XLA: "xla"} | dict.fromkeys(LAYOUTS, "native")

# Answers are judged on so many problems.
SAMPLE = 4096

# A row is timed again while it has taken less than this.
SECONDS = 0.5


def compiled(function, *arguments):
    return jax.jit(function).lower(*arguments).compile()


def minimisations(work, solver):
    """Like `spots` and `sweep`, it compiles, and gives what will be called in the row's turn.

    That in turn gives a function to time, and one that tells from its output what share is solved.
    """
    work, gtol = work.first(None), GTOL[jnp.result_type(float).name]
    if solver in ENGINES:
        solve = functools.partial(jaxvq.minimize_batch, work.fun, engine=ENGINES[solver])
        program = compiled(solve, work.x0)
        return lambda: (lambda: program(work.x0), lambda result: result.success.mean())

    def one(limit, x0):
        return PEERS[solver](work.fun, x0, gtol, limit)

    def solved(output):
        return is_solved(work.first(SAMPLE), output[0][:SAMPLE], gtol)

    def capped():
        """Every lane waits for the slowest, so the peer gets the least cap that solves 99%."""
        output = program(1000 + 20 * work.x0.shape[1], work.x0)
        steps = np.asarray(output[2][:SAMPLE])
        steps = steps[is_done] if (is_done := solved(output)).any() else steps
        limit = int(np.quantile(steps, 0.99, method="higher"))
        return lambda: program(limit, work.x0), lambda output: solved(output).mean()

    program = compiled(jax.vmap(one, (None, 0)), 0, work.x0)
    solved((work.x0,))
    return capped


def spots(count, solver):
    """Poisson likelihoods of 7 × 7 pixels. A peer must come as near as in `benchmarks.fits`."""
    data, pixels = random_spots(count, "float32"), PIXELS.astype("float32")

    def ours(engine, counts, start, *bounds):
        options = {"bounds": bounds, "loss": "poisson", "engine": engine}
        return jaxvq.curve_fit(spot, pixels, counts, start, **options)

    if solver in ENGINES:
        arrays = jax.device_put(tuple(data))
        program = compiled(functools.partial(ours, ENGINES[solver]), *arrays)
        return lambda: (lambda: program(*arrays), lambda fit: fit.success.mean())
    with jax.default_device(jax.devices("cpu")[0]):
        best = jax.device_get(ours("auto", *(array[:SAMPLE] for array in data)))

    def solved(x):
        misses = np.abs(np.asarray(x[:SAMPLE]) - best.x)
        return np.all(misses <= fits.NEAR["float32"] * best.stderr, axis=1).mean()

    solve, efforts = picasso(data) if solver == FITTER else levenberg_marquardt(data)

    def least_effort():
        effort = next((e for e in efforts if solved(solve(e)) >= fits.ENOUGH), efforts[-1])
        return lambda: solve(effort), solved

    return least_effort


def levenberg_marquardt(data):
    import lineax

    fit = functools.partial(fits.optimistix_fit, "poisson", lineax.Normal(lineax.Cholesky()))
    arrays = jax.device_put((data.counts, data.start))
    program = compiled(jax.vmap(fit, (None, 0, 0)), 0, *arrays)
    return lambda steps: program(steps, *arrays)[0], range(4, 25)


def picasso(data):
    """It takes arrays of the host, so its time includes the transfers. It gives no errors."""
    from picasso.fitting import gaussfit_cuda

    # Its parameters have the column before the row, which a transposed image undoes.
    images = np.ascontiguousarray(data.counts.reshape(-1, 7, 7).transpose(0, 2, 1))

    def solve(tolerance, count=None):
        arrays = images[:count], data.start[:count]
        return gaussfit_cuda.fit_spots(gaussfit_cuda.SPHERICAL, *arrays, True, tolerance)[0]

    solve(1e-2, count=1)
    return solve, [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]


def sweep(count, solver):
    """Rosenbrock's function of 10 variables, with exact searches perturbed at four levels."""
    levels = [0, 0.1, 0.2, 0.3]
    fun, x0, *_ = workloads.chained(10, count // len(levels)).first(None)

    def solve(key, x0):
        options = {"noise": levels, "engine": ENGINES[solver]}
        return jaxvq.robustness.line_search_sweep(key, fun, x0, **options)

    program = compiled(solve, key := jax.random.key(0), x0)
    return lambda: (lambda: program(key, x0), lambda result: result.success.mean())


def prepare(job, count, solver):
    if job == "clusters":
        return minimisations(workloads.clusters(39, count), solver)
    if job.startswith("Rosenbrock"):
        return minimisations(workloads.chained(int(job.split()[1]), count), solver)
    return {"spots": spots, "sweep": sweep}[job](count, solver)


def main():
    job, count, solver = sys.argv[1:]
    jax.config.update("jax_enable_x64", job == "clusters")
    began, device = time.perf_counter(), machine()
    begin = prepare(job, int(count), solver)
    say({"compile (s)": round(time.perf_counter() - began, 1), "device": device})
    sys.stdin.readline()
    run, solved = begin()
    # A driver assembles a kernel at its first launch, so even a long run is made twice.
    times = []
    while len(times) < 2 or (sum(times[1:]) < SECONDS and len(times) < 20):
        seconds, output = timed(run)
        times.append(seconds)
    share = float(solved(jax.device_get(output)))
    say({"solves a second": round(int(count) / min(times)), "solved": round(share, 4)})


def say(figures):
    print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
