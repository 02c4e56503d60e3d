"""Training on minibatches: `vbfgs(rate)` beside Adam, SGD with momentum, Muon and PSGD."""

import argparse
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvq
from benchmarks import tasks
from benchmarks.measure import add_output_flag, fastest, note, publish, table

STEPS, MARKS, SEEDS, ONE_RATE = 1000, 10, range(3), 0.1


def psgd(rate):
    # psgd-jax 0.2.9 imports a private module that optax has since dropped.
    vars(optax._src).setdefault("clipping", optax)
    from psgd_jax.kron import kron

    return kron(rate)


# Each with the power of √10 at which the search for its rate begins.
OPTIMISERS = {
    "jaxvq": (jaxvq.vbfgs, -2),
    "Adam": (optax.adam, -3),
    "SGD": (functools.partial(optax.sgd, momentum=0.9), -3),
    "Muon": (optax.contrib.muon, -3),
    "PSGD": (psgd, -4),
}


def trainer(task, make):
    """A function of the rate, the seed and the steps. It gives the losses on the way."""

    @jax.jit
    def train(params, key, rate, steps):
        optimiser = make(lambda k: rate * (1 + jnp.cos(jnp.pi * k / steps)) / 2)

        def step(k, run):
            chosen = jax.random.randint(
                jax.random.fold_in(key, k), task.batch, 0, len(task.rows[0])
            )
            grads = jax.grad(task.loss)(run[0], *(a[chosen] for a in task.rows))
            updates, state = optimiser.update(grads, run[1], run[0])
            return optax.apply_updates(run[0], updates), state

        def stretch(run, mark):
            run = jax.lax.fori_loop(mark * steps // MARKS, (mark + 1) * steps // MARKS, step, run)
            return run, run[0]

        return jax.lax.scan(stretch, (params, optimiser.init(params)), jnp.arange(MARKS))[1]

    def run(rate, seed, steps=STEPS):
        return train(task.first(np.random.default_rng(seed)), jax.random.key(seed), rate, steps)

    return run


def best_power(loss_at, power):
    """Downhill in half decades, until both neighbours are worse."""
    loss_at = functools.cache(loss_at)
    while (better := min([power, power - 1, power + 1], key=loss_at)) != power:
        power = better
    return power - 2 if math.isinf(loss_at(power)) else power


def measure(name, task):
    sample = tuple(a[: 20_000 if task.least else 3000] for a in task.rows)
    at_mark = jax.jit(lambda path, k, *rows: task.loss(jax.tree.map(lambda a: a[k], path), *rows))

    def loss(path, rows=sample, mark=-1):
        value = float(at_mark(path, mark, *rows)) - task.least * (rows is sample)
        return value if value == value else math.inf

    def tuned(run, power, steps=STEPS):
        run = functools.cache(run)
        power = best_power(lambda power: loss(run(10 ** (power / 2), 0, steps)), power)
        return power, [run(10 ** (power / 2), seed, steps) for seed in SEEDS]

    def median(paths, *where):
        return float(np.median([loss(path, *where) for path in paths]))

    row, curves, runs, powers = {"problem": name}, {}, {}, {}
    for label, (make, power) in OPTIMISERS.items():
        runs[label] = trainer(task, make)
        powers[label], paths = tuned(runs[label], power)
        row[label] = f"{median(paths):.3g} ({median(paths, task.held_out):.3g})"
        curves[label] = [median(paths, sample, mark) for mark in range(MARKS)]
    row["jaxvq's rate"] = round(10 ** (powers["jaxvq"] / 2), 2)
    row[f"jaxvq at {ONE_RATE}"] = median([runs["jaxvq"](ONE_RATE, seed) for seed in SEEDS])
    ours, adams = fastest(*(lambda a=a: runs[a](0.01, 0) for a in ("jaxvq", "Adam")), budget=1.0)
    row["time over Adam's"] = ours / adams
    longer = tuned(runs["Adam"], powers["Adam"], int(STEPS * ours / adams))[1]
    row["Adam in that time"] = median(longer)
    note(row)
    return row, curves


def step_of_a_million():
    """A whole step's time over Adam's, with 15 layers of width 256 and batches of 256."""
    rng = np.random.default_rng(0)
    params, x = tasks.layers([256] * 16, rng), jnp.asarray(rng.normal(size=(4096, 256)), "f")

    def runner(optimiser):
        @functools.partial(jax.jit, donate_argnums=0)
        def step(run, rows):
            loss = lambda p: jnp.mean((tasks.forward(p, x[rows], jnp.tanh) - x[rows]) ** 2)  # noqa: E731
            updates, state = optimiser.update(jax.grad(loss)(run[0]), run[1], run[0])
            return optax.apply_updates(run[0], updates), state

        held = [jax.tree.map(jnp.array, (params, optimiser.init(params)))]

        def run():
            # So many steps include one renewal of the roots.
            for _ in range(64):
                held[0] = step(held[0], rng.integers(0, len(x), 256))
            return held[0]

        run()
        return run

    ours, adams = fastest(runner(jaxvq.vbfgs(ONE_RATE)), runner(optax.adam(1e-3)), budget=6.0)
    return ours / adams


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_output_flag(parser)
    out = parser.parse_args().out
    found = {name: measure(name, make()) for name, make in tasks.TASKS.items()}

    def draw(figure):
        figure.set_size_inches(10, 5.5)
        for axes, (name, (_, curves)) in zip(
            figure.subplots(2, 3).flat, found.items(), strict=True
        ):
            for label, curve in curves.items():
                axes.semilogy(np.arange(1, MARKS + 1) * STEPS // MARKS, curve, label=label)
            axes.set(title=name, xlabel="steps", ylabel="training loss")
        figure.axes[0].legend()

    million = f"On a million parameters a whole step takes {step_of_a_million():.1f} times Adam's."
    publish(out, "training", table([row for row, _ in found.values()]), million, draw=draw)


if __name__ == "__main__":
    main()
