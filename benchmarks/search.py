"""`find_minima` with default options: beside SciPy's global solvers, and on clusters of atoms.

python -m benchmarks.search landscapes
python -m benchmarks.search clusters --atoms 38 55 75
"""

import argparse
import contextlib
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxvq
from benchmarks.landscapes import LANDSCAPES
from benchmarks.measure import add_output_flag, note, publish, table

# The lowest that are known for Lennard-Jones clusters.
LOWEST_ENERGIES = {38: -173.928427, 55: -279.248470, 75: -397.492331}


class OutOfTime(Exception):
    pass


def _basinhopping(fun, box, seed):
    start = np.random.default_rng(seed).uniform(box.lb, box.ub)
    local = {"method": "L-BFGS-B", "bounds": box}
    scipy.optimize.basinhopping(fun, start, stepsize=0.2, minimizer_kwargs=local, rng=seed)


PEERS = {
    "basinhopping": _basinhopping,
    "dual_annealing": lambda fun, box, seed: scipy.optimize.dual_annealing(fun, box, rng=seed),
    "differential_evolution": lambda fun, box, seed: scipy.optimize.differential_evolution(
        fun, box, rng=seed
    ),
    "shgo": lambda fun, box, _: scipy.optimize.shgo(fun, box, n=128, sampling_method="sobol"),
}


def by_peer(name, landscape, seed, limit):
    """Whether the lowest value that it saw is right, and its seconds.

    A peer is spared the random units: it works in the unit cube, on the function's own values.
    """
    fun, (lower, upper), worth = landscape.disguised(seed)
    # Its triangulation outgrows the limit before the function is called again.
    if name == "shgo" and landscape.n > 6:
        return False, np.nan
    lowest, began = np.inf, time.perf_counter()

    def watched(place):
        nonlocal lowest
        if time.perf_counter() - began > limit:
            raise OutOfTime
        value = fun(np, lower + place * (upper - lower)) / worth
        lowest = min(lowest, value)
        return value

    with contextlib.suppress(OutOfTime):
        PEERS[name](
            watched, scipy.optimize.Bounds(np.zeros(landscape.n), np.ones(landscape.n)), seed
        )
    return landscape.is_solved(lowest), time.perf_counter() - began


def by_us(landscape, seed):
    fun, bounds, worth = landscape.disguised(seed)
    search = functools.partial(
        jaxvq.find_minima, functools.partial(fun, jnp), bounds=bounds, seed=seed
    )

    def run():
        began = time.perf_counter()
        lowest = float(search().fun[0])
        return landscape.is_solved(lowest / worth), time.perf_counter() - began

    return run


def soonest(run):
    """A run that is right is timed twice more, since the first may compile or meet a stall."""
    is_right, seconds = run()
    return is_right, min(seconds, run()[1], run()[1]) if is_right else seconds


def landscapes(flags):
    rows, leads = [], []
    for landscape in LANDSCAPES:
        runs = {"jaxvq": soonest(by_us(landscape, flags.seed))}
        for name in PEERS:
            runs[name] = soonest(
                functools.partial(by_peer, name, landscape, flags.seed, flags.limit)
            )
        times = {name: 1e3 * seconds if right else None for name, (right, seconds) in runs.items()}
        rows.append({"function and n": landscape.name, **times})
        note(*rows[-1].values())
        if times["jaxvq"] and (theirs := [times[name] for name in PEERS if times[name]]):
            leads.append(min(theirs) / times["jaxvq"])
    solved = {name: sum(row[name] is not None for row in rows) for name in ["jaxvq", *PEERS]}
    lead = f"{np.exp(np.mean(np.log(leads))):.3g} times"
    publish(
        flags.out,
        "landscapes",
        table([{f"of {len(rows)}": "solved", **solved}]),
        f"Where a peer is right too, jaxvq is {lead} sooner than the fastest, as a geometric mean.",
        rows=rows,
    )


def clusters(flags):
    for atoms in flags.atoms:
        i, j = np.triu_indices(atoms, 1)

        def energy(x, i=i, j=j):
            attraction = jnp.sum((x[i] - x[j]) ** 2, 1) ** -3
            return 4 * jnp.sum(attraction**2 - attraction)

        target, radius, runs = LOWEST_ENERGIES[atoms], 1.8 * (atoms / 38) ** (1 / 3), []
        for seed in range(flags.seed, flags.seed + flags.runs):
            start = np.random.default_rng(seed).uniform(-radius, radius, (atoms, 3))
            found = jaxvq.find_minima(energy, start, target=target, seed=seed, solves=flags.solves)
            runs.append((found.fun[0] < target + 1e-4, found.nfev, found.solves, found.fun[0]))
        right, nfev, solves, values = np.array(runs, float).T
        print(
            f"{atoms} atoms: {right.sum():.0f} of {flags.runs} runs, with {nfev.mean():.0f} "
            f"evaluations and {solves.mean():.0f} solves on average. Lowest: {values.min():.6f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["landscapes", "clusters"])
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--limit", type=float, default=3, help="seconds for each run of a peer")
    parser.add_argument("--atoms", type=int, nargs="+", default=[38], choices=LOWEST_ENERGIES)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--solves", type=int)
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    {"landscapes": landscapes, "clusters": clusters}[flags.work](flags)


if __name__ == "__main__":
    main()
