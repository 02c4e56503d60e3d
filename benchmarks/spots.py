"""Gaussian spots of 7 × 7 pixels with Poisson noise, as in localisation microscopy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

PIXELS = np.indices((7, 7), float).reshape(2, -1)


class Spots(NamedTuple):
    counts: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def spot(pixels, height, row, column, width, background, xp=jnp):
    squares = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return height * xp.exp(-squares / (2 * width**2)) + background


def random_spots(count, dtype):
    """Each start is read off its image, and each box keeps the centre near the brightest pixel."""
    rng, counts = np.random.default_rng(0), np.empty((count, 49), dtype)
    for part in np.array_split(counts, -(-count // 10_000)):
        truth = rng.uniform([50, 2.5, 2.5, 0.9, 5], [300, 3.5, 3.5, 1.4, 20], (len(part), 5))
        part[:] = rng.poisson(spot(PIXELS, *truth.T[..., None], np))
    top, floor = counts.max(axis=1), np.maximum(counts[:, [0, 6, 42, 48]].mean(axis=1), 1)
    row, column = PIXELS[:, counts.argmax(axis=1)]

    def columns(*values):
        return np.stack(np.broadcast_arrays(*values), axis=1, dtype=dtype)

    return Spots(
        counts,
        start=columns(top - floor, row, column, 1.2, floor),
        lower=columns(0, row - 2, column - 2, 0.5, 0.01),
        upper=columns(2 * top, row + 2, column + 2, 3, top),
    )
