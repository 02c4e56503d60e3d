"""Single costs, each beside a peer or a yardstick: steps, calls, bounded fits and sweeps."""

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
from benchmarks.workloads import chained, curve_fits, rosenbrock
from jaxvq import robustness


def dense_step(n):
    x0, matrix, steps = jnp.asarray(chained(n, 1).x0[0]), jnp.ones((n, n)) / n, 96

    def solve(maxiter):
        return jaxvq.minimize(rosenbrock, x0, maxiter=maxiter, keep_hess_inv=False)

    products = jax.jit(lambda m, v: lax.fori_loop(0, steps, lambda _, v: m @ v, v))
    runs = (lambda: solve(1 + steps)), (lambda: solve(1)), (lambda: products(matrix, x0))
    long, short, yardstick = fastest(*runs, budget=6)
    step, product = 1e3 * (long - short) / steps, 1e3 * yardstick / steps
    return (
        f"{step:.2f} ms",
        f"one product with H: {product:.2f} ms",
        f"{step / product:.2f} products",
    )


def warm_call():
    x0, so = np.array([-1.2, 1.0]), scipy.optimize
    ours, theirs = fastest(
        lambda: jaxvq.minimize(rosenbrock, x0), lambda: so.minimize(so.rosen, x0, jac=so.rosen_der)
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
    ours, theirs = 1e3 * np.min([[run() for run in runs] for _ in range(8)], axis=0) / steps
    return (
        f"{ours:.0f} ms, {sizes[0]:.0f} MB",
        f"`optax.lbfgs`: {theirs:.0f} ms, {sizes[1]:.0f} MB",
        f"{theirs / ours:.2f}× faster",
    )


def bounded_fits():
    (fun, x0, (observed,)), sample = curve_fits(4, 4096), 128
    bounds = np.array([0, 0, 0.5, 0.0]), np.array([2.5, 4, 2, np.inf])
    both, options = jax.jit(jax.value_and_grad(fun)), {"gtol": 1e-6, "ftol": 0}
    peer = functools.partial(
        scipy.optimize.minimize,
        both,
        jac=True,
        bounds=scipy.optimize.Bounds(*bounds),
        options=options,
    )

    def ours():
        return jaxvq.minimize_batch(fun, x0, (observed,), in_axes=0, bounds=bounds, gtol=1e-6)

    def theirs():
        return [peer(x0[i], (observed[i],), method="L-BFGS-B").x for i in range(sample)]

    gap, solved = np.abs(ours().x[:sample] - np.array(theirs())).max(), ours().success.mean()
    we, they = fastest(ours, theirs)
    they *= len(x0) / sample
    return (
        f"{1e3 * we:.0f} ms, {solved:.1%} solved",
        f"L-BFGS-B loop: {they:.1f} s, the same x to {gap:.0e}",
        f"{they / we:.0f}× faster",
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

    ours, theirs = fastest(sweep, lambda: [dense_draw() for _ in range(20)], budget=8)
    ours, theirs = 1e3 * ours / draws, 1e3 * theirs / 20
    return (
        f"{ours:.3f} ms a draw, peak {peak_bytes() / 1e9:.2f} GB",
        f"dense NumPy: {theirs:.1f} ms a draw",
        f"{theirs / ours:.0f}× faster",
    )


def huge_batch(n, count):
    x0 = jnp.asarray(chained(n, count).x0)

    def each(x0):
        jaxvq.minimize_batch(rosenbrock, x0, maxiter=1)
        return 1e6 * seconds(lambda: jaxvq.minimize_batch(rosenbrock, x0)) / len(x0)

    small, large = min(each(x0[: count // 10]) for _ in range(2)), each(x0)
    result = jax.eval_shape(functools.partial(jaxvq.minimize_batch, rosenbrock), x0)
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((x0, result)))
    return (
        f"{large:.1f} µs a problem, peak {peak_bytes() / 1e9:.2f} GB",
        f"a tenth of the batch: {small:.1f} µs. Inputs and outputs: {held / 1e9:.2f} GB",
        f"{large / small:.2f}× the time a problem",
    )


COSTS = {
    "dense step, n = 2000": functools.partial(dense_step, 2000),
    "dense step, n = 4000": functools.partial(dense_step, 4000),
    "warm eager `minimize`, n = 2": warm_call,
    "optax step, 10⁶ float32 parameters, `memory_size=10`": limited_memory_step,
    "4096 bounded curve fits": bounded_fits,
    "influence sweep, 20,000 draws, n = 1000": influence_sweep,
    "10⁷ problems, n = 2": functools.partial(huge_batch, 2, 10**7),
    "10⁶ problems, n = 10": functools.partial(huge_batch, 10, 10**6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row", type=int, choices=range(len(COSTS)), help="measure only this one")
    add_output_flag(parser)
    flags = parser.parse_args()
    if flags.row is not None:
        jax.config.update("jax_enable_x64", True)
        return print(json.dumps(list(COSTS.values())[flags.row]()))
    rows = []
    for index, name in enumerate(COSTS):
        # A process for each, so that its peak memory is its own.
        command = [sys.executable, "-m", "benchmarks.costs", "--row", str(index)]
        cells = json.loads(subprocess.check_output(command))
        rows.append(dict(zip(["work", "jaxvq", "beside", "ratio"], [name, *cells], strict=True)))
        note(name, *cells)
    publish(flags.out, "costs", table(rows))


if __name__ == "__main__":
    main()
