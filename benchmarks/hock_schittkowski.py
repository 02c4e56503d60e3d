"""The Hock–Schittkowski problems of `sif2jax` that list an optimum, judged from outside."""

import argparse
import itertools
import re
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, table

# Random units go up to these powers of ten, for each variable, the value and each constraint.
POWERS = {"float64": 12, "float32": 5}

# The largest violation, and the largest residual of the optimality conditions, as shares.
TOLERANCES = {"float64": (1e-7, 1e-5), "float32": (1e-4, 2e-3)}


class Problem(NamedTuple):
    name: str
    values: Callable
    """The objective, the rows that must be 0, and those that must be at least 0, as one vector."""
    linearize: Callable
    """Their Jacobian and themselves, on the host."""
    upper: np.ndarray
    x0: np.ndarray
    bounds: np.ndarray
    best: float


def load(names):
    """In the order of their numbers."""
    import sif2jax

    every = *sif2jax.constrained_minimisation_problems, *sif2jax.constrained_quadratic_problems
    found = {p.name: p for p in every if re.match(r"HS\d", p.name)}
    del found["HS105"]  # A Python loop of 17,000 operations, which is too long to compile.
    for name in sorted(found, key=lambda name: (_number(name), name)):
        if (not names or name in names) and found[name].expected_objective_value is not None:
            yield _problem(found[name])


def _number(name):
    return int(re.findall(r"\d+", name)[0])


def _problem(p):
    x0, unravel = ravel_pytree(p.y0)

    def rows(x):
        return [ravel_pytree(part)[0].astype(float) for part in p.constraint(unravel(x))]

    def values(x):
        return jnp.concatenate([jnp.ravel(p.objective(unravel(x), p.args)), *rows(x)])

    upper = np.repeat([0, np.inf], [part.size for part in jax.eval_shape(rows, x0)])
    sides = (x0 - np.inf, x0 + np.inf) if p.bounds is None else p.bounds
    bounds = np.array([ravel_pytree(side)[0] for side in sides], float)
    best = float(p.expected_objective_value)
    both = jax.jit(jax.jacfwd(lambda x: (values(x),) * 2, has_aux=True))

    def linearize(x):
        return tuple(map(np.array, both(x)))

    return Problem(p.name, values, linearize, upper, np.asarray(x0, float), bounds, best)


def residuals(problem, x, near):
    """The violation, and the part of the gradient that no multipliers of the right sign explain.

    Each is a share of what a move of x by its own size would change. Rows and bounds count as
    active within the share `near`.
    """
    linearize = problem.linearize
    (jacobian, values), eye = linearize(x), np.eye(x.size)
    size = np.maximum(np.abs(x), 0.01 * np.maximum(np.abs(problem.x0), 1))
    gradient, normals, rows = jacobian[0] * size, jacobian[1:] * size, values[1:]
    if not np.isfinite(jacobian).all():
        return np.inf, np.inf
    gaps = rows / np.maximum(np.abs(normals).sum(axis=1), 1e-3)
    lower, upper = np.abs(problem.bounds - x) <= near * size
    active = np.vstack(
        [normals[gaps <= near], -normals[problem.upper == 0], eye[lower], -eye[upper]]
    )
    active /= np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-300)
    left = scipy.optimize.nnls(np.vstack([active, 0 * x]).T, gradient, maxiter=10_000)[1]
    bends = [(linearize(x + 1e-6 * move)[0][0] * size - gradient) / 1e-6 for move in eye * size]
    scale = np.linalg.norm(gradient) + np.nan_to_num(np.linalg.norm(bends, axis=1)).max()
    return np.abs(gaps - np.clip(gaps, 0, problem.upper)).max(), left / max(scale, 1e-4)


