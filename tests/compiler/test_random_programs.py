"""Random programs, which try the scheduler: fusion, work in place, hoisting and nested control."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.compiler.support import assert_like_xla

pytestmark = pytest.mark.usefixtures("standard_promotion")


class Pool:
    """Numbers, vectors and matrices. Each step adds one that is made from random others.

    All are small whole numbers, so no rounding can send the two engines down different branches.
    """

    def __init__(self, seed, values, depth=0):
        self.rng, self.values, self.depth = random.Random(seed), list(values), depth
        self.n = next(len(value) for value in values if value.ndim)

    def pick(self, rank=None):
        fitting = [value for value in self.values if rank in (None, value.ndim)]
        return self.rng.choice(fitting[-3:] if self.rng.random() < 0.6 else fitting)

    def place(self):
        return self.pick(0).astype(np.int32)

    def grow(self, steps):
        pick, n = self.pick, self.n
        moves = [
            lambda: pick() + pick(),
            lambda: wrap(pick() * pick()),
            lambda: jnp.where(pick(0) > 0, *[pick(rank) for rank in [self.rng.randrange(3)] * 2]),
            lambda: jnp.maximum(pick(), pick()),
            lambda: wrap(pick().sum()),
            lambda: wrap(pick(2).sum(self.rng.randrange(2))),
            lambda: wrap(pick(2) @ pick(self.rng.choice([1, 2]))),
            lambda: pick(2).T,
            lambda: pick(1)[::-1],
            lambda: pick(1)[:, None] - pick(1),
            lambda: jnp.roll(pick(self.rng.choice([1, 2])), 1),
            lambda: pick(2).reshape(-1)[1 : n + 1],
            lambda: pick(self.rng.choice([1, 2]))[self.place()],
            lambda: pick(1)[pick(1).astype(np.int32)],
            lambda: pick(2).at[self.place()].set(pick(1)),
            lambda: pick(1).at[self.place()].add(pick(0)),
            lambda: (lambda old: jnp.where(pick(0) > 0, old.at[self.place()].set(1), old))(pick(2)),
        ]
        if self.depth < 2:
            moves += [self.counted_loop, self.lanewise_loop, self.branch]
        for _ in range(steps):
            self.values += jax.tree.leaves(self.rng.choice(moves)())
        return self

    def body(self):
        """A function from carries to carries, which also reads this pool."""
        seed = self.rng.random()

        def change(carries):
            inner = Pool(seed, [*self.values, *carries], self.depth + 1).grow(5)
            return [
                wrap(x) if inner.rng.random() < 0.3 else x
                for x in map(inner.pick, map(jnp.ndim, carries))
            ]

        return change, [self.pick() for _ in range(3)]

    def counted_loop(self):
        change, first = self.body()
        return lax.fori_loop(0, 3, lambda _, carries: change(carries), first)

    def lanewise_loop(self):
        change, first = self.body()
        return lax.fori_loop(0, self.place() % 4, lambda _, carries: change(carries), first)

    def branch(self):
        change, first = self.body()
        other = self.rng.choice([lambda carries: carries, self.body()[0]])
        return lax.cond(self.pick(0) > 0, change, other, first)


def wrap(x):
    return x - 7 * jnp.floor(x / 7 + 0.5)


def check(seed, widths):
    rng, n = np.random.default_rng(seed), [2, 3, 4, 6, 17][seed % 5]
    shapes = [(), (n,), (n, n)]
    arrays = [
        np.float64(rng.integers(-3, 4, batch + shape)) for batch in ((), (9,)) for shape in shapes
    ]

    def program(*arrays):
        values = Pool(seed, arrays).grow(24).values
        return values[-4:] + values[8::5]

    assert_like_xla(program, *arrays, shared=(0, 1, 2), widths=widths, roundings=0)


@pytest.mark.parametrize("seed", range(5))
def test_random_program(seed):
    check(seed, [1 if seed == 4 else 4])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5, 30))
def test_more_random_programs(seed):
    check(seed, [1 if seed % 2 else 8])
