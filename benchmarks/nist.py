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
from benchmarks.stationarity import newton_excess

REQUIRED_FITS, REQUIRED_DIGITS = 52, 6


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
    table = np.array([row.split() for row in re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)], float)
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))
    return DataSet(path.stem, lambda b: jnp.sum((y - model(b, *x)) ** 2), table.T[:2], table.T[2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where NIST's .dat files are")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    if not (paths := sorted(folder.glob("*.dat"))):
        parser.error(f"no .dat file in {folder}")
    ours = theirs = false = 0
    print(f"{'data set':<10} start digits  nfev status              Newton  SciPy's digits")
    for data in map(read, paths):
        both = jax.jit(jax.value_and_grad(data.fun))
        for number, start in enumerate(data.starts, 1):
            result = jaxvq.minimize(data.fun, start, gtol=0)
            options = {"gtol": 0, "maxiter": 100_000}
            with np.errstate(all="ignore"):
                peer = scipy.optimize.minimize(both, start, jac=True, options=options)
            status, excess = jaxvq.Status(int(result.status)), newton_excess(data.fun, result.x)
            ours += data.digits(result.x) >= REQUIRED_DIGITS
            theirs += data.digits(peer.x) >= REQUIRED_DIGITS
            false += status == jaxvq.Status.PRECISION_LIMIT and excess > 1
            print(
                f"{data.name:<10} {number:5} {data.digits(result.x):6.1f} {result.nfev:5} "
                f"{status.name:<18} {excess:7.0e} {data.digits(peer.x):5.1f}"
            )
    print(f"To {REQUIRED_DIGITS} digits, of {2 * len(paths)}: jaxvq {ours}, SciPy's BFGS {theirs}.")
    print(f"False successes: {false}.")
    sys.exit(int(ours < REQUIRED_FITS or false > 0))


if __name__ == "__main__":
    main()
