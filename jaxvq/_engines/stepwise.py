"""Solves without a tile: one problem alone, a function on the host, or a solve with a callback."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree, when
from jaxvq._engines.batch import Batch
from jaxvq._engines.progress import progress_bar
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Status
from jaxvq._solvers.program import Problem, Program, final

Callback = Callable[[Any], bool]
"""It sees the result so far after each accepted step, and says whether to stop."""

# Problems that advance together, to share the cost of a return to Python, and the most numbers
# that they may be told at a time.
_WIDEST, _MOST_TOLD = 256, 2**20


class HostEvaluator(Protocol):
    """What evaluates a function on the host. A problem's first input is its row."""

    @property
    def told(self) -> slice:
        """The inputs that hold the function's values and derivatives."""

    @property
    def is_spent(self) -> bool: ...

    def teller(
        self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, sizes: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]: ...


def run(
    program: Program,
    batch: Batch,
    host: HostEvaluator | None,
    progress: bool = False,
    callback: Callback | None = None,
) -> PyTree:
    """With a `callback`, the problems are solved in turn."""
    width, inputs = 1, batch.problem.inputs[host.told] if host else []
    if batch.count > 1 and callback is None:
        width = min(_WIDEST, max(_MOST_TOLD // sum(map(np.size, inputs)), 1))
    parts = []
    with progress_bar(batch.count, progress) as show:
        for first in range(0, batch.count, width):
            places = np.minimum(np.arange(first, first + width), batch.count - 1)
            count = min(width, batch.count - first)
            found = _solve(program, batch.gather(places), count, host, callback)
            parts.append(jax.tree.map(lambda a, k=count: np.asarray(a)[:k], found))
            show(first + count)
    return jax.device_put(batch.unflatten(jax.tree.map(lambda *a: np.concatenate(a), *parts)))


def tell_at(program: Program, host: HostEvaluator, problem: Problem, x: np.ndarray) -> list[Any]:
    """The inputs of one problem, with what the host finds at x."""
    tile = Batch(problem, (), ((),) * len(jax.tree.leaves(problem))).gather(np.zeros(1, int))
    tell = host.teller(*map(np.array, program.jit(_setting)(tile)))
    inputs = list(problem.inputs)
    inputs[host.told] = [each[0] for each in tell(x[None], np.ones(1, bool))]
    return inputs


def _solve(
    program: Program, tile: Batch, count: int, host: HostEvaluator | None, callback: Callback | None
) -> PyTree:
    tile, steps = jax.device_put(tile), 0
    told: list[np.ndarray] = []
    tell = host and host.teller(*map(np.array, program.jit(_setting)(tile)))
    state, x, done = program.jit(_start)(tile)
    step = program.jit(_told_step, None if host is None else (host.told.start, host.told.stop))
    result = program.jit(_result)
    while (wanted := ~np.asarray(done) & (np.arange(tile.count) < count)).any():
        told = tell(np.asarray(x), wanted) if tell else told
        state, x, done = step(tile, state, told)
        if callback is not None:
            so_far = final(result(tile, state))
            before, steps = steps, int(np.asarray(so_far.nit)[0])
            if steps > before and callback(_first(so_far)) and not np.asarray(done)[0]:
                return so_far._replace(status=np.full(1, Status.STOPPED.value, np.int32))
        if host and host.is_spent:
            break
    return result(tile, state) if callback is None else final(result(tile, state))


_first = jax.jit(lambda tree: jax.tree.map(lambda leaf: leaf[0], tree))


def _each(function: Callable[..., Any], tile: Batch, *rest: Any) -> Any:
    """`function(problem, ...)` in each lane. A lone lane is not mapped, so that it can branch."""
    if tile.count > 1:
        axes = tile.map(lambda _, axes: 0 if axes else None)
        places = jnp.arange(tile.count)
        return jax.vmap(lambda _, *a: function(*a), (0, axes, *[0] * len(rest)))(
            places, tile.problem, *rest
        )
    found = function(tile.take(jnp.int32(0)), *jax.tree.map(lambda leaf: leaf[0], rest))
    return jax.tree.map(lambda leaf: leaf[None], found)


def _setting(program: Program, tile: Batch) -> tuple[Array, ...]:
    """Each lane's row, bounds, and typical sizes."""

    def one(problem: Problem) -> tuple[Array, ...]:
        zeros = jnp.zeros(program.layout.size, program.layout.dtype)
        box = Box.open(zeros) if problem.bounds is None else Box.of(problem.bounds, program.layout)
        return problem.inputs[0], *box, zeros if problem.x_scale is None else problem.x_scale

    return _each(one, tile)


def _start(program: Program, tile: Batch) -> Any:
    return _each(lambda problem: _asked(program, problem, program.start(problem)), tile)


def _told_step(program: Program, where: Any, tile: Batch, state: PyTree, told: list[Any]) -> Any:
    def one(problem: Problem, state: PyTree, told: list[Any]) -> Any:
        inputs = list(problem.inputs)
        inputs[slice(*where or (0, 0))] = told
        after = advance(program, problem._replace(inputs=inputs), state)
        # A lane that has ended is not evaluated, and ignores what it is told.
        kept = jax.tree.map(lambda a, b: jnp.where(program.done(state), a, b), state, after)
        return _asked(program, problem, kept if tile.count > 1 else after)

    return _each(one, tile, state, told)


def _asked(program: Program, problem: Problem, state: PyTree) -> tuple[PyTree, Array, Array]:
    return state, program.ask(problem, state), program.done(state)


def _result(program: Program, tile: Batch, state: PyTree) -> PyTree:
    return _each(program.result, tile, state)


def run_with_callback(
    program: Program, callback: Callback, host: HostEvaluator | None, batch: Batch
) -> PyTree:
    """One problem at a time. In an eager call, the callback's exceptions stay themselves."""
    if not (batch.is_traced or batch.count == 0):
        return final(run(program, batch, host, callback=callback))
    indices = jnp.arange(batch.count)
    return batch.unflatten(
        lax.map(lambda i: _solve_with_callback(program, callback, batch.take(i)), indices)
    )


def _solve_with_callback(program: Program, callback: Callback, problem: Problem) -> PyTree:
    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state = advance(program, problem, carry[0])
        so_far = final(program.result(problem, state))

        def call_back(_: Any) -> Any:
            flag = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(lambda so_far: np.bool_(callback(so_far)), flag, so_far)

        return state, so_far.nit, when(so_far.nit > carry[1], call_back, jnp.bool_(False))

    first = program.start(problem), jnp.int32(0), jnp.bool_(False)
    state, *_ = lax.while_loop(lambda carry: ~program.done(carry[0]) & ~carry[2], step, first)
    result = final(program.result(problem, state))
    stopped = jnp.int32(Status.STOPPED.value)
    return result._replace(status=jnp.where(program.done(state), result.status, stopped))


def solve_one(program: Program, problem: PyTree) -> PyTree:
    """The whole solve as one traced loop."""
    problem = program.placed(problem, "alone")
    state = lax.while_loop(
        lambda state: ~program.done(state),
        lambda state: advance(program, problem, state),
        program.start(problem),
    )
    return program.result(problem, state)


def advance(program: Program, problem: PyTree, state: PyTree) -> PyTree:
    """A step, and then the slow step if one is due."""
    state = program.step(problem, state)
    return when(program.is_waiting(state), lambda state: program.slow_step(problem, state), state)
