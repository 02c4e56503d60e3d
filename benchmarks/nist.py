"""NIST's 27 certified nonlinear regressions (StRD), two starts each, as plain sums of squares."""

import argparse
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import arctan, cos, exp, pi, sin

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.stationarity import Inspector
from jaxvq._common.arrays import x64

# The digits that count as right, and how many of the 54 fits CI wants to have them in float64.
DIGITS, REQUIRED_FITS = {"float64": 6, "float32": 3}, 52

# Each way of solving: the dtype, and our options or else those of SciPy's BFGS.
WAYS = {
    "jaxvq": ("float64", {}),
    "jaxvq, `gtol=0`": ("float64", {"gtol": 0}),
    "jaxvq, float32": ("float32", {}),
    "SciPy's BFGS": ("float64", {}),
    "SciPy's BFGS, `gtol=0`": ("float64", {"gtol": 0, "maxiter": 100_000}),
}


def rational(degree):
    def model(b, x):
        return jnp.polyval(b[degree::-1], x) / (1 + x * jnp.polyval(b[:degree:-1], x))

    return model


def enso(b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


def gauss(b, x):
    peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut.": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss.": gauss,
    "Hahn1|Thurber": rational(3),
    "Kirby2": rational(2),
    "Lanczos.": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


class DataSet(NamedTuple):
    name: str
    fun: object
    starts: np.ndarray
    certified: np.ndarray

    def digits(self, x):
        """The correct digits of the worst parameter."""
        error = np.max(np.abs(np.asarray(x) / self.certified - 1))
        return -np.log10(max(error, 1e-11)) if np.isfinite(error) else 0.0


def read(path):
    text = path.read_text()
    lines = re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)
    numbers = np.array([line.split() for line in lines], float)
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))

    def fun(b):
        observed, *variables = (column.astype(b.dtype) for column in (y, *x))
        return jnp.sum((observed - model(b, *variables)) ** 2)

    return DataSet(path.stem, fun, numbers.T[:2], numbers.T[2])


def attempts(data, ways):
    inspector = Inspector(data.fun)
    for way in ways:
        dtype, options = WAYS[way]
        for number, start in enumerate(data.starts, 1):
            if way.startswith("SciPy"):
                with np.errstate(all="ignore"):
                    found = scipy.optimize.minimize(
                        inspector.both, start, jac=True, options=options
                    )
            else:
                with x64(dtype == "float64"):
                    found = jaxvq.minimize(data.fun, start.astype(dtype), **options)
            row = {"data set": data.name, "start": number, "way": way, "nfev": int(found.nfev)}
            row |= {"success": bool(found.success), "digits": round(data.digits(found.x), 1)}
            row["false"] = row["success"] and inspector.newton_excess(found.x, start, dtype) > 1
            note(*row.values())
            yield row


def summary(way, rows):
    rows, digits = [row for row in rows if row["way"] == way], DIGITS[WAYS[way][0]]
    return {
        "solver": way,
        "digits asked": digits,
        "right": sum(row["digits"] >= digits for row in rows),
        "successes": sum(row["success"] for row in rows),
        "false successes": sum(row["false"] for row in rows),
        "median evaluations": int(np.median([row["nfev"] for row in rows])),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where NIST's .dat files are")
    parser.add_argument("--quick", action="store_true", help="only jaxvq with default options")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if not (paths := sorted(flags.folder.glob("*.dat"))):
        parser.error(f"no .dat file in {flags.folder}")
    ways = ["jaxvq", "jaxvq, float32"] if flags.quick else WAYS
    rows = [row for path in paths for row in attempts(read(path), ways)]
    lines = [summary(way, rows) for way in ways]
    publish(flags.out, "nist", table(lines), rows=rows)
    false = any(line["false successes"] for line in lines if line["solver"].startswith("jaxvq"))
    sys.exit(int(lines[0]["right"] < REQUIRED_FITS or false))


if __name__ == "__main__":
    main()
