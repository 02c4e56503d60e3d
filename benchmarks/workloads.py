"""Batches of problems for the speed benchmark."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvq._cli.clusters import energy, random_clusters

TIMES = np.linspace(0, 4, 64)


class Workload(NamedTuple):
    """`fun(x0[i], *(array[i] for array in data))` is problem i."""

    fun: Callable
    x0: np.ndarray
    data: tuple = ()


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cluster_energy(x):
    return energy(x.reshape(-1, 3))


def peak(p, xp=jnp):
    """A Gaussian peak on a baseline: height, centre, width and offset."""
    return p[0] * xp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) + p[3]


def misfit(p, observed):
    return jnp.sum((peak(p) - observed) ** 2)


def chained(n, count):
    return Workload(rosenbrock, np.random.default_rng(0).uniform(-2, 2, (count, n)))


def clusters(n, count):
    return Workload(cluster_energy, random_clusters(0, count).reshape(count, n))


def curve_fits(n, count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 1.5, 0.4, -0.2], [3, 2.5, 0.8, 0.5], (count, n))
    observed = peak(truth.T[..., None], np) + rng.normal(0, 0.05, (count, TIMES.size))
    return Workload(misfit, np.tile([2.0, 2.0, 0.6, 0.1], (count, 1)), (observed,))


WORKLOADS = {
    "Rosenbrock 2": (chained, 2, 16384),
    "Rosenbrock 10": (chained, 10, 4096),
    "Rosenbrock 32": (chained, 32, 1024),
    "Rosenbrock 100": (chained, 100, 64),
    "Rosenbrock 500": (chained, 500, 1),
    "Lennard-Jones 39": (clusters, 39, 1024),
    "curve fits 4": (curve_fits, 4, 16384),
}
