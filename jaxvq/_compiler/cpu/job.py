"""The memory through which Python, the handler and a kernel's threads talk, in 64-bit words."""

import enum

import numpy as np

from jaxvq._compiler.codegen.code import WORD
from jaxvq._compiler.graph.nodes import INT64
from jaxvq._compiler.maths.values import Value


class Header(enum.IntEnum):
    """A call's first operand, in 32-bit words."""

    KEY = 0
    """Two words that name the kernel by its content."""
    TICKET = 2
    """Which `WatchField` the call reports to. Nobody looks at the first."""
    TEAMS = 3
    """How many threads have enough problems to fill their lanes."""
    GRID = 4
    """The size of each dimension of the grid of problems follows."""


class Job(enum.IntEnum):
    """What the threads of one call share."""

    NEXT = 0
    """The first problem that no thread has claimed. It has a cache line to itself."""
    THREADS = 8
    PENDING = 9
    STARTED = 10
    """How many threads got their scratch memory. One is enough."""
    WATCH = 11
    ENTRY = 12
    API = 13
    FUTURE = 14
    BUFFERS = 15
    """The addresses of the header, the inputs and the outputs follow."""


class WatchField(enum.IntEnum):
    """Progress that Python reads, and a flag that it sets, while a call runs."""

    FINISHED = 0
    STOP = 8
    """Threads read it at every step, so it has a cache line to itself."""
    SIZE = 16


class Entry(enum.IntEnum):
    """One of the linked list of loaded kernels."""

    KEY = 0
    FUNCTION = 1
    """Zero once it has been unloaded."""
    SCRATCH_BYTES = 2
    NEXT = 3
    SIZE = 4


TICKETS = 64


class Shared(enum.IntEnum):
    """The handler's one global array."""

    FIRST_ENTRY = 0
    CORES = 1
    VERSION = 2
    """Of XLA's interface: the major number, and in the high half the minor."""
    WATCHES = 8
    SIZE = WATCHES + WatchField.SIZE * TICKETS


def word(address: Value, number: int | Value) -> Value:
    return address + number * 8


def peek(address: Value, dtype: np.dtype = INT64, atomic: bool = False) -> Value:
    """The number at an address. It must be `atomic` if another thread may be writing it."""
    code = address.code
    pointer = code.pointer(address, code.type(dtype))
    if atomic:
        return Value(code, code.builder.load_atomic(pointer, "acquire", 8), dtype, False)
    return Value(code, code.builder.load(pointer), dtype, False)


def poke(address: Value, value: Value | int) -> None:
    code, value = address.code, address.like(value)
    code.builder.store(value.ir, code.pointer(address, value.ir.type))


def fetch_add(address: Value, amount: Value | int) -> Value:
    code, amount = address.code, address.like(amount)
    before = code.builder.atomic_rmw("add", code.pointer(address, WORD), amount.ir, "acq_rel")
    return Value(code, before, INT64, False)
