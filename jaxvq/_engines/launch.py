"""Running a compiled kernel, so that it shows its progress and Ctrl-C stops it."""

import atexit
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, setting, x64
from jaxvq._compiler import cuda
from jaxvq._compiler.cpu import Watcher
from jaxvq._engines.progress import counter, in_a_thread, next_slice, progress_bar, supervise

_EXIT_SECONDS = 10
# A solve that last took less stays on the calling thread, as handing it over would double its time.
_BRIEF_SECONDS = 3e-4
_RUNNING: dict[Watcher, threading.Thread] = {}
_SHOWN: dict[int, Any] = {}


class CpuLaunch:
    """A compiled `solve(leaves, ticket)`, which an exception such as Ctrl-C stops at once.

    XLA runs a kernel on the calling thread, and only Python's main thread can take a signal.
    """

    def __init__(self, solve: Callable[[list[Any], Any], PyTree], count: int) -> None:
        self._solve, self._count, self._is_brief = solve, count, False

    def __call__(self, leaves: list[Any], progress: bool) -> PyTree:
        with contextlib.closing(Watcher()) as watcher, progress_bar(self._count, progress) as show:
            _RUNNING[watcher] = thread = threading.current_thread()
            solve = functools.partial(self._to_the_end, leaves, watcher, setting("jax_enable_x64"))
            if not progress and (self._is_brief or thread is not threading.main_thread()):
                return solve()
            try:
                job = in_a_thread(solve)
            except RuntimeError:
                # Python is shutting down, or has no thread to give.
                return solve()
            return supervise([job], lambda: show(watcher.finished), watcher.stop)[0]

    def _to_the_end(self, leaves: list[Any], watcher: Watcher, doubles: bool) -> PyTree:
        began = time.perf_counter()
        try:
            with x64(doubles):
                results = jax.block_until_ready(self._solve(leaves, np.int32(watcher.ticket)))
        finally:
            del _RUNNING[watcher]
        if watcher.stopped:
            raise SystemExit
        self._is_brief = time.perf_counter() - began < _BRIEF_SECONDS
        return results


@atexit.register
def _end_daemons() -> None:
    """A daemon thread that is still inside JAX when Python ends would abort the process."""
    for watcher, thread in _RUNNING.copy().items():
        watcher.stop()
        # It must also have freed its arrays, so its call's return is not enough.
        if thread.daemon:
            thread.join(_EXIT_SECONDS)


def with_progress(solve: Callable[[Any], PyTree], count: int, after: Array) -> PyTree:
    """`solve(ticket)` in a traced program, between callbacks that open and close a bar.

    `after` is an operand of the solve, which keeps the first callback in any loop around it.
    """

    def begin(_: Any) -> np.int32:
        watcher, ended = Watcher(), Future[None]()

        def follow() -> None:
            with contextlib.closing(watcher), progress_bar(count, True) as show:
                supervise([ended], lambda: show(watcher.finished), watcher.stop)

        if ticket := watcher.ticket:
            (follower := threading.Thread(target=follow, daemon=True)).start()
            _SHOWN[ticket] = lambda: ended.set_result(None) or follower.join()  # type: ignore
        return np.int32(ticket)

    ticket = jax.pure_callback(begin, jax.ShapeDtypeStruct((), np.int32), after)
    results = solve(ticket)
    last = jax.tree.leaves(results)[-1]
    jax.debug.callback(lambda ticket, _: _SHOWN.pop(int(ticket), list)(), ticket, last)
    return results


# Each piece waits for its slowest problem, so none is smaller than what fills a device.
SMALLEST = 2**16


class GpuLaunch:
    """An eager call of a GPU's kernel, which nothing can watch or stop, and so runs in pieces."""

    def __init__(self, kernel: cuda.GpuKernel, grid: tuple[int, ...]) -> None:
        self._share = jax.jit(kernel.share, keep_unused=True)
        self._solve = jax.jit(functools.partial(kernel.solve, grid=grid))
        self._grid, self._size = grid, SMALLEST

    def __call__(self, leaves: list[Any], progress: bool) -> PyTree:
        count, first, results = math.prod(self._grid), 0, None
        # Arrays of the host would cross to the device again for each piece.
        leaves = jax.device_put(leaves)
        common = self._share(leaves)
        with progress_bar(count, progress) as show:
            while first < count:
                stop, began = min(first + self._size, count), time.perf_counter()
                piece = self._solve(leaves, common, np.array([first, stop], np.int32))
                results = _join(results, piece, np.int32(first), self._grid) if first else piece
                jax.block_until_ready(results)
                size = max(next_slice(stop - first, began), SMALLEST)
                self._size = size if stop < count or size < stop - first else self._size
                show(first := stop)
        return results


def with_full_bar(results: PyTree, count: int) -> PyTree:
    """In a traced program there is one piece, so the bar is drawn once, at the end."""
    add = counter(count)
    jax.debug.callback(lambda _: add(count), jax.tree.leaves(results)[-1])
    return results


@functools.partial(jax.jit, static_argnums=3)
def _join(earlier: PyTree, later: PyTree, first: Array, grid: tuple[int, ...]) -> PyTree:
    is_earlier = jnp.arange(math.prod(grid), dtype=np.int32).reshape(grid) < first

    def join(old: Array, new: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_earlier, range(len(grid), old.ndim)), old, new)

    return jax.tree.map(join, earlier, later)
