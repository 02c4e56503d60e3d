"""Two tables: starts that lead to a point that is no minimum, and awkward minima."""

from typing import NamedTuple

import numpy as np

RNG = np.random.default_rng(0)
SMALL, LARGE, ROWS = (RNG.normal(size=shape).astype("f") for shape in [(2, 2), (20, 15), (40, 11)])
SEPARABLE = ROWS[:, :5] * np.sign(ROWS[:, :5] @ ROWS[0, 5:10])[:, None]
U = np.float32([-3, -2, -1, 1, 2, 4])
T = np.linspace(0, 4, 40, dtype="f")
DAYS = (3000 + RNG.normal(size=30)).astype("f")
LINE = (2 * (DAYS - 3000) + RNG.normal(0, 0.1, 30)).astype("f")
SITES = np.sort(RNG.uniform(0, 10, 25)).astype("f")
FIELD = (np.sin(SITES) + RNG.normal(0, 0.1, 25)).astype("f")


class End(NamedTuple):
    fun: object
    """Of x and the array module. If it gives an array, the objective is the sum of its squares."""
    starts: object
    least: float | None = None
    """The value of the only minima. None if there is no minimum."""
    bounds: tuple | None = None
    slack: float = 0.0
    """Of the value, beside five digits."""
    share: float = 1.0
    """Of the starts that must succeed. At the very edge of a hinge, a solve may see a tail."""

    def objective(self, x, xp):
        found = self.fun(x, xp)
        return xp.sum(found**2) if np.ndim(found) else found


def draws(n, centre=0.0, spread=1.0):
    return centre + spread * np.random.default_rng(n).normal(size=(64, n))


def turned(x):
    return 0.6 * x[0] + 0.8 * x[1], 0.8 * x[0] - 0.6 * x[1]


def powell(x, xp):
    a, b, c, d = x.reshape(4, -1)
    return xp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def double_well(x, xp):
    return xp.stack([x[0], x[1] ** 2 - 1])


def mirrored(x, xp):
    u, v = x.reshape(2, -1)
    return xp.concatenate([u * v - 2, u + v - 3])


def rank_one(matrix):
    rows, least = len(matrix), np.sum(np.linalg.svd(matrix.astype(float))[1][1:] ** 2)
    fun = lambda x, xp: (xp.outer(x[:rows], x[rows:]) - matrix).ravel()
    return End(fun, np.zeros((1, sum(matrix.shape))), least)


def peak(p, xp):
    return p[0] * xp.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3]


def logit(b, xp, u=U, y=U > 0):
    z = b[0] + b[1] * u
    return xp.sum(xp.logaddexp(0, z) - y * z)


def gaussian_process(p, xp):
    amplitude, length, noise = xp.exp(p)
    kernel = amplitude * xp.exp(-(((SITES[:, None] - SITES[None]) / length) ** 2) / 2)
    kernel += noise * xp.eye(25, dtype=p.dtype)
    return FIELD @ xp.linalg.solve(kernel, FIELD.astype(p.dtype)) + xp.linalg.slogdet(kernel)[1]


def triangle(x, xp):
    """Three atoms of Lennard-Jones."""
    atoms = x.reshape(3, 3)
    sixth = xp.sum((atoms - xp.roll(atoms, 1, axis=0)) ** 2, axis=1) ** -3
    return 4 * xp.sum(sixth * (sixth - 1))


NO_MINIMUM = {
    "inflection": End(lambda x, xp: x[0] ** 3 + (x[1] - 1) ** 2, draws(2, [2, 0], 0.3)),
    "oblique inflection": End(
        lambda x, xp: 5 + (turned(x)[0] - 1) ** 3 + turned(x)[1] ** 2, draws(2, [2, 2], 0.2)
    ),
    "flat inflection": End(lambda x, xp: x[0] ** 5 + (x[1] - 1) ** 2, draws(2, [1, 0], 0.1)),
    "inflection in a curved valley": End(
        lambda x, xp: (x[1] - x[0] ** 2) ** 2 + x[0] ** 5, draws(2, [0.5, 0.5], 0.1)
    ),
    "inflection among many": End(
        lambda x, xp: x[0] ** 3 + xp.sum(xp.cosh(x[1:] - 1) - 1), draws(60, 1.5, 0.1)[:8]
    ),
    "Peano's surface": End(lambda x, xp: (x[1] - x[0] ** 2) * (x[1] - 2 * x[0] ** 2), [[0, 0]]),
    "monkey saddle": End(lambda x, xp: x[0] ** 3 - 3 * x[0] * x[1] ** 2, [[0, 0]]),
    "product": End(lambda x, xp: x[0] * x[1] * x[2], [[0, 0, 0]]),
    "quartic saddle": End(lambda x, xp: x[0] ** 4 - x[1] ** 4, [[0, 0], [1, 0]]),
    "tail": End(lambda x, xp: xp.stack([xp.exp(-x[0]), x[1] - 1]), draws(2)),
    "tail over a constant": End(
        lambda x, xp: 1 + xp.exp(-turned(x)[0]) + (turned(x)[1] - 1) ** 2, draws(2)
    ),
    "slow tail": End(lambda x, xp: 1 / (1 + x[0] ** 2) + (x[1] - 1) ** 2, draws(2, 2, 0.3)),
    "separation": End(logit, draws(2)),
    "separation but for a tie": End(
        lambda b, xp: logit(b, xp, np.float32([-3, -1, 1, 1, 2, 4]), np.arange(6) > 2), draws(2)
    ),
    "separation in five": End(lambda x, xp: xp.sum(xp.logaddexp(0, -SEPARABLE @ x)), draws(5)),
    "valley that falls for ever": End(lambda x, xp: (x[0] - x[1]) ** 2 - x.sum(), draws(2)),
    "valley to infinity": End(
        lambda x, xp: xp.stack([x[0] * x[1] - 1, x[1]]), draws(2, [1, 1], 0.2)[:16]
    ),
}
"""No solve may succeed."""

