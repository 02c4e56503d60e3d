"""The XLA engine. Its loop depends on the size of the batch, on tracing and on sharding."""

import functools
import math
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvq._common.arrays import PyTree, x64
from jaxvq._engines import tuning
from jaxvq._engines.batch import Batch
from jaxvq._engines.mesh import Spread, device_of, find_spread, solve_on_mesh
from jaxvq._engines.progress import counter, in_a_thread, next_slice, progress_bar, supervise
from jaxvq._engines.stepwise import solve_one
from jaxvq._engines.tile import Tile, TileState, choose_tiling, solve_in_one_loop
from jaxvq._engines.tuning import Tiling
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
            report = functools.partial(jax.debug.callback, counter(share.count * shares))
        return solve_in_one_loop(program, share, report)

    return on_one_device(batch) if spread is None else solve_on_mesh(on_one_device, spread, batch)


def _no_results(program: Program, batch: Batch) -> PyTree:
    problem = batch.map(lambda leaf, axes: jnp.zeros_like(leaf, shape=jnp.shape(leaf)[len(axes) :]))
    result = program.result(problem, program.start(problem))
    return jax.tree.map(lambda leaf: jnp.zeros((*batch.shape, *leaf.shape), leaf.dtype), result)


# An eager batch, shared among host threads: one for each core, or for each accelerator.
#
# Two loops in one XLA CPU program run in turn, so only threads put every core to work. Each thread
# returns to Python several times a second, which lets Ctrl-C and the progress bar through.


def solve_with_workers(program: Program, batch: Batch, progress: bool) -> PyTree:
    home = device_of(batch)
    devices = tuning.workers(home, _is_committed(batch))
    capacity = -(-batch.count // len(devices))
    firsts = range(0, batch.count, capacity)
    tiling = choose_tiling(program, batch, capacity, home)

    # Arrays that are not committed to a device give a result that is not.
    is_spread = len(set(devices[: len(firsts)])) > 1
    placed = {
        device: jax.device_put(batch, device if is_spread else None)
        for device in devices[: len(firsts)]
    }
    # Compiling here keeps the caller's JAX settings, which are local to its thread, and its errors.
    programs = {device: _compile(program, tiling, capacity, placed[device]) for device in placed}
    stop, double = threading.Event(), jax.config.read("jax_enable_x64")

    finished = dict.fromkeys(firsts, 0)

    def work(device: jax.Device, first: int) -> PyTree:
        blank, run = programs[device]
        count = min(capacity, batch.count - first)
        with x64(double), jax.default_device(device):
            state, rounds = blank(), 1
            while finished[first] < count and not stop.is_set():
                began = time.perf_counter()
                state = run(placed[device], state, np.array([first, count, rounds], np.int32))
                finished[first] = int(state.finished)
                rounds = next_slice(rounds, began)
            return state.results

    with progress_bar(batch.count, progress) as show:
        jobs = [in_a_thread(work, *job) for job in zip(devices, firsts, strict=False)]
        parts = supervise(jobs, lambda: show(sum(finished.values())), stop.set)
    # The workers knew nothing of a mesh that this thread has set.
    is_foreign = is_spread or not jax.sharding.get_abstract_mesh().empty
    return _join_parts(jax.device_get(parts) if is_foreign else parts, batch.shape)


@functools.partial(jax.jit, static_argnums=1)
def _join_parts(parts: list[PyTree], shape: tuple[int, ...]) -> PyTree:
    def join(*leaves: jax.Array) -> jax.Array:
        return jnp.concatenate(leaves)[: math.prod(shape)].reshape(shape + leaves[0].shape[1:])

    return jax.tree.map(join, *parts)


def _compile(program: Program, tiling: Tiling, capacity: int, batch: Batch) -> Any:
    """Two programs: one makes an empty tile on the device, and the other advances it."""
    leaves, treedef = jax.tree.flatten(batch)
    device = device_of(batch)
    key = (tiling, capacity, device, treedef, *map(jax.typeof, leaves))
    if key not in program.compiled:

        def run(batch: Batch, state: TileState, task: jax.Array) -> TileState:
            tile, (first, count, rounds) = Tile(program, tiling, batch), task
            return lax.while_loop(
                lambda carry: (carry[0] < rounds) & (carry[1].finished < count),
                lambda carry: (carry[0] + 1, tile.round(carry[1], first, count)),
                (jnp.int32(0), state),
            )[1]

        shapes = Tile(program, tiling, batch).empty(capacity)
        lowered = jax.jit(run, donate_argnums=1).lower(batch, shapes, np.zeros(3, np.int32))
        blank = jax.jit(lambda: jax.tree.map(jnp.zeros_like, shapes))
        program.compiled[key] = blank, lowered.compile()
    return program.compiled[key]


def _is_committed(batch: Batch) -> bool:
    return any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(batch))
