"""Many problems through one tile: lanes side by side, each taking problem after problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, select, when, zeros_like
from jaxvq._engines import tuning
from jaxvq._engines.batch import Batch
from jaxvq._engines.side_by_side import side_by_side
from jaxvq._engines.tuning import Tiling
from jaxvq._solvers.program import Program


class TileState(NamedTuple):
    """All zeros is a tile that has not begun."""

    states: PyTree
    owner: Array
    """The place, in this tile's share of the batch, of each lane's problem."""
    busy: Array
    taken: Array
    finished: Array
    results: PyTree


class Tile:
    """Works through a share of a batch. Working memory depends on the number of lanes alone."""

    def __init__(self, program: Program, tiling: Tiling, batch: Batch) -> None:
        placed = program.placed(batch.problem, "tile" if tiling.width > 1 else "alone")
        self.program, self.tiling, self.batch = program, tiling, batch._replace(problem=placed)
        self.problem_axes = self.batch.map(lambda _, axes: tiling.axis if axes else None)

    def empty(self, capacity: int) -> TileState:
        """The shapes of a state with room for `capacity` results."""

        def build() -> TileState:
            owner = jnp.zeros(self.tiling.width, jnp.int32)
            problems = self._take(owner)
            states = self._each(self.program.start)(problems)
            results = self._results(problems, states)
            results = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), results)
            return TileState(states, owner, owner > 0, owner[0], owner[0], results)

        return jax.eval_shape(build)

    def round(self, tile: TileState, first: Any, count: Any) -> TileState:
        """Refill, advance and collect, for the `count` problems from `first` on."""
        free = ~tile.busy
        owner = jnp.where(free, tile.taken + jnp.cumsum(free, dtype=jnp.int32) - 1, tile.owner)
        taken = jnp.minimum(tile.taken + _count(free), count)
        # A lane with nothing left to take repeats the last problem, and is not collected.
        problems, wanted = self._take(first + jnp.minimum(owner, count - 1)), owner < count
        states = self._each(self._refill)(problems, tile.states, self._lanes(free))
        states = self._advance(problems, states, wanted, more=taken < count)

        done = self.program.done(states).reshape(-1)
        rows = jnp.where(done & wanted, owner, len(jax.tree.leaves(tile.results)[0]))
        results = jax.tree.map(
            lambda every, these: every.at[rows].set(these, mode="drop"),
            tile.results,
            self._results(problems, states),
        )
        return TileState(
            states, owner, ~done, taken, tile.finished + _count(done & wanted), results
        )

    def _refill(self, problem: PyTree, state: PyTree, free: Array) -> PyTree:
        if self.tiling.width == 1:
            return when(free, lambda _: self.program.start(problem), state)
        return select(free, self.program.start(problem), state)

    def _advance(self, problems: PyTree, states: PyTree, wanted: Array, more: Array) -> PyTree:
        """Steps and slow steps, until enough lanes have ended to make a refill worth its cost."""
        step = functools.partial(self._each(self.program.step), problems)
        slow_step = functools.partial(self._each(self.program.slow_step), problems)
        width, _, burst = self.tiling
        fewest = jnp.where(more, int(width * (1 - tuning.REFILL_SHARE)), 0)

        def running(states: PyTree) -> Array:
            return _count(wanted & ~self.program.done(states).reshape(-1))

        def slow_step_is_due(states: PyTree) -> Array:
            waiting = _count(wanted & self.program.is_waiting(states).reshape(-1))
            return (waiting > 0) & (waiting * tuning.SLOW_STEP_ONE_IN >= running(states))

        def both_steps(states: PyTree) -> PyTree:
            states = step(states)
            return when(slow_step_is_due(states), slow_step, states)

        def steps(states: PyTree) -> PyTree:
            with jax.named_scope("steps"):
                return lax.fori_loop(0, burst, lambda _, s: step(s), states, unroll=tuning.UNROLL)

        if burst == 1:
            return _repeat(both_steps, 1, lambda s: running(s) > fewest, states)
        states = _repeat(
            steps, burst, lambda s: (running(s) > fewest) & ~slow_step_is_due(s), states
        )
        # A slow step takes in one probe, which must not wait for a whole burst.
        return _repeat(lambda s: step(slow_step(s)), 1, slow_step_is_due, states)

    def _take(self, index: Array) -> PyTree:
        if self.tiling.width == 1:
            return self.batch.take(index[0])
        return jax.vmap(self.batch.take, out_axes=self.problem_axes)(index)

    def _lanes(self, values: Array) -> Array:
        return values[0] if self.tiling.width == 1 else values

    def _each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(problem, ...)` in every lane. A lone lane is unmapped, so it can branch."""

        def mapped(problems: PyTree, *rest: Any) -> Any:
            flags = self.batch.map(lambda _, axes: bool(axes)), jax.tree.map(lambda _: True, rest)
            return side_by_side(function, self.tiling, flags, problems, *rest)

        return function if self.tiling.width == 1 else mapped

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
    tile = Tile(program, choose_tiling(program, batch, batch.count, tuning.default_device()), batch)

    def step(state: TileState) -> TileState:
        after = tile.round(state, 0, batch.count)
        if report is not None:
            report(after.finished - state.finished)
        return after

    state = zeros_like(tile.empty(batch.count))
    state = lax.while_loop(lambda state: state.finished < batch.count, step, state)
    return batch.unflatten(state.results)


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _repeat(
    step: Callable[[PyTree], PyTree], steps: int, goes_on: Callable[[PyTree], Array], states: PyTree
) -> PyTree:
    """`step`, which makes so many `steps`, while `goes_on` and for one round at most."""
    return lax.while_loop(
        lambda carry: (carry[0] < tuning.LONGEST_ROUND) & goes_on(carry[1]),
        lambda carry: (carry[0] + steps, step(carry[1])),
        (jnp.int32(0), states),
    )[1]
