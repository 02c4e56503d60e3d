"""The CUTEst problems of `sif2jax` with n ≤ 200, judged from outside the solver."""

import argparse
import collections
import functools
import itertools
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.peers import PEERS
from benchmarks.stationarity import Inspector

GTOL, MAX_N, MAX_STEPS = 1e-5, 200, 20_000

# Random units go up to these powers of ten, for each variable and for the value.
POWERS = {"float64": (15, 30), "float32": (6, 6)}


class Problem(NamedTuple):
    name: str
    fun: object
    x0: np.ndarray
    bounds: tuple | None


def load(bounded):
    import sif2jax

    kind = "bounded" if bounded else "unconstrained"
    unique = {p.name: p for p in getattr(sif2jax, f"{kind}_minimisation_problems")}
    for name, p in sorted(unique.items()):
        x0, unravel = ravel_pytree(p.y0)
        if x0.size <= MAX_N:
            sides = [ravel_pytree(side)[0] for side in p.bounds] if bounded else []
            bounds = tuple(np.asarray(side, float) for side in sides) or None
            fun = functools.partial(
                lambda p, unravel, x: p.objective(unravel(x), p.args), p, unravel
            )
            yield Problem(name, fun, np.asarray(x0, float), bounds)


def solve_with_scipy(method, problem, both):
    options = {"gtol": GTOL, "maxiter": MAX_STEPS}
    if method == "L-BFGS-B":
        options |= {"ftol": 0, "maxfun": 5 * MAX_STEPS}
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            both, problem.x0, jac=True, method=method, bounds=bounds, options=options
        )
    return result.x, result.nfev


def attempt(problem, solvers):
    """Each solver's evaluations, or inf where it fails the gradient test, and how ours ended."""
    inspector = Inspector(problem.fun, problem.bounds)
    options = dict(bounds=problem.bounds, gtol=GTOL, maxiter=MAX_STEPS)
    result = jaxvq.minimize(problem.fun, problem.x0, **options)
    costs = {}
    for name in solvers:
        if name == "jaxvq":
            x, cost = result.x, result.nfev
        elif name.startswith("SciPy"):
            x, cost = solve_with_scipy(name.split()[1], problem, inspector.both)
        else:
            solve = jax.jit(functools.partial(PEERS[name], problem.fun))
            x, cost, _ = solve(problem.x0, GTOL, MAX_STEPS)
        costs[name] = float(cost) if np.abs(inspector.descent(x)).max() <= GTOL else np.inf

    status = jaxvq.Status(int(result.status)).name
    false = status == "CONVERGED" and costs["jaxvq"] == np.inf
    if status == "PRECISION_LIMIT":
        false = inspector.newton_excess(result.x, problem.x0, "float64") > 1
    yield dict(name=problem.name, n=problem.x0.size, status=status, false=false, **costs)


def with_defaults(problem):
    """In both dtypes, in the problem's own units and in random ones.

    In float32, x, the value and the gradient are rounded, and the arithmetic between is not.
    """
    inspector = Inspector(problem.fun, problem.bounds)
    draws = np.random.default_rng(zlib.crc32(problem.name.encode())).uniform(-1, 1, MAX_N + 1)

    def fun(x, unit, worth):
        return (worth * problem.fun(x.astype(float) / unit)).astype(x.dtype)

    for dtype, units in itertools.product(POWERS, ["own", "random"]):
        of_x, of_value = POWERS[dtype] if units == "random" else (0, 0)
        unit, worth = 10 ** (of_x * draws[: problem.x0.size]), 10 ** (of_value * draws[-1])
        bounds = problem.bounds and tuple((side * unit).astype(dtype) for side in problem.bounds)
        solve = functools.partial(
            jaxvq.minimize, fun, (problem.x0 * unit).astype(dtype), (unit, worth), bounds=bounds
        )
        try:
            result, native = solve(engine="native"), True
        except ValueError:
            result, native = solve(), False
        x = np.asarray(result.x, float) / unit
        small = np.abs(inspector.descent(x)).max() <= GTOL
        excess = inspector.newton_excess(x, problem.x0, dtype) if result.success else None
        row = dict(name=problem.name, n=x.size, dtype=dtype, units=units, native=native)
        row |= dict(status=jaxvq.Status(int(result.status)).name, nfev=int(result.nfev))
        yield row | dict(small=small, excess=excess, false=bool(result.success and excess > 1))


