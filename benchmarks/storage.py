"""Dense storage beside limited memory, on the CUTEst problems whose size can be set."""

import argparse
import dataclasses
import functools

import jax
import numpy as np

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table
from jaxvq._updates.storages import AUTOMATIC_MEMORY

STORAGES, MAX_EVALUATIONS = {"dense": "inverse", "limited": AUTOMATIC_MEMORY}, 20_000


def load(n):
    """Of the fifteen DIXMAAN problems, which are alike, only every fifth."""
    import sif2jax

    unique = {p.name: p for p in sif2jax.unconstrained_minimisation_problems}
    repeats = set(alike := sorted(k for k in unique if "DIXMAAN" in k)) - set(alike[::5])
    for name, large in sorted(unique.items()):
        if name in repeats or "n" not in [field.name for field in dataclasses.fields(large)]:
            continue
        try:
            p = type(large)(n=n)
            jax.eval_shape(p.objective, p.y0, p.args)
            if np.shape(p.y0) == (n,) and np.size(large.y0) >= 200:
                yield name, functools.partial(p.objective, args=p.args), np.asarray(p.y0, float)
        except (TypeError, ValueError, AssertionError):
            continue


def attempt(name, fun, x0):
    row = dict(name=name, n=x0.size)
    for kind, storage in STORAGES.items():
        options = dict(storage=storage, keep_hess_inv=False, maxfev=MAX_EVALUATIONS)
        solve = jax.jit(functools.partial(jaxvq.minimize, fun, **options))
        result = solve(x0)
        row[kind], row[f"{kind} evaluations"] = bool(result.success), int(result.nfev)
        (row[f"{kind} seconds"],) = fastest(functools.partial(solve, x0), budget=0.02)
    note(*row.values())
    jax.clear_caches()
    return row


def summary(rows):
    both = [row for row in rows if row["dense"] and row["limited"]]

    def ratio(what):
        ratios = [row[f"limited {what}"] / row[f"dense {what}"] for row in both]
        return float(np.exp(np.mean(np.log(ratios))))

    return {
        "n": rows[0]["n"],
        "problems": len(rows),
        **{f"{kind} solves": sum(row[kind] for row in rows) for kind in STORAGES},
        "limited / dense, evaluations": ratio("evaluations"),
        "limited / dense, time": ratio("seconds"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[240, 480])
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    groups = [[attempt(*problem) for problem in load(n)] for n in flags.sizes]
    rows = [row for group in groups for row in group]
    publish(flags.out, "storage", table(list(map(summary, groups))), rows=rows)


if __name__ == "__main__":
    main()
