"""The CUTEst problems of `sif2jax` with n ≤ 200, judged by a gradient test outside the solver."""

import argparse
import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.peers import PEERS
from benchmarks.stationarity import newton_excess

GTOL, MAX_N, MAX_STEPS = 1e-5, 200, 20_000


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


def descent(problem, both, x):
    """The part of the negative gradient that the bounds let x follow."""
    x = np.asarray(x, float)
    pull = -np.asarray(both(x)[1])
    if problem.bounds is None:
        return pull
    lower, upper = problem.bounds
    return np.where(((x <= lower) & (pull < 0)) | ((x >= upper) & (pull > 0)), 0, pull)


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
    """Each solver's evaluations, inf where it fails the test, and our false successes."""
    both = jax.jit(jax.value_and_grad(problem.fun))

    def largest(x):
        return np.abs(descent(problem, both, x)).max()

    options = dict(bounds=problem.bounds, gtol=GTOL, maxiter=MAX_STEPS)
    result = jaxvq.minimize(problem.fun, problem.x0, **options)
    costs = {}
    for name in solvers:
        if name == "jaxvq":
            x, cost = result.x, result.nfev
        elif name.startswith("SciPy"):
            x, cost = solve_with_scipy(name.split()[1], problem, both)
        else:
            solve = jax.jit(functools.partial(PEERS[name], problem.fun))
            x, cost, _ = solve(problem.x0, GTOL, MAX_STEPS)
        costs[name] = float(cost) if largest(x) <= GTOL else np.inf

    status, false = jaxvq.Status(int(result.status)), False
    if status == jaxvq.Status.CONVERGED:
        false = costs["jaxvq"] == np.inf
    elif status == jaxvq.Status.PRECISION_LIMIT:
        free = None if problem.bounds is None else descent(problem, both, result.x) != 0
        false = newton_excess(problem.fun, result.x, free) > 1
    note(problem.name, problem.x0.size, status.name, "FALSE" * bool(false), costs)
    return dict(name=problem.name, n=problem.x0.size, status=status, false=false, **costs)


def in_float32(problem):
    """The same problem with x, the value and the gradient rounded to float32."""
    bounds = problem.bounds

    def fun(x):
        return problem.fun(x.astype(float)).astype(jnp.float32)

    x0 = problem.x0.astype(np.float32)
    result = jaxvq.minimize(fun, x0, bounds=bounds, gtol=GTOL, maxiter=MAX_STEPS)
    status = jaxvq.Status(int(result.status))
    limited = status == jaxvq.Status.PRECISION_LIMIT
    doubtful = limited and newton_excess(problem.fun, result.x) > 1
    solved = {}
    both = jax.jit(jax.value_and_grad(fun))
    for name in "optimistix BFGS", "optax.lbfgs":
        x = jax.jit(functools.partial(PEERS[name], fun))(x0, GTOL, MAX_STEPS)[0]
        solved[name] = np.abs(both(x)[1]).max() <= GTOL
    note(problem.name, status.name, "DOUBTFUL" * bool(doubtful), solved)
    return dict(name=problem.name, status=status, false=doubtful, **solved)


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
    counts = [(s.name, sum(row["status"] == s for row in rows)) for s in jaxvq.Status]
    found = ", ".join(f"{count} `{name}`" for name, count in counts if count)
    false = ", ".join(row["name"] for row in rows if row["false"]) or "none"
    return f"Our statuses: {found}. Successes that the outside check rejects: {false}."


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
    parser.add_argument("set", choices=["unconstrained", "bounded", "float32"])
    parser.add_argument("--first", type=int, metavar="K", help="only the first K problems")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = ["jaxvq", "SciPy L-BFGS-B"]
    if flags.set == "unconstrained":
        solvers = ["jaxvq", "SciPy BFGS", "SciPy L-BFGS-B", "optimistix BFGS", "optax.lbfgs"]
    rows = []
    for problem in itertools.islice(load(flags.set == "bounded"), flags.first):
        rows.append(in_float32(problem) if flags.set == "float32" else attempt(problem, solvers))
        jax.clear_caches()
    if flags.set == "float32":
        peers = [f"{name} {sum(r[name] for r in rows)}" for name in PEERS if name in rows[0]]
        counts = f"Peers that pass the gradient test, of {len(rows)}: {', '.join(peers)}."
        return publish(flags.out, "cutest-float32", statuses(rows), counts)
    parts = {"all": rows}
    if flags.set == "unconstrained":
        parts |= {"tuning half": rows[::2], "other half": rows[1::2]}
    publish(
        flags.out,
        f"cutest-{flags.set}",
        table([comparison(*part, solvers) for part in parts.items()]),
        statuses(rows),
        draw=lambda figure: draw_profile(figure, rows, solvers),
    )


if __name__ == "__main__":
    main()