def by_dtype_and_units(rows):
    for dtype, units in itertools.product(POWERS, ["own", "random"]):
        part = [row for row in rows if (row["dtype"], row["units"]) == (dtype, units)]
        yield {
            "dtype": dtype,
            "units": units,
            f"successes, of {len(part)}": sum(row["excess"] is not None for row in part),
            "gradient within 1e-5": sum(row["small"] for row in part),
            "median evaluations": int(np.median([row["nfev"] for row in part])),
            "run natively": sum(row["native"] for row in part),
            "successes that the check rejects": rejected(part),
        }


def rejected(rows):
    return ", ".join(row["name"] for row in rows if row["false"]) or "none"


def comparison(label, rows, solvers):
    base = solvers[1]

    def ratio(rows):
        ratios = [r["jaxvq"] / r[base] for r in rows if max(r["jaxvq"], r[base]) < np.inf]
        return float(np.exp(np.mean(np.log(ratios)))) if ratios else None

    return {
        "problems": f"{label} ({len(rows)})",
        **{name: sum(row[name] < np.inf for row in rows) for name in solvers},
        f"our evaluations / {base}'s": ratio(rows),
        "the same, n ≥ 10": ratio([row for row in rows if row["n"] >= 10]),
    }


def statuses(rows):
    counts = collections.Counter(row["status"] for row in rows).most_common()
    found = ", ".join(f"{count} `{name}`" for name, count in counts)
    return f"Our statuses: {found}. Successes that the outside check rejects: {rejected(rows)}."


def draw_profile(figure, rows, solvers):
    figure.set_size_inches(6.5, 3.6)
    axes, factors = figure.subplots(), np.geomspace(1, 64, 200)
    costs = np.array([[row[name] for name in solvers] for row in rows])
    least = np.minimum(costs.min(axis=1), 1e300)
    for name, cost in zip(solvers, costs.T, strict=True):
        axes.plot(factors, np.mean(cost / least <= factors[:, None], axis=1), label=name)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="evaluations / the best solver's", ylabel="share solved", ylim=(0, 1))
    axes.legend(loc="lower right")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=["unconstrained", "bounded"])
    parser.add_argument("--defaults", action="store_true", help="jaxvq alone, with no options")
    parser.add_argument("--first", type=int, metavar="K", help="only the first K problems")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = ["jaxvq", "SciPy L-BFGS-B"]
    if flags.set == "unconstrained":
        solvers = ["jaxvq", "SciPy BFGS", "SciPy L-BFGS-B", "optimistix BFGS", "optax.lbfgs"]
    rows = []
    for problem in itertools.islice(load(flags.set == "bounded"), flags.first):
        for row in with_defaults(problem) if flags.defaults else attempt(problem, solvers):
            note(*row.values())
            rows.append(row)
        jax.clear_caches()
    if flags.defaults:
        lines = table(list(by_dtype_and_units(rows)))
        return publish(flags.out, f"cutest-{flags.set}-defaults", lines, rows=rows)
    parts = {"all": rows}
    if flags.set == "unconstrained":
        parts |= {"tuning half": rows[::2], "other half": rows[1::2]}
    publish(
        flags.out,
        f"cutest-{flags.set}",
        table([comparison(*part, solvers) for part in parts.items()]),
        statuses(rows),
        draw=lambda figure: draw_profile(figure, rows, solvers),
        rows=rows,
    )


if __name__ == "__main__":
    main()
