"""Progress and Ctrl-C, for every engine and for searches.

Python sees a signal only between its own instructions. So long work either goes in slices, or runs
on other threads while the caller waits in short naps.
"""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

SECONDS = 0.2
"""How long a slice or a nap should be."""
# The next problems may be harder than the last.
_MOST_GROWTH = 8


@contextlib.contextmanager
def progress_bar(total: int | None, shown: bool, unit: str = "problems") -> Iterator[Any]:
    """A function that takes how many are done so far."""
    if not shown:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", miniters=0) as bar:
        yield lambda done: bar.update(done - bar.n)


def next_slice(size: int, began: float) -> int:
    """The size of the next slice, after one of this size that `began` then."""
    return min(int(size * min(SECONDS / (time.perf_counter() - began), _MOST_GROWTH)) + 1, 2**30)


def supervise(
    jobs: Sequence[Future[Any]], show: Callable[[], Any], stop: Callable[[], Any]
) -> list[Any]:
    """The jobs' results. An error or Ctrl-C calls `stop`, and is raised once they have ended."""
    try:
        while True:
            waited = wait(jobs, SECONDS, FIRST_EXCEPTION)
            show()
            results = [job.result() for job in jobs if job in waited.done]
            if not waited.not_done:
                return results
    except BaseException:
        stop()
        wait(jobs)
        raise


def in_a_thread(work: Callable[..., Any], *args: Any) -> Future[Any]:
    return _pool(os.getpid()).submit(work, *args)


@functools.cache
def _pool(process: int) -> Executor:
    """Its threads are made as they are needed. A forked process has none of its parent's."""
    return ThreadPoolExecutor(2**12, "jaxvq")


def counter(total: int) -> Callable[[Any], None]:
    """A callback for a compiled program, which adds to a bar. Each run has a bar of its own."""
    lock, stack, done, show = threading.Lock(), contextlib.ExitStack(), 0, print

    def add(count: Any) -> None:
        nonlocal done, show
        with lock:
            if count:
                show = show if done else stack.enter_context(progress_bar(total, True))
                show(done := done + int(count))
            if done >= total:
                done = 0
                stack.close()

    return add
