"""Single costs, each beside a peer or a yardstick: steps, calls, sweeps and huge batches."""

import argparse
import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import lax

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, peak_bytes, publish, seconds, table
from benchmarks.spots import PIXELS, random_spots, spot
from benchmarks.workloads import chained, rosenbrock
from jaxvq import robustness


def dense_step(n):
    x0, matrix, steps = jnp.asarray(chained(n, 1).x0[0]), jnp.ones((n, n)) / n, 96

    def solve(maxiter):
        return jaxvq.minimize(
            rosenbrock, x0, storage="inverse", maxiter=maxiter, keep_hess_inv=False
        )

    products = jax.jit(lambda m, v: lax.fori_loop(0, steps, lambda _, v: m @ v, v))
    runs = (lambda: solve(1 + steps)), (lambda: solve(1)), (lambda: products(matrix, x0))
    long, short, yardstick = fastest(*runs, budget=3)
    step, product = 1e3 * (long - short) / steps, 1e3 * yardstick / steps
    return (
        f"{step:.2f} ms",
        f"one product with H: {product:.2f} ms",
        f"{step / product:.2f} products",
    )


def warm_call():
    x0, so = np.array([-1.2, 1.0]), scipy.optimize
    jaxvq.minimize(rosenbrock, x0)
    ours, theirs = fastest(
        lambda: jaxvq.minimize(rosenbrock, x0),
        lambda: so.minimize(so.rosen, x0, jac=so.rosen_der),
        budget=1,
    )
    return (
        f"{1e3 * ours:.2f} ms",
        f"SciPy's BFGS: {1e3 * theirs:.2f} ms",
        f"{theirs / ours:.1f}× faster",
    )


def limited_memory_step():
    """Both in the loop that `optax.lbfgs` needs, on a quadratic that costs next to nothing."""
    n, steps = 10**6, 20
    weights = jnp.linspace(1, 1000, n, dtype=jnp.float32)

    def prepare(optimiser):
        def loss(x):
            return jnp.sum(weights * (x - 1) ** 2)

        def step(x, state):
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return x + updates, state

        def run():
            carry = jnp.zeros_like(weights), optimiser.init(jnp.zeros_like(weights))
            carry = jax.block_until_ready(jax.tree.map(jnp.array, carry))
            return seconds(lambda: functools.reduce(lambda c, _: program(*c), range(steps), carry))

        state = jax.tree.map(jnp.array, optimiser.init(weights))
        program = jax.jit(step, donate_argnums=(0, 1)).lower(weights, state).compile()
        memory = program.memory_analysis()
        return run, (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 1e6

    jax.config.update("jax_enable_x64", False)
    runs, sizes = zip(prepare(jaxvq.vbfgs(memory_size=10)), prepare(optax.lbfgs()), strict=True)
    ours, theirs = 1e3 * np.min([[run() for run in runs] for _ in range(4)], axis=0) / steps
    return (
        f"{ours:.0f} ms, {sizes[0]:.0f} MB",
        f"`optax.lbfgs`: {theirs:.0f} ms, {sizes[1]:.0f} MB",
        f"{theirs / ours:.2f}× its speed",
    )


def influence_sweep():
    n, draws, rng = 1000, 20_000, np.random.default_rng(0)
    matrix = np.diag(np.arange(1.0, n + 1))

    def bfgs(s, y):
        Bs = matrix @ s
        return matrix - np.outer(Bs, Bs / (s @ Bs)) + np.outer(y, y / (s @ y))

    def dense_draw():
        s, y, y_bar = rng.normal(size=(3, n))
        return np.linalg.norm(bfgs(1.1 * s, y + 0.1 * y_bar) - bfgs(s, y)) / 0.1

    def sweep():
        key = jax.random.key(0)
        return robustness.influence_sweep(key, "bfgs", n=n, setup="diagonal", draws=draws)

    ours, theirs = fastest(sweep, lambda: [dense_draw() for _ in range(20)], budget=4)
    ours, theirs = 1e3 * ours / draws, 1e3 * theirs / 20
    return (
        f"{ours:.3f} ms a draw, peak {peak_bytes() / 1e9:.2f} GB",
        f"dense NumPy: {theirs:.1f} ms a draw",
        f"{theirs / ours:.0f}× faster",
    )


def huge_batch(solve, arrays):
    """`solve(*arrays)`, beside the same on a tenth of their rows."""
    arrays = [jnp.asarray(array) for array in arrays]

    def each(arrays):
        jax.block_until_ready(solve(*arrays, maxiter=1))
        return 1e6 * min(seconds(lambda: solve(*arrays)) for _ in range(2)) / len(arrays[0])

    small, large = each([array[: len(array) // 10] for array in arrays]), each(arrays)
    leaves = jax.tree.leaves((arrays, jax.eval_shape(solve, *arrays)))
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    return (
        f"{large:.2f} µs a problem, peak {peak_bytes() / 1e9:.2f} GB",
        f"a tenth of the batch: {small:.2f} µs. Inputs and outputs: {held / 1e9:.2f} GB",
        f"{large / small:.2f}× the time a problem",
    )


def many_starts(n, count):
    return huge_batch(functools.partial(jaxvq.minimize_batch, rosenbrock), [chained(n, count).x0])


def many_spots(count):
    def solve(counts, start, *bounds, **options):
        return jaxvq.curve_fit(spot, PIXELS, counts, start, bounds=bounds, **options)

    jax.config.update("jax_enable_x64", False)
    return huge_batch(solve, random_spots(count, "float32"))


COSTS = {
    "dense step, n = 2000": functools.partial(dense_step, 2000),
    "dense step, n = 4000": functools.partial(dense_step, 4000),
    "warm eager `minimize`, n = 2": warm_call,
    "optax step, 10⁶ float32 parameters, `memory_size=10`": limited_memory_step,
    "influence sweep, 20,000 draws, n = 1000": influence_sweep,
    "10⁷ problems, n = 2": functools.partial(many_starts, 2, 10**7),
    "10⁶ problems, n = 10": functools.partial(many_starts, 10, 10**6),
    "10⁶ Gaussian spots by `curve_fit`, float32": functools.partial(many_spots, 10**6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row", type=int, choices=range(len(COSTS)), help="measure only this one")
    parser.add_argument("--quick", action="store_true", help="only the cheapest row")
    add_output_flag(parser)
    flags = parser.parse_args()
    if flags.row is not None:
        jax.config.update("jax_enable_x64", True)
        return print(json.dumps(list(COSTS.values())[flags.row]()))
    rows = []
    for index, name in list(enumerate(COSTS))[slice(2, 3) if flags.quick else slice(None)]:
        # A process for each, so that its peak memory is its own.
        command = [sys.executable, "-m", "benchmarks.costs", "--row", str(index)]
        cells = json.loads(subprocess.check_output(command))
        rows.append(dict(zip(["work", "jaxvq", "beside", "ratio"], [name, *cells], strict=True)))
        note(name, *cells)
    publish(flags.out, "costs", table(rows))


if __name__ == "__main__":
    main()
