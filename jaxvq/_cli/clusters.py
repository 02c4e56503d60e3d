"""With no command: relax random 13-atom Lennard-Jones clusters, all at once."""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._api.minimize import minimize_batch
from jaxvq._cli.report import natural, positive
from jaxvq._engines.choose import default_engine, distrust
from jaxvq._solvers.result import Result

ATOMS, KNOWN_MINIMUM = 13, -44.326801


def energy(positions: Array) -> Array:
    """The sum over pairs of 4(r⁻¹² − r⁻⁶), for positions of shape (atoms, 3)."""
    first, second = np.triu_indices(len(positions), 1)
    inverse_sixth = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def random_clusters(seed: int, count: int) -> np.ndarray:
    """Atoms uniform in a cube that gives about the density of a liquid."""
    return np.random.default_rng(seed).uniform(-1.2, 1.2, (count, ATOMS, 3))


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clusters", type=positive, help="how many (1024, for each multiprocessor of a GPU)"
    )
    parser.add_argument("--seed", type=natural, default=0, help="random seed (0)")
    parser.add_argument("--float32", action="store_true", help="work in single precision")


def run(flags: argparse.Namespace) -> None:
    count = flags.clusters or 1024 * getattr(jax.devices()[0], "core_count", 1)
    starts = jnp.asarray(random_clusters(flags.seed, count))
    if (engine := default_engine()) == "auto":
        engine = "xla" if distrust() else "native"
    try:
        first, _ = _relax(starts, engine)
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if engine == "xla" or default_engine() != "auto":
            raise
        print(f"Using XLA. {error}", file=sys.stderr)
        first, _ = _relax(starts, engine := "xla")
    seconds, result = _relax(starts, engine)
    lowest = float(np.nanmin(result.fun))
    found = int(np.sum(np.asarray(result.fun) < KNOWN_MINIMUM + 1e-3))
    print(f"Relaxing {count} Lennard-Jones clusters of {ATOMS} atoms in {starts.dtype}")
    print(f"compile time: {max(first - seconds, 0):.1f} s")
    where = f"engine: {engine}, device: {jax.devices()[0].device_kind}"
    print(f"solves a second: {count / seconds:.0f} ({where})")
    print(result)
    print(f"lowest energy: {lowest:.6f} (known minimum {KNOWN_MINIMUM}, reached by {found})")


def _relax(starts: Array, engine: str) -> tuple[float, Result]:
    began = time.perf_counter()
    result = jax.block_until_ready(minimize_batch(energy, starts, engine=engine))
    return time.perf_counter() - began, result
