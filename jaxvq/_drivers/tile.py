"""Many problems through one tile of lanes, where a finished lane takes the next problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq import _tuning
from jaxvq._arrays import select, when
from jaxvq._drivers.lanes_last import vmap_last
from jaxvq._drivers.objective import Objective
from jaxvq._drivers.problem import Batch, Problem, Wishes
from jaxvq._drivers.track import Runner, Track
from jaxvq._solver.result import Result
from jaxvq._storages import Inverse
from jaxvq._tuning import Tiling


class Tile(NamedTuple):
    """A drain under way. All zeros is one that has not begun."""

    tracks: Track
    owner: Array
    """The place, in this drain's share of the batch, of each lane's problem."""
    busy: Array
    taken: Array
    finished: Array
    results: Result


class Drain:
    """Works through a share of a batch. Working memory depends on the tile alone."""

    def __init__(self, objective: Objective, wishes: Wishes, tiling: Tiling, batch: Batch) -> None:
        solver = batch.problem.solver
        if tiling.width > 1 and solver.storage == "inverse":
            problem = batch.problem._replace(solver=solver._replace(storage=Inverse()))
            batch = batch._replace(problem=problem)
        self.runner, self.tiling, self.batch = Runner(objective, wishes), tiling, batch
        self.problem_axes = batch.map(lambda _, axes: tiling.axis if axes else None)

    def empty(self, capacity: int) -> Tile:
        """The shapes of a tile with room for `capacity` results."""

        def build() -> Tile:
            owner = jnp.zeros(self.tiling.width, jnp.int32)
            problems = self._take(owner)
            tracks = self._each(self.runner.start)(problems)
            results = self._results(problems, tracks)
            results = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape[1:]), a.dtype), results)
            return Tile(tracks, owner, owner > 0, owner[0], owner[0], results)

        return jax.eval_shape(build)

    def round(self, tile: Tile, first: Any, count: Any) -> Tile:
        """Refill, run a burst of trips and collect, for the `count` problems from `first` on."""
        free = ~tile.busy
        owner = jnp.where(free, tile.taken + jnp.cumsum(free, dtype=jnp.int32) - 1, tile.owner)
        # A lane with nothing left to take repeats the last problem, and is not collected.
        problems = self._take(first + jnp.minimum(owner, count - 1))
        tracks = self._each(self._refill)(problems, tile.tracks, self._lanes(free))
        tracks = self._burst(problems, tracks)
        due = jnp.any(tracks.lane.in_review)
        tracks = when(due, functools.partial(self._each(self.runner.review), problems), tracks)

        done = tracks.lane.done.reshape(-1)
        collect = done & (owner < count)
        rows = jnp.where(collect, owner, len(tile.results.status))
        results = jax.tree.map(
            lambda every, these: every.at[rows].set(these, mode="drop"),
            tile.results,
            self._results(problems, tracks),
        )
        taken = jnp.minimum(tile.taken + jnp.sum(free, dtype=jnp.int32), count)
        finished = tile.finished + jnp.sum(collect, dtype=jnp.int32)
        return Tile(tracks, owner, ~done, taken, finished, results)

    def _refill(self, problem: Problem, track: Track, free: Array) -> Track:
        if self.tiling.width == 1:
            return when(free, lambda _: self.runner.start(problem), track)
        return select(free, self.runner.start(problem), track)

    def _burst(self, problems: Problem, tracks: Track) -> Track:
        def trip(tracks: Track) -> Track:
            points = self._each(self.runner.ask)(problems, tracks)
            evaluations = self._each(self.runner.evaluate)(problems, points)
            return self._each(self.runner.tell)(problems, tracks, points, *evaluations)

        if self.tiling.width > 1:
            return lax.fori_loop(0, self.tiling.burst, lambda _, tracks: trip(tracks), tracks)
        # A lane on its own need not wait for the burst to end.
        return lax.while_loop(
            lambda carry: (
                (carry[0] == 0)
                | ((carry[0] < self.tiling.burst) & ~carry[1].lane.done & ~carry[1].lane.in_review)
            ),
            lambda carry: (carry[0] + 1, trip(carry[1])),
            (0, tracks),
        )[1]

    def _take(self, index: Array) -> Problem:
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

        def mapped(problems: Problem, *rest: Any) -> Any:
            if axis == 0:
                axes = (self.problem_axes, *[0] * len(rest))
                return jax.vmap(function, axes, axis_size=width)(problems, *rest)
            varies = self.batch.map(lambda _, axes: bool(axes)), jax.tree.map(lambda _: True, rest)
            return vmap_last(function, varies, width, problems, *rest)

        return mapped

    def _results(self, problems: Problem, tracks: Track) -> Result:
        """Every lane's result so far, with the lane axis first."""
        results, (width, axis, _) = self._each(self.runner.result)(problems, tracks), self.tiling
        return jax.tree.map(lambda a: a[None] if width == 1 else jnp.moveaxis(a, axis, 0), results)


def choose_tiling(
    objective: Objective, wishes: Wishes, batch: Batch, count: int, device: jax.Device
) -> Tiling:
    """The tiling for one worker's `count` problems."""
    layout, storage = objective.layout, batch.problem.solver.storage
    rows = 2 * getattr(storage, "size", layout.size / 2) + wishes.history
    lane_bytes = int(rows * layout.size) * layout.dtype.itemsize
    return _tuning.tiling(device, count, layout.size, lane_bytes, objective.largest_array)


def solve_in_one_loop(
    objective: Objective,
    wishes: Wishes,
    batch: Batch,
    report: Callable[[Array], None] | None = None,
) -> Result:
    """The whole batch as one traced loop on one device."""
    tiling = choose_tiling(objective, wishes, batch, batch.count, jax.local_devices()[0])
    drain = Drain(objective, wishes, tiling, batch)

    def step(tile: Tile) -> Tile:
        after = drain.round(tile, 0, batch.count)
        if report is not None:
            report(after.finished - tile.finished)
        return after

    tile = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), drain.empty(batch.count))
    tile = lax.while_loop(lambda tile: tile.finished < batch.count, step, tile)
    return batch.unflatten(tile.results)
