"""Which loop solves a batch: it depends on tracing, sharding and what the caller wants to see."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxvq._drivers.implicit import differentiable
from jaxvq._drivers.mesh import Spread, find_spread, solve_on_mesh
from jaxvq._drivers.objective import Objective
from jaxvq._drivers.problem import Batch, Wishes
from jaxvq._drivers.single import solve_one, solve_one_on_host
from jaxvq._drivers.tile import solve_in_one_loop
from jaxvq._drivers.track import Runner
from jaxvq._drivers.workers import solve_with_workers
from jaxvq._progress import Bar
from jaxvq._solver.result import Result


def solve(objective: Objective, wishes: Wishes, batch: Batch) -> Result:
    if not _is_traced(batch):
        return _run(objective, wishes, batch)
    # Under `jit`, `custom_jvp` fails on a NumPy array that `vmap` wraps, but not on its copy.
    batch = jax.tree.map(lambda a: jnp.copy(a) if isinstance(a, jax.core.Tracer) else a, batch)
    return differentiable(objective, functools.partial(_batchable, objective, wishes))(batch)


def _batchable(objective: Objective, wishes: Wishes, batch: Batch) -> Result:
    """`_run`, for which a `jax.vmap` is one more dimension of the batch."""
    if not _is_traced(batch):
        return _run(objective, wishes, batch)
    run = custom_vmap(lambda batch: _run(objective, wishes, batch))

    @run.def_vmap
    def widen(size: int, mapped: list[Any], batch: Batch) -> tuple[Result, Result]:
        axes = tuple(
            (0,) * varies + tuple(axis + 1 for axis in axes)
            for varies, axes in zip(jax.tree.leaves(mapped), batch.axes, strict=True)
        )
        result = _batchable(
            objective, wishes, batch._replace(shape=(size, *batch.shape), axes=axes)
        )
        return result, jax.tree.map(lambda _: True, result)

    return run(batch)


def _run(objective: Objective, wishes: Wishes, batch: Batch) -> Result:
    if batch.shape == () and wishes.callback is None:
        return objective.jit(solve_one, wishes)(batch.problem)
    if batch.count == 0:
        return objective.jit(_no_results, wishes)(batch)
    eager = not _is_traced(batch)
    if batch.shape == () and eager:
        return solve_one_on_host(objective, wishes, batch.problem)
    if wishes.callback is not None:
        return _in_turn(objective, wishes, batch)
    spread = find_spread(batch)
    if spread is None and eager:
        return solve_with_workers(objective, wishes, batch)
    return objective.jit(_in_one_program, wishes, spread)(batch)


def _in_one_program(
    objective: Objective, wishes: Wishes, spread: Spread | None, batch: Batch
) -> Result:
    bars: list[Bar] = []

    def on_one_device(share: Batch) -> Result:
        report = None
        if wishes.progress:
            shares = 1 if spread is None else max(1, spread.mesh.size // jax.process_count())
            bars.append(Bar(share.count * shares))
            report = functools.partial(jax.debug.callback, bars[-1].add)
        return solve_in_one_loop(objective, wishes, share, report)

    return on_one_device(batch) if spread is None else solve_on_mesh(on_one_device, spread, batch)


def _in_turn(objective: Objective, wishes: Wishes, batch: Batch) -> Result:
    """One problem after another, so that a callback sees one solve at a time."""
    indices = jnp.arange(batch.count)
    if _is_traced(batch):
        return batch.unflatten(
            lax.map(lambda i: solve_one(objective, wishes, batch.take(i)), indices)
        )
    results = [solve_one_on_host(objective, wishes, batch.take(index)) for index in indices]
    return batch.unflatten(jax.tree.map(lambda *leaves: jnp.stack(leaves), *results))


def _no_results(objective: Objective, wishes: Wishes, batch: Batch) -> Result:
    runner = Runner(objective, wishes)
    problem = batch.map(lambda leaf, axes: jnp.zeros_like(leaf, shape=jnp.shape(leaf)[len(axes) :]))
    result = runner.result(problem, runner.start(problem))
    return jax.tree.map(lambda leaf: jnp.zeros((*batch.shape, *leaf.shape), leaf.dtype), result)


def _is_traced(batch: Batch) -> bool:
    """Whether the host is out of reach. Under `jit` it is, even if every input is a constant."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*jax.tree.leaves(batch), _canary()))


@jax.jit
def _canary() -> jax.Array:
    return jnp.zeros((), bool)
