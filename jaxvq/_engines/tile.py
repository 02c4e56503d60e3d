"""Many problems through one tile of lanes, where a finished lane takes the next problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, select, when
from jaxvq._engines import tuning
from jaxvq._engines.batch import Batch
from jaxvq._engines.lanes_last import vmap_last
from jaxvq._engines.program import Program
from jaxvq._engines.tuning import Tiling


class Tile(NamedTuple):
    """A drain under way. All zeros is one that has not begun."""

    states: PyTree
    owner: Array
    """The place, in this drain's share of the batch, of each lane's problem."""
    busy: Array
    taken: Array
    finished: Array
    results: PyTree


class Drain:
    """Works through a share of a batch. Working memory depends on the tile alone."""

    def __init__(self, program: Program, tiling: Tiling, batch: Batch) -> None:
        placed = program.placed(batch.problem, "tile" if tiling.width > 1 else "alone")
        self.program, self.tiling, self.batch = program, tiling, batch._replace(problem=placed)
        self.problem_axes = self.batch.map(lambda _, axes: tiling.axis if axes else None)

    def empty(self, capacity: int) -> Tile:
        """The shapes of a tile with room for `capacity` results."""

        def build() -> Tile:
            owner = jnp.zeros(self.tiling.width, jnp.int32)
            problems = self._take(owner)
            states = self._each(self.program.start)(problems)
            results = self._results(problems, states)
            results = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), results)
            return Tile(states, owner, owner > 0, owner[0], owner[0], results)

        return jax.eval_shape(build)

    def round(self, tile: Tile, first: Any, count: Any) -> Tile:
        """Refill, run a burst of trips and collect, for the `count` problems from `first` on."""
        free = ~tile.busy
        owner = jnp.where(free, tile.taken + jnp.cumsum(free, dtype=jnp.int32) - 1, tile.owner)
        # A lane with nothing left to take repeats the last problem, and is not collected.
        problems = self._take(first + jnp.minimum(owner, count - 1))
        states = self._each(self._refill)(problems, tile.states, self._lanes(free))
        states = self._burst(problems, states)
        due = jnp.any(self.program.in_review(states))
        states = when(due, functools.partial(self._each(self.program.review), problems), states)

        done = self.program.done(states).reshape(-1)
        collect = done & (owner < count)
        rows = jnp.where(collect, owner, len(jax.tree.leaves(tile.results)[0]))
        results = jax.tree.map(
            lambda every, these: every.at[rows].set(these, mode="drop"),
            tile.results,
            self._results(problems, states),
        )
        taken = jnp.minimum(tile.taken + jnp.sum(free, dtype=jnp.int32), count)
        finished = tile.finished + jnp.sum(collect, dtype=jnp.int32)
        return Tile(states, owner, ~done, taken, finished, results)

    def _refill(self, problem: PyTree, state: PyTree, free: Array) -> PyTree:
        if self.tiling.width == 1:
            return when(free, lambda _: self.program.start(problem), state)
        return select(free, self.program.start(problem), state)

    def _burst(self, problems: PyTree, states: PyTree) -> PyTree:
        trip = functools.partial(self._each(self.program.trip), problems)
        if self.tiling.width > 1:
            return lax.fori_loop(0, self.tiling.burst, lambda _, states: trip(states), states)

        # A lane on its own need not wait for the burst to end.
        def goes_on(carry: tuple[Array, PyTree]) -> Array:
            trips, state = carry
            waits = self.program.done(state) | self.program.in_review(state)
            return (trips == 0) | ((trips < self.tiling.burst) & ~waits)

        return lax.while_loop(goes_on, lambda c: (c[0] + 1, trip(c[1])), (jnp.int32(0), states))[1]

    def _take(self, index: Array) -> PyTree:
        if self.tiling.width == 1:
            return self.batch.take(index[0])
        return jax.vmap(self.batch.take, out_axes=self.problem_axes)(index)

    def _lanes(self, values: Array) -> Array:
        return values[0] if self.tiling.width == 1 else values

    def _each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(problem, ...)` in every lane. A lone lane is unmapped, so it can branch."""
        width, axis, _ = self.tiling
        if width == 1:
            return function

        def mapped(problems: PyTree, *rest: Any) -> Any:
            if axis == 0:
                axes = (self.problem_axes, *[0] * len(rest))
                return jax.vmap(function, axes, axis_size=width)(problems, *rest)
            varies = self.batch.map(lambda _, axes: bool(axes)), jax.tree.map(lambda _: True, rest)
            return vmap_last(function, varies, width, problems, *rest)

        return mapped

    def _results(self, problems: PyTree, states: PyTree) -> PyTree:
        """Every lane's result so far, with the lane axis first."""
        results, (width, axis, _) = self._each(self.program.result)(problems, states), self.tiling
        return jax.tree.map(lambda a: a[None] if width == 1 else jnp.moveaxis(a, axis, 0), results)


def choose_tiling(program: Program, batch: Batch, count: int, device: jax.Device) -> Tiling:
    """The tiling for one worker's `count` problems."""
    return tuning.tiling(device, count, *program.footprint(batch.problem))


def solve_in_one_loop(
    program: Program,
    batch: Batch,
    report: Callable[[Array], None] | None = None,
) -> PyTree:
    """The whole batch as one traced loop on one device."""
    tiling = choose_tiling(program, batch, batch.count, jax.local_devices()[0])
    drain = Drain(program, tiling, batch)

    def step(tile: Tile) -> Tile:
        after = drain.round(tile, 0, batch.count)
        if report is not None:
            report(after.finished - tile.finished)
        return after

    tile = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), drain.empty(batch.count))
    tile = lax.while_loop(lambda tile: tile.finished < batch.count, step, tile)
    return batch.unflatten(tile.results)