def with_slsqp(problem):
    linearize = problem.linearize

    def part(kind, places):
        return dict(
            type=kind,
            fun=lambda x: linearize(x)[1][1:][places],
            jac=lambda x: linearize(x)[0][1:][places],
        )

    kinds = ("eq", problem.upper == 0), ("ineq", problem.upper > 0)
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            lambda x: linearize(x)[1][0],
            problem.x0,
            jac=lambda x: linearize(x)[0][0],
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*problem.bounds),
            constraints=[part(*kind) for kind in kinds if kind[1].any()],
            options=dict(maxiter=1000),
        )


def solve(problem, method, x0, bounds, units):
    def scaled(x, units):
        return (units[x.size :] * problem.values(x.astype(float) / units[: x.size])).astype(x.dtype)

    rows = jaxvq.Constraint(lambda x, units: scaled(x, units)[1:], 0, problem.upper)
    options = dict(bounds=tuple(bounds), constraints=rows, method=method)
    return jaxvq.minimize(lambda x, units: scaled(x, units)[0], x0, (units,), **options)


def attempts(problem, methods):
    """Each solver's name, the dtype, the units, and its end in the problem's own units.

    In float32, x, the values and the derivatives are rounded, and the arithmetic between is not.
    """
    n, rng = problem.x0.size, np.random.default_rng(zlib.crc32(problem.name.encode()))
    draws = rng.uniform(-1, 1, n + 1 + problem.upper.size)
    runs = [*itertools.product(methods[:1], POWERS, ["own", "random"])]
    for method, dtype, kind in runs + [(other, "float64", "own") for other in methods[1:]]:
        units = 10 ** (POWERS[dtype] * draws * (kind == "random"))
        x0, bounds = ((a * units[:n]).astype(dtype) for a in (problem.x0, problem.bounds))
        result = solve(problem, method, x0, bounds, units)
        yield method, dtype, kind, np.asarray(result.x) / units[:n], result.success, result.nfev


def judged(problem, methods):
    peer, linearize = with_slsqp(problem), problem.linearize
    ends = [("SLSQP", "float64", "own", peer.x, peer.success, peer.nfev)]
    ends += attempts(problem, methods)
    for solver, dtype, units, x, claimed, nfev in ends:
        # SLSQP's default tolerance asks for about the digits of float32.
        feasible, stationary = TOLERANCES["float32" if solver == "SLSQP" else dtype]
        violation, residual = residuals(problem, x, 10 * feasible)
        true = bool(claimed and violation <= feasible and residual <= stationary)
        excess = (linearize(x)[1][0] - problem.best) / max(1, abs(problem.best))
        row = dict(name=problem.name, solver=solver, dtype=dtype, units=units)
        row |= dict(claimed=bool(claimed), true=true, listed=bool(true and excess <= 1e-4))
        yield row | dict(nfev=int(nfev), violation=violation, residual=residual)


def summary(rows):
    """Evaluations are compared on the problems that both solvers truly solve."""
    peer = {row["name"]: row["nfev"] for row in rows if row["solver"] == "SLSQP" and row["true"]}
    for key in dict.fromkeys((row["solver"], row["dtype"], row["units"]) for row in rows):
        own = [row for row in rows if (row["solver"], row["dtype"], row["units"]) == key]
        ours, theirs = np.transpose(
            [(row["nfev"], peer[row["name"]]) for row in own if row["true"] and row["name"] in peer]
        )
        yield dict(zip(("solver", "dtype", "units"), key, strict=True)) | {
            "true successes": sum(row["true"] for row in own),
            "false": sum(row["claimed"] and not row["true"] for row in own),
            "at the listed value": sum(row["listed"] for row in own),
            "evaluations / SLSQP's": float(np.exp(np.mean(np.log(ours / theirs)))),
            "in all": float(ours.sum() / theirs.sum()),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--methods", nargs="+", default=["vbfgs", "bfgs"], help="the first in full")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    rows = []
    for problem in load(flags.names):
        rows += (found := list(judged(problem, flags.methods)))
        note(problem.name, *(f"{row['nfev']}{'' if row['true'] else '!'}" for row in found))
    publish(flags.out, "hock-schittkowski", table(list(summary(rows))), rows=rows)


if __name__ == "__main__":
    main()
