"""`curve_fit` on NIST's certified regressions, and on many Gaussian spots beside its peers."""

import argparse
import functools
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table, timed
from benchmarks.nist import MODELS
from benchmarks.spots import PIXELS, random_spots, spot

PARAMETER_DIGITS, ERROR_DIGITS = 6, 4
# A peer has solved a spot if it is within this many standard errors of our answer.
NEAR = {"float32": 1e-2, "float64": 1e-5}
# It gets the fewest steps that solve this share, since every lane waits for the slowest.
ENOUGH = 0.99


def digits(found, certified):
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return round(-np.log10(max(error, 1e-11)), 1) if np.isfinite(error) else 0.0


def certified_fits(path):
    text = path.read_text()
    lines = re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)
    *starts, values, deviations = np.array([line.split() for line in lines], float).T
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))
    for number, start in enumerate(starts, 1):
        fit = jaxvq.curve_fit(lambda x, *b: model(jnp.stack(b), *x), x, y, start)
        # The deviations are proportional to the residual, which in Lanczos1 is all rounding.
        above_rounding = np.sqrt(2 * fit.cost) > 1e-11 * np.linalg.norm(y)
        row = {
            "data set": path.stem,
            "start": number,
            "status": jaxvq.Status(int(fit.status)).name,
            "Jacobians": int(fit.nfev),
            "digits": digits(fit.x, values) * bool(fit.success),
            "digits of the errors": digits(fit.stderr, deviations) if above_rounding else None,
        }
        note(*row.values())
        yield row


def nist(flags):
    jax.config.update("jax_enable_x64", True)
    if not (paths := sorted(flags.folder.glob("*.dat"))):
        sys.exit(f"No .dat file in {flags.folder}.")
    rows = [row for path in paths[: 2 if flags.quick else None] for row in certified_fits(path)]
    values = np.array([row["digits"] for row in rows])
    errors = np.array([d for row in rows if (d := row["digits of the errors"]) is not None])
    right, trusted = values >= PARAMETER_DIGITS, errors >= ERROR_DIGITS
    summary = {
        f"parameters to {PARAMETER_DIGITS} digits": f"{right.sum()} of {right.size}",
        f"standard errors to {ERROR_DIGITS} digits": f"{trusted.sum()} of {trusted.size}",
        "fewest digits": f"{values.min()} and {errors.min()}",
        "median Jacobians": float(np.median([row["Jacobians"] for row in rows])),
        "most": max(row["Jacobians"] for row in rows),
    }
    publish(flags.out, "fits-nist", table([summary]), rows=rows)
    sys.exit(int(not (right.all() and trusted.all())))


def optimistix_fit(loss, linear_solver, steps, counts, start):
    """So many steps of Levenberg–Marquardt, which has no bounds, and then the standard errors."""
    import optimistix

    def mean(p):
        return spot(PIXELS.astype(p.dtype), *p)

    def residuals(p, _):
        if loss == "linear":
            return mean(p) - counts, None
        # Deviance residuals, with a series where the mean all but equals the count.
        u = mean(p) / jnp.maximum(counts, 1) - 1
        small = jnp.abs(u) < 1e-2
        v = jnp.where(small, 1, u)
        bend = jnp.where(small, 1 - 2 * u / 3 + u**2 / 2, 2 * (v - jnp.log1p(v)) / v**2)
        deviance = jnp.where(counts > 0, counts * bend, 2 * mean(p))
        return jnp.where(counts > 0, u, 1) * jnp.sqrt(deviance), None

    solver, tags = optimistix.LevenbergMarquardt(0, 0, linear_solver=linear_solver), frozenset()
    shape = jax.ShapeDtypeStruct(counts.shape, counts.dtype)
    state = solver.init(residuals, start, None, {}, shape, None, tags)
    state, static = partition(state)

    def step(_, carry):
        p, state, _ = solver.step(residuals, carry[0], None, {}, static(carry[1]), tags)
        return p, partition(state)[0]

    p, _ = lax.fori_loop(0, steps, step, (start, state))
    jacobian = jax.jacfwd(mean)(p)
    variance = mean(p)[:, None] if loss == "poisson" else jnp.sum((mean(p) - counts) ** 2) / 44
    return p, jnp.sqrt(jnp.diagonal(jnp.linalg.inv(jacobian.T @ (jacobian / variance))))


