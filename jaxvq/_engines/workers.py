"""An eager batch, shared among host threads: one for each core, or for each accelerator.

Two loops in one XLA CPU program run in turn, so only threads put every core to work. Each thread
returns to Python several times a second, which lets Ctrl-C and the progress bar through.
"""

import functools
import math
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvq._common.arrays import PyTree, x64
from jaxvq._common.progress import Bar
from jaxvq._engines import tuning
from jaxvq._engines.batch import Batch
from jaxvq._engines.tile import Tile, TileState, choose_tiling
from jaxvq._engines.tuning import Tiling
from jaxvq._solvers.program import Program

_SLICE_SECONDS = 0.2


def solve_with_workers(program: Program, batch: Batch, progress: bool) -> PyTree:
    home = _home(batch)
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

    def work(device: jax.Device, first: int, bar: Bar) -> PyTree:
        blank, run = programs[device]
        count = min(capacity, batch.count - first)
        with x64(double), jax.default_device(device):
            state, finished, rounds = blank(), 0, 1
            while finished < count and not stop.is_set():
                began = time.perf_counter()
                state = run(placed[device], state, np.array([first, count, rounds], np.int32))
                now = int(state.finished)
                bar.add(now - finished)
                finished, seconds = now, time.perf_counter() - began
                rounds = min(int(rounds * _SLICE_SECONDS / seconds) + 1, 2**20)
            return state.results

    with Bar(batch.count, progress) as bar, ThreadPoolExecutor(len(firsts)) as pool:
        try:
            jobs = [pool.submit(work, *job, bar) for job in zip(devices, firsts, strict=False)]
            # A wait without a timeout cannot be interrupted on every platform.
            while (waited := wait(jobs, _SLICE_SECONDS, FIRST_EXCEPTION)).not_done:
                for job in waited.done:
                    job.result()
        finally:
            stop.set()
    parts = [job.result() for job in jobs]
    # The workers knew nothing of a mesh that this thread has set.
    is_foreign = is_spread or not jax.sharding.get_abstract_mesh().empty
    return _join(jax.device_get(parts) if is_foreign else parts, batch.shape)


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: list[PyTree], shape: tuple[int, ...]) -> PyTree:
    def join(*leaves: jax.Array) -> jax.Array:
        return jnp.concatenate(leaves)[: math.prod(shape)].reshape(shape + leaves[0].shape[1:])

    return jax.tree.map(join, *parts)


def _compile(program: Program, tiling: Tiling, capacity: int, batch: Batch) -> Any:
    """Two programs: one makes an empty tile on the device, and the other advances it."""
    leaves, treedef = jax.tree.flatten(batch)
    device = _home(batch)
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


def _home(batch: Batch) -> jax.Device:
    """The device that JAX itself would compute on."""
    for leaf in jax.tree.leaves(batch):
        if getattr(leaf, "committed", False):
            return next(iter(leaf.devices()))
    return next(iter(jax.device_put(0).devices()))
