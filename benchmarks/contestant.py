"""One solver on one workload, in a process of its own. `benchmarks.speed` starts these."""

import functools
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxvq
from benchmarks.measure import CORES, fastest, peak_bytes, seconds, timed
from benchmarks.peers import PEERS
from benchmarks.workloads import WORKLOADS, Workload

SCIPY_SAMPLE = 16


def ours(work, gtol, mode):
    storage = jaxvq.LimitedMemory(5) if mode == "limited memory" else "inverse"
    options = dict(gtol=gtol, storage=storage)

    def batch(x0, *data):
        return jaxvq.minimize_batch(work.fun, x0, data, in_axes=0, **options)

    def one(x0, *data):
        return jaxvq.minimize(work.fun, x0, data, keep_hess_inv=False, **options)

    solve = {"jit": jax.jit(batch), "jit(vmap)": jax.jit(jax.vmap(one))}.get(mode, batch)

    def run():
        result = solve(work.x0, *work.data)
        return result.x, result.nfev

    return run, {"compile": seconds(run) - seconds(run)}


def peer(work, gtol, name):
    def one(limit, x0, *data):
        return PEERS[name](lambda x: work.fun(x, *data), x0, gtol, limit)

    def many(limit, *arrays):
        # A batch of one goes without `vmap`, which would turn its branches into selects.
        if len(work.x0) == 1:
            return jax.tree.map(jnp.atleast_1d, one(limit, *(array[0] for array in arrays)))
        return jax.vmap(functools.partial(one, limit))(*arrays)

    def run(limit):
        return program(limit, work.x0, *work.data)

    compiling, program = timed(lambda: jax.jit(many).lower(0, work.x0, *work.data).compile())
    # Every lane waits for the slowest, so the peer gets the least cap that solves what it can.
    uncapped, (x, evaluations, steps) = timed(lambda: run(1000 + 20 * work.x0.shape[1]))
    solved = np.asarray(steps)[is_solved(work, x, gtol)]
    figures = {"compile": compiling, "uncapped": uncapped}
    if solved.size < len(work.x0) / 20:
        # It is no rival, and a run of failing searches can take minutes.
        return lambda: (x, evaluations), figures | {"seconds": uncapped}
    limit = int(np.quantile(solved, 0.999, method="higher"))
    return lambda: run(limit)[:2], figures


def scipy_loop(work, gtol):
    both = jax.jit(jax.value_and_grad(work.fun))
    problems = list(zip(work.x0, *work.data, strict=True))

    def run():
        options = {"gtol": gtol, "maxiter": 1000 + 20 * work.x0.shape[1]}
        results = [
            scipy.optimize.minimize(both, x0, tuple(data), jac=True, options=options)
            for x0, *data in problems
        ]
        return np.array([r.x for r in results]), np.array([r.nfev for r in results])

    return run, {"compile": seconds(lambda: both(*problems[0]))}


def is_solved(work, x, gtol):
    x = jnp.asarray(x, work.x0.dtype).reshape(work.x0.shape)
    gradient = jax.jit(jax.vmap(jax.grad(work.fun)))(x, *work.data)
    # The solver's own gradient may round differently from this one.
    return np.abs(gradient).max(axis=1) <= 1.01 * gtol


def floor(work, budget):
    """Seconds for one value and gradient, at the best width and layout, on all cores."""
    on_cpu = jax.default_backend() == "cpu"
    threads, best = min(CORES, len(work.x0)) if on_cpu else 1, np.inf
    widths = {min(w, len(work.x0)) for w in ((8, 32, 128, 512) if on_cpu else (2**12, 2**16))}

    @functools.partial(jax.jit, static_argnums=0)
    def repeat(axis, count, x, *data):
        both = jax.vmap(jax.value_and_grad(work.fun), axis, (0, axis))

        def step(_, carry):
            value, gradient = both(carry[0], *data)
            return carry[0] - 1e-30 * jnp.sign(gradient), value

        return lax.fori_loop(0, count, step, (x, jnp.zeros(x.shape[axis], x.dtype)))

    with ThreadPoolExecutor(threads) as pool:
        for width, axis in ((width, axis) for width in widths for axis in (0, -1)):
            arrays = [jnp.moveaxis(array[:width], 0, axis) for array in (work.x0, *work.data)]

            def run(count, axis=axis, arrays=arrays):
                jobs = [(axis, count, *arrays)] * threads
                return list(pool.map(lambda job: jax.block_until_ready(repeat(*job)), jobs))

            run(1)
            count = int(100 * 0.05 / seconds(lambda: run(100))) + 1
            (taken,) = fastest(functools.partial(run, count), budget=budget / 8)
            best = min(best, taken / (count * width * threads))
    return best


def measure(workload, solver, count, dtype, gtol, budget):
    jax.config.update("jax_enable_x64", dtype == "float64")
    make, n, _ = WORKLOADS[workload]
    fun, x0, data = make(n, count)
    used = min(count, SCIPY_SAMPLE) if solver == "SciPy loop" else count
    work = Workload(fun, jnp.asarray(x0[:used]), tuple(jnp.asarray(a[:used]) for a in data))
    if solver == "floor":
        return {"seconds": floor(work, budget)}
    if solver == "SciPy loop":
        run, figures = scipy_loop(work, gtol)
    elif solver in PEERS:
        run, figures = peer(work, gtol, solver)
    else:
        run, figures = ours(work, gtol, solver.partition(", ")[2])
    taken, (x, evaluations) = timed(run)
    if taken < budget and "seconds" not in figures:
        taken = min(taken, *fastest(run, budget=budget))
    return {
        "seconds": taken * count / used,
        **figures,
        "solved": float(is_solved(work, x, gtol).mean()),
        "evaluations": float(np.mean(evaluations)),
        "bytes": peak_bytes(),
    }


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
