"""Solve and fit on both engines of this device, and compare their answers and their rates."""

import argparse
import functools
import importlib
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._api.curve_fit import curve_fit
from jaxvq._api.minimize import minimize_batch
from jaxvq._cli.report import Row, column, markdown, positive, save
from jaxvq._engines.choose import distrust

# Rounding can send a start to another minimum, or decide a close call at its end.
_LEAST_AGREEMENT = 0.99

# Of a variable, all of which end near 1.
_TOLERANCE = 0.01

_TIMED_SECONDS, _MOST_CALLS = 1.0, 10


class Run(NamedTuple):
    result: Any
    first_seconds: float
    seconds: float


def add_flags(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"type": positive, "nargs": "+", "metavar": "N"}
    parser.add_argument("--sizes", default=[2, 10, 32], help="variables (2 10 32)", **many)
    parser.add_argument("--points", default=[64], help="points of a fit (64)", **many)
    parser.add_argument("--problems", help="batches (4096 on a CPU, else 1024 131072)", **many)
    parser.add_argument("--float64", action="store_true", help="work in double precision")


def run(flags: argparse.Namespace) -> None:
    if min(flags.sizes) < 2 or min(flags.points) < 8:
        raise ValueError("--sizes must be at least 2, and --points at least 8")
    jax.config.update("jax_enable_x64", flags.float64 and not flags.float32)
    print(_setting(), end="\n\n", flush=True)
    if reason := distrust():
        sys.exit(f"Only XLA runs here. The native engine is not used, because {reason}.")
    counts = flags.problems or ([4096] if jax.default_backend() == "cpu" else [1024, 131072])
    jobs = [(f"Rosenbrock, n = {n}", functools.partial(_solves, n)) for n in flags.sizes]
    jobs += [(f"fit of {m} points", functools.partial(_fits, m)) for m in flags.points]
    rows: list[Row] = []
    for (name, make), count in itertools.product(jobs, counts):
        rows.append(_compare(name, count, make(count)))
        # Each row shows at once, since XLA may compile for half a minute, or a launch may crash.
        print(markdown(rows[-1], with_head=len(rows) == 1), flush=True)
        save(flags, rows, draw)
    print()
    shares = [row["agree (%)"] / 100 for row in rows if row["agree (%)"] is not None]
    if not shares:
        sys.exit("The native engine took none of these.")
    if min(shares) < _LEAST_AGREEMENT:
        sys.exit("The engines DISAGREE. Please report this table, and set JAXVQ_ENGINE=xla.")
    print("The engines agree.")


def draw(figure: Any, rows: list[Row]) -> None:
    axes, places = figure.subplots(), np.arange(len(rows))
    for shift, engine in (-0.2, "native"), (0.2, "xla"):
        axes.barh(places + shift, column(rows, f"{engine} (1/s)"), 0.4, label=engine, log=True)
    axes.set_yticks(places, [f"{row['problems']} × {row['job']}" for row in rows])
    axes.set(xlabel="solves a second", title=jax.devices()[0].device_kind)
    axes.invert_yaxis()
    axes.legend()


def _compare(name: str, count: int, solve: Callable[..., Any]) -> Row:
    try:
        native = _time(functools.partial(solve, engine="native"))
    except (ValueError, jax.errors.JaxRuntimeError) as refusal:
        print(refusal, file=sys.stderr)
        native = None
    xla = _time(functools.partial(solve, engine="xla"))
    return {
        "job": name,
        "problems": count,
        "native (1/s)": native and round(count / native.seconds),
        "xla (1/s)": round(count / xla.seconds),
        "ratio": native and xla.seconds / native.seconds,
        "first call, native (s)": native and round(native.first_seconds, 1),
        "first call, xla (s)": round(xla.first_seconds, 1),
        "agree (%)": native and 100 * _agreement(native.result, xla.result),
    }


def _time(solve: Callable[[], Any]) -> Run:
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _TIMED_SECONDS and len(times) <= _MOST_CALLS):
        began = time.perf_counter()
        result = jax.block_until_ready(solve())
        times.append(time.perf_counter() - began)
    return Run(result, times[0], min(times[1:]))


def _agreement(one: Any, other: Any) -> float:
    """The share of the problems that both engines solve to one point, or that both fail on."""
    near = np.all(np.abs(np.asarray(one.x) - np.asarray(other.x)) < _TOLERANCE, axis=1)
    solved = np.asarray(one.success)
    return float(np.mean((solved == np.asarray(other.success)) & (near | ~solved)))


def _solves(n: int, count: int) -> Callable[..., Any]:
    starts = np.random.default_rng(0).uniform(0, 2, (count, n))
    return functools.partial(minimize_batch, _rosenbrock, jnp.asarray(starts))


def _fits(points: int, count: int) -> Callable[..., Any]:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, points)
    height, rate, floor = rng.uniform(0.5, 2, (3, count, 1))
    y = height * np.exp(-rate * t) + floor + rng.normal(0, 0.01, (count, points))
    return functools.partial(curve_fit, _decay, jnp.asarray(t), jnp.asarray(y), jnp.ones(3))


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _decay(t: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * jnp.exp(-rate * t) + floor


def _setting() -> str:
    def version(package: str) -> str:
        try:
            return f"{package} {importlib.import_module(package).__version__}"
        except ImportError:
            return f"{package} not installed"

    versions = ", ".join(map(version, ("jaxvq", "jax", "llvmlite")))
    return f"{jax.devices()[0].device_kind}, {jnp.result_type(float)}, {versions}"