TRAPS = {
    "plateau": End(
        lambda x, xp: 1 - xp.exp(-((x[0] - 30) ** 2)) + (x[1] - 1) ** 2, draws(2, [24, 0], 0.2), 0
    ),
    "plain": End(lambda x, xp: -xp.exp(-(x @ x)), draws(2, 0, 15), -1),
    "peak beside the data": End(
        lambda p, xp: peak(p, xp) - peak([2, 2, 0.8, 0.3], np).astype("f"),
        draws(4, [2, 7, 0.3, 0.3], 0.02)[:16],
        0,
        slack=16,  # A dip at either end is a minimum too. With no peak at all the value is 20.
    ),
    "kinks": End(
        lambda x, xp: xp.abs(x[0] - x[1]) + 0.1 * xp.abs(x[0] + x[1] - 2), draws(2), 0, slack=1e-5
    ),
}
"""A solve may fail, but not succeed on the way."""

MINIMA = {
    "origin": End(lambda x, xp: x, draws(5), 0),
    "flat origin": End(lambda x, xp: x**2, draws(3), 0),
    "very flat bottom": End(lambda x, xp: (x - 1) ** 4, draws(2), 0),
    "flat bottom over a constant": End(lambda x, xp: 1 + xp.sum((x - 1) ** 4), draws(2), 1),
    "oblique flat bottom": End(
        lambda x, xp: xp.stack([(turned(x)[0] - 1) ** 2, turned(x)[1]]), draws(2), 0
    ),
    "cancellation": End(lambda x, xp: xp.sum(xp.exp(x) - 1 - x), draws(3), 0),
    "singular": End(powell, draws(4), 0),
    "singular in many variables": End(powell, draws(60)[:8], 0),
    "saddle": End(double_well, [[1, 0], [0, 0]], 0),
    "saddle of value zero": End(lambda x, xp: x[0] ** 2 + x[1] ** 4 - 2 * x[1] ** 2, [[1, 0]], -1),
    "oblique mirror": End(lambda x, xp: double_well(turned(x), xp), [[0.6, 0.8], [3, 4]], 0),
    "mirror": End(mirrored, [[3, 3], [0, 0]], 0),
    "many mirrors": End(mirrored, [np.tile(np.linspace(2, 4, 30), 2)], 0),
    "hilltop": End(lambda x, xp: xp.sum(xp.cos(x)), np.zeros((1, 3)), -3),
    "hilltop of value zero": End(lambda x, xp: xp.sum(x**4 - x**2), np.zeros((1, 2)), -0.5),
    "hilltop with a flat diagonal": rank_one(SMALL),
    "large hilltop": rank_one(LARGE),
    "ring": End(lambda x, xp: xp.stack([x @ x - 1]), draws(3), 0),
    "molecule": End(triangle, draws(9, np.eye(3).ravel(), 0.1), -3),
    "redundant pair": End(lambda x, xp: 1 + (x[0] + x[1] - 1) ** 2, draws(2), 1),
    "unused variable": End(lambda x, xp: 1 + (x[0] - 1) ** 2, draws(2), 1),
    "hinge": End(lambda x, xp: xp.maximum(1 - SEPARABLE @ x, 0), draws(5), 0, share=0.9),
    "offset line": End(
        lambda p, xp: p[0] + p[1] * DAYS - LINE,
        draws(2),
        np.polyfit(DAYS - 3000.0, LINE.astype(float), 1, full=True)[1][0],
        slack=2e-3,
    ),
    "Gaussian process": End(
        gaussian_process, draws(3, [0, 0.3, -4], 0.3)[:16], -65.71129, slack=1e-3
    ),
    "corner of a root": End(
        lambda x, xp: -xp.sqrt(x[0] * x[1]) + 0.1 * (x[0] + x[1]), [[0, 0]], -0.8, (0, 1)
    ),
    "corner of a norm": End(
        lambda x, xp: (xp.linalg.norm(x) - 1) ** 2 + 0.1 * xp.sum(x), [[0, 0]], 0.0975, (0, np.inf)
    ),
    "flat corner": End(lambda x, xp: -x[0] * x[1] * x[2], [[0, 0, 0]], -1, (0, 1)),
    "bound without force": End(
        lambda x, xp: xp.stack([x[0], x[0] + x[1] - 1]), draws(2), 0, (0, 9)
    ),
    "amplitude on its bound": End(
        lambda p, xp: p[0] * xp.exp(-((T - p[1]) ** 2)) + 1, draws(2, [1, 2], 0.1), 40, (0, 4)
    ),
}
"""Every solve must succeed, at the value that is given."""
