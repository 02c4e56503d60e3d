"""The handler that XLA knows, the kernels that it can find, and the watches on running calls."""

import ctypes
import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxvq._compiler.cpu import platform
from jaxvq._compiler.cpu.handler import write_handler
from jaxvq._compiler.cpu.job import TICKETS, Entry, Shared, WatchField
from jaxvq._compiler.runtime import cache, llvm

TARGET = "jaxvq_kernel"

_LOCK = threading.RLock()
_LOADED: "weakref.WeakValueDictionary[str, Loaded]" = weakref.WeakValueDictionary()
_FREE_ENTRIES: list[Any] = []
_FREE_TICKETS = list(range(1, TICKETS))


class Loaded:
    """A kernel that the handler can find for as long as this object lives."""

    def __init__(self, digest: str, object_file: bytes, scratch_bytes: int) -> None:
        self.key = key = int(digest[:15], 16)
        self.scratch_bytes, self.verdict = scratch_bytes, cache.AuditRecord(digest)
        library = llvm.Library(object_file)
        entry = _FREE_ENTRIES.pop() if _FREE_ENTRIES else _new_entry()
        entry[Entry.KEY], entry[Entry.SCRATCH_BYTES] = key, scratch_bytes
        entry[Entry.FUNCTION] = library.function("kernel")
        self._unload = weakref.finalize(self, _unload, entry, library)
        self._unload.atexit = False

    def keep_forever(self) -> None:
        """For a kernel in a caller's own program, since nothing says when XLA is done with that."""
        if self._unload.detach():
            _immortal(self)


def load(description: object, target: llvm.Target, make: Callable[[], tuple[bytes, int]]) -> Loaded:
    """The kernel from memory, from disk, or from `make`, which gives its code and scratch bytes."""
    digest = cache.name(description, target)

    def make_file() -> bytes:
        object_file, scratch_bytes = make()
        return scratch_bytes.to_bytes(8) + object_file

    with _LOCK:
        if (loaded := _LOADED.get(digest)) is None:
            _shared()
            content = cache.cached(digest, make_file)
            loaded = _LOADED[digest] = Loaded(digest, content[8:], int.from_bytes(content[:8]))
        return loaded


def count_cores() -> int:
    """Tell the handler how many cores this process may use now."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    _shared()[Shared.CORES] = cores or 1
    return cores or 1


class Watcher:
    """A view of one running call. If all tickets are out, it sees and stops nothing."""

    def __init__(self) -> None:
        try:
            self.ticket = _FREE_TICKETS.pop()
        except IndexError:
            self.ticket = 0
        self.stopped = False
        self._first = Shared.WATCHES + WatchField.SIZE * self.ticket
        self._set(WatchField.FINISHED, 0)
        self._set(WatchField.STOP, 0)

    @property
    def finished(self) -> int:
        return _shared()[self._first + WatchField.FINISHED] if self.ticket else 0

    def stop(self) -> None:
        """End the call after the current step. Its results are then meaningless."""
        self.stopped = bool(self.ticket)
        self._set(WatchField.STOP, 1)

    def close(self) -> None:
        """Give the ticket back, once the call has ended."""
        ticket, self.ticket = self.ticket, 0
        if ticket:
            _FREE_TICKETS.append(ticket)

    def _set(self, field: WatchField, value: int) -> None:
        if self.ticket:
            _shared()[self._first + field] = value


@functools.cache
def _shared() -> Any:
    """Load and register the handler, and give its global array."""
    host = llvm.host()
    code = cache.cached(
        cache.name("handler", host), lambda: llvm.compile_module(write_handler(host.triple), host)
    )
    library = _immortal(llvm.Library(code))
    shared = (ctypes.c_int64 * Shared.SIZE).from_address(library.variable("shared"))
    major, minor = platform.version(platform.installed_header())
    shared[Shared.VERSION] = major | minor << 32
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library.function("handler"))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return shared


def _new_entry() -> Any:
    entry = _immortal((ctypes.c_int64 * Entry.SIZE)())
    entry[Entry.NEXT] = _shared()[Shared.FIRST_ENTRY]
    _shared()[Shared.FIRST_ENTRY] = ctypes.addressof(entry)
    return entry


def _unload(entry: Any, library: llvm.Library) -> None:
    entry[Entry.FUNCTION] = 0
    _FREE_ENTRIES.append(entry)
    library.close()


def _immortal(thing: Any) -> Any:
    """Python never frees it, not even at exit, when a solve may still be running."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing
