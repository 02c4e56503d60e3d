"""The XLA engine. Its loop depends on the size of the batch, on tracing and on sharding."""

import functools

import jax
import jax.numpy as jnp

from jaxvq._common.arrays import PyTree
from jaxvq._common.progress import Bar
from jaxvq._engines.batch import Batch
from jaxvq._engines.mesh import Spread, find_spread, solve_on_mesh
from jaxvq._engines.single import solve_one
from jaxvq._engines.tile import solve_in_one_loop
from jaxvq._engines.workers import solve_with_workers
from jaxvq._solvers.program import Program


def run(program: Program, batch: Batch, progress: bool) -> PyTree:
    if batch.shape == ():
        return program.jit(solve_one)(batch.problem)
    if batch.count == 0:
        return program.jit(_no_results)(batch)
    spread = find_spread(batch)
    if spread is None and not batch.is_traced:
        return solve_with_workers(program, batch, progress)
    return program.jit(_in_one_program, spread, progress)(batch)


def _in_one_program(
    program: Program, spread: Spread | None, progress: bool, batch: Batch
) -> PyTree:
    def on_one_device(share: Batch) -> PyTree:
        report = None
        if progress:
            shares = 1 if spread is None else max(1, spread.mesh.size // jax.process_count())
            report = functools.partial(jax.debug.callback, Bar(share.count * shares).add)
        return solve_in_one_loop(program, share, report)

    return on_one_device(batch) if spread is None else solve_on_mesh(on_one_device, spread, batch)


def _no_results(program: Program, batch: Batch) -> PyTree:
    problem = batch.map(lambda leaf, axes: jnp.zeros_like(leaf, shape=jnp.shape(leaf)[len(axes) :]))
    result = program.result(problem, program.start(problem))
    return jax.tree.map(lambda leaf: jnp.zeros((*batch.shape, *leaf.shape), leaf.dtype), result)
