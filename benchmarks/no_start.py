"""`curve_fit` without `p0`: NIST's certified regressions, everyday curves, and a batch of peaks."""

import argparse
import functools
import inspect
import re
import warnings
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
from scipy.special import erf

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table, timed
from benchmarks.nist import MODELS
from jaxvq._search.fits import curve


def peak(x, height, centre, width, floor):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2)) + floor


def two_lines(x, a, m, w, b, n, v, floor):
    return a / (1 + ((x - m) / w) ** 2) + b / (1 + ((x - n) / v) ** 2) + floor


def ringing(t, height, life, rate, phase, floor):
    return height * np.exp(-t / life) * np.cos(2 * np.pi * rate * t + phase) + floor


def hill(x, low, high, middle, steepness):
    return low + (high - low) / (1 + (x / middle) ** steepness)


line = np.linspace
# The model, its points and its true parameters. The noise is 2% of the curve's spread.
CURVES = {
    "saturation": (lambda c, top, half: top * c / (half + c), line(0.02, 1.1, 12), [212, 0.064]),
    "decay": (lambda t, a, k, c: a * np.exp(-k * t) + c, line(0, 4, 40), [3, 1.3, 0.5]),
    "peak": (peak, line(120, 180, 60), [300, 150, 5, 20]),
    "dip": (peak, line(6.5e-7, 6.6e-7, 80), [-2e-15, 6.563e-7, 2e-10, 9e-15]),
    "wave": (lambda x, a, w, p: a * np.sin(w * x + p), line(0, 80, 300), [2, 1.7, 0.3]),
    "season": (
        lambda t, a, period, p, c: a * np.sin(2 * np.pi * t / period + p) + c,
        np.sort(np.random.default_rng(0).uniform(0, 3000, 120)),
        [9, 365.25, 1, 284],
    ),
    "ringing": (ringing, line(0, 2e-6, 200), [0.4, 7e-7, 8e6, 0.5, 0.1]),
    "dose": (hill, np.append(0, np.logspace(-9, -4, 15)), [5, 100, 3e-7, 0.8]),
    "growth": (
        lambda t, a, k, m: a / (1 + np.exp(-k * (t - m))),
        line(1900, 2020, 40),
        [9e9, 0.04, 1985],
    ),
    "edge": (
        lambda x, a, m, w, c: a * erf((x - m) / w) + c,
        line(8900, 9100, 90),
        [0.5, 8979, 4, 2],
    ),
    "Arrhenius": (lambda t, a, e: a * np.exp(-e / (8.314 * t)), line(280, 340, 15), [2e9, 5e4]),
    "two decays": (
        lambda t, a, s, b, u: a * np.exp(-t / s) + b * np.exp(-t / u),
        line(0, 5e-8, 120),
        [4000, 1.5e-9, 1500, 1.2e-8],
    ),
    "two lines": (two_lines, line(400, 700, 200), [8, 486, 4, 20, 656, 6, 1]),
}


def is_right(fit, best):
    """By the cost, since a model may have the same fit under several names."""
    return bool(fit.success) and float(fit.cost) <= float(best.cost) * (1 + 1e-5) + 1e-22


def contest(name, model, x, y, start, seeds):
    good, search = (functools.partial(jaxvq.curve_fit, model, x, y, p0) for p0 in (start, None))
    best, right = good(), []
    for seed in range(seeds):
        with mock.patch.object(curve, "SEED", seed):
            right.append(is_right(search(), best))
    times = fastest(search, good, budget=0.1)
    note(name, f"{sum(right)} of {seeds}, {1e3 * times[0]:.1f} ms beside {1e3 * times[1]:.1f} ms")
    return right, times[0], times[0] / times[1]


def certified(path):
    text = path.read_text()
    values = np.array([row.split() for row in re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)], float)[
        :, 2
    ]
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    formula = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))

    def model(x, *b):
        return formula(jnp.stack(b), *x)

    model.__signature__ = inspect.Signature(
        inspect.Parameter(f"b{k}", inspect.Parameter.POSITIONAL_ONLY)
        for k in range(len(values) + 1)
    )
    return path.stem, model, x, np.log(y) if path.stem == "Nelson" else y, values


def everyday():
    for name, (model, x, truth) in CURVES.items():
        y = model(x, *truth)
        yield name, model, x, y + np.random.default_rng(0).normal(0, 0.02 * y.std(), y.size), truth


def single_curves(title, cases, seeds):
    right, seconds, ratios = map(
        np.array, zip(*(contest(*case, seeds) for case in cases), strict=True)
    )
    return {
        "curves": title,
        "right": f"{right.sum()} of {right.size}",
        "seeds with all right": f"{right.all(axis=0).sum()} of {seeds}",
        "median time (ms)": 1e3 * np.median(seconds),
        "over a good start's: median": f"{np.median(ratios):.1f}×",
        "most": f"{ratios.max():.0f}×",
    }


def many_peaks(count, dtype):
    rng, x = np.random.default_rng(0), line(120, 180, 60)
    truth = rng.uniform([100, 123, 1.5, 0], [400, 177, 5, 50], (count, 4))
    y = (peak(x, *truth.T[..., None]) + rng.normal(0, 10, (count, x.size))).astype(dtype)
    starts = (truth * [1.1, 1, 1.1, 1] + [0, 0.5, 0, 0]).astype(dtype)
    good, search = (functools.partial(jaxvq.curve_fit, peak, x, y, p0) for p0 in (starts, None))
    (_, best), (_, found) = timed(good), timed(search)
    right = np.asarray(found.success & (found.cost <= best.cost * (1 + 1e-4)))
    times = fastest(search, good, budget=4)
    return {
        "peaks": count,
        "dtype": np.dtype(dtype).name,
        "right": f"{right.mean():.3%}",
        "with a positive width": f"{np.mean(np.asarray(found.x)[:, 2] > 0):.3%}",
        "seconds": times[0],
        "over good starts'": f"{times[0] / times[1]:.1f}×",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["curves", "batch"])
    parser.add_argument("--nist", type=Path, help="where NIST's .dat files are")
    parser.add_argument("--quick", action="store_true", help="a small part, as a check")
    add_output_flag(parser)
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", "The (fit ran in float64|covariance is beyond)")
    if flags.part == "batch":
        rows = [many_peaks(2000 if flags.quick else 100_000, a) for a in (np.float64, np.float32)]
        return publish(flags.out, "no-start-batch", table(rows))
    sets = {"everyday": list(everyday())}
    if flags.nist:
        sets["NIST"] = list(map(certified, sorted(flags.nist.glob("*.dat"))))
    some, seeds = (2, 1) if flags.quick else (None, 10)
    rows = [single_curves(title, cases[:some], seeds) for title, cases in sets.items()]
    return publish(flags.out, "no-start-curves", table(rows))


if __name__ == "__main__":
    main()