def partition(state):
    """The arrays of an optimistix state, and what puts the rest back around such arrays."""
    import equinox

    arrays, rest = equinox.partition(state, equinox.is_array)
    return arrays, lambda arrays: equinox.combine(arrays, rest)


def optimistix_rows(loss, spots, fit, sample, budget):
    """With each linear solver, and the fewest steps that solve enough of a sample."""
    import lineax

    counts, start = jnp.asarray(spots.counts[:sample]), jnp.asarray(spots.start[:sample])
    best, stderr = np.asarray(fit.x[:sample]), np.asarray(fit.stderr[:sample])
    solvers = {"QR": lineax.QR(), "normal Cholesky": lineax.Normal(lineax.Cholesky())}
    for name, linear_solver in solvers.items():
        many = jax.vmap(functools.partial(optimistix_fit, loss, linear_solver), (None, 0, 0))
        compiling, program = timed(
            lambda many=many: jax.jit(many).lower(0, counts, start).compile()
        )
        for steps in range(4, 25):
            run = functools.partial(program, steps, counts, start)
            solved = np.mean(
                np.all(np.abs(run()[0] - best) <= NEAR[best.dtype.name] * stderr, axis=1)
            )
            if solved >= ENOUGH:
                break
        each = fastest(run, budget=budget / 2)[0] / sample
        yield f"optimistix LM, {name}", each, compiling, solved, steps


def scipy_row(spots, sample):
    """Always by least squares, since SciPy's `curve_fit` has no likelihood."""

    def one(counts, start, *bounds):
        model = functools.partial(spot, xp=np)
        found = scipy.optimize.curve_fit(model, PIXELS, counts, start, bounds=bounds, full_output=1)
        return found[2]["nfev"]

    problems = list(zip(*(array[:sample].astype(float) for array in spots), strict=True))
    taken, evaluations = timed(lambda: [one(*problem) for problem in problems])
    return "curve_fit loop", taken / sample, None, None, np.median(evaluations)


def contest(dtype, loss, quick):
    """(solver, seconds a fit, compile seconds, share solved, Jacobians) for each solver."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    count, budget = (2000, 0.1) if quick else (100_000, 1.5)
    spots = random_spots(count, dtype)
    counts, start, *bounds = map(jnp.asarray, spots)

    def run():
        return jaxvq.curve_fit(spot, PIXELS, counts, start, bounds=bounds, loss=loss)

    first, fit = timed(run)
    (taken,) = fastest(run, budget=budget)
    yield "jaxvq", taken / count, first - taken, np.mean(fit.success), np.median(fit.nfev)
    yield from optimistix_rows(loss, spots, fit, 200 if quick else 2000, budget)
    yield scipy_row(spots, 5 if quick else 200)


def many_spots(flags):
    summary, rows = [], []
    cases = [(dtype, loss) for dtype in ("float64", "float32") for loss in ("linear", "poisson")]
    for dtype, loss in cases[-1:] if flags.quick else cases:
        ours, *peers, loop = figures = list(contest(dtype, loss, flags.quick))
        for solver, each, compiling, solved, jacobians in figures:
            row = {"dtype": dtype, "loss": loss, "solver": solver, "µs a fit": 1e6 * each}
            rows += [row | {"compile (s)": compiling, "solved": solved, "Jacobians": jacobians}]
            note(*rows[-1].values())
        enough = 0.99 * max(peer[3] for peer in peers)
        rival = min(peer[1] for peer in peers if peer[3] >= enough)
        summary += [
            {
                "dtype": dtype,
                "loss": loss,
                "fits a second": 1 / ours[1],
                "succeeded": f"{ours[3]:.2%}",
                "median Jacobians": int(ours[4]),
                "lead over optimistix": f"{rival / ours[1]:.0f}×",
                "over a `curve_fit` loop": f"{loop[1] / ours[1]:.0f}×",
            }
        ]
    publish(flags.out, "fits-spots", table(summary), rows=rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, run in ("nist", nist), ("spots", many_spots):
        command = commands.add_parser(name)
        command.set_defaults(run=run)
        command.add_argument("--quick", action="store_true", help="a small part, as a check")
        add_output_flag(command)
    commands.choices["nist"].add_argument("folder", type=Path, help="where NIST's .dat files are")
    flags = parser.parse_args()
    flags.run(flags)


if __name__ == "__main__":
    main()
