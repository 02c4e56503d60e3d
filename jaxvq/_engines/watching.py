"""Progress and Ctrl-C while a kernel runs on a CPU."""

import atexit
import concurrent.futures
import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, setting, x64
from jaxvq._common.progress import Bar
from jaxvq._compiler.cpu import Watcher

_POLL_SECONDS = 0.1
_EXIT_SECONDS = 10

# A solve that last took less stays on the calling thread, as handing it over would double its time.
_BRIEF_SECONDS = 3e-4

_RUNNING: dict[Watcher, threading.Thread] = {}
_SHOWN: dict[int, contextlib.ExitStack] = {}


class Watched:
    """A compiled `solve(leaves, ticket)`, which an exception such as Ctrl-C stops within a trip."""

    def __init__(self, solve: Callable[[list[Any], Any], PyTree], count: int) -> None:
        self._solve, self._count, self._is_brief = solve, count, False

    def __call__(self, leaves: list[Any], progress: bool) -> PyTree:
        with (
            contextlib.closing(Watcher()) as watcher,
            _bar(watcher, self._count) if progress else contextlib.nullcontext(),
        ):
            _RUNNING[watcher] = threading.current_thread()
            solve = functools.partial(self._to_the_end, leaves, watcher, setting("jax_enable_x64"))
            return solve() if self._is_brief else _interruptibly(solve, watcher)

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


def _interruptibly(solve: Callable[[], PyTree], watcher: Watcher) -> PyTree:
    main = threading.main_thread()
    if threading.current_thread() is not main or not main.is_alive():
        return solve()
    try:
        running = _stand_in(os.getpid()).submit(solve)
    except RuntimeError:
        # Python is shutting down, or has no thread to give.
        return solve()
    try:
        while True:
            # On Windows, a wait without a limit is deaf to Ctrl-C.
            with contextlib.suppress(TimeoutError):
                return running.result(_POLL_SECONDS)
    except BaseException:
        watcher.stop()
        concurrent.futures.wait([running])
        raise


def with_progress(solve: Callable[[Any], PyTree], count: int, after: Array) -> PyTree:
    """`solve(ticket)` in a traced program, between callbacks that open and close a bar.

    `after` is an operand of the solve, which keeps the first callback in any loop around it.
    """
    one_number = jax.ShapeDtypeStruct((), np.int32)
    ticket = jax.pure_callback(functools.partial(_open, count), one_number, after)
    results = solve(ticket)
    jax.debug.callback(_close, ticket, jax.tree.leaves(results)[-1])
    return results


@functools.cache
def _stand_in(process: int) -> concurrent.futures.Executor:
    """XLA runs a kernel on the calling thread, and only Python's main thread can take a signal."""
    return concurrent.futures.ThreadPoolExecutor(1, "jaxvq")


@atexit.register
def _end_daemons() -> None:
    """A daemon thread that is still inside JAX when Python ends would abort the process."""
    for watcher, thread in _RUNNING.copy().items():
        watcher.stop()
        # It must also have freed its arrays, so its call's return is not enough.
        if thread.daemon:
            thread.join(_EXIT_SECONDS)


def _open(count: int, _: Any) -> np.int32:
    watcher = Watcher()
    if watcher.ticket:
        _SHOWN[watcher.ticket] = stack = contextlib.ExitStack()
        stack.callback(watcher.close)
        stack.enter_context(_bar(watcher, count))
    return np.int32(watcher.ticket)


def _close(ticket: Any, _: Any) -> None:
    _SHOWN.pop(int(ticket), contextlib.ExitStack()).close()


@contextlib.contextmanager
def _bar(watcher: Watcher, count: int) -> Iterator[None]:
    ended = threading.Event()

    def follow() -> None:
        shown, last = 0, False
        with Bar(count) as bar:
            while not last:
                last = ended.wait(_POLL_SECONDS)
                finished = watcher.finished
                bar.add(finished - shown)
                shown = finished

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        ended.set()
        follower.join()
