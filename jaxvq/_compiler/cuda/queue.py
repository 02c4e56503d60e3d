"""Claiming problems from a counter, and reading their data."""

import enum
from typing import NamedTuple

from jaxvq._compiler.codegen.frame import row_of_input
from jaxvq._compiler.codegen.memory import Buffer, as_place, each_entry
from jaxvq._compiler.cuda.warp import WARP, Warp
from jaxvq._compiler.graph.nodes import INT32, INT64, Node
from jaxvq._compiler.maths.values import Value

# Rows of so few bytes are read by their own threads, whose rows are neighbours.
_NARROW_BYTES = 16

# Longer rows pass through shared memory in strips of two sectors. Wider strips would take the
# first-level cache from local memory.
_STRIP_BYTES = 64


class Header(enum.IntEnum):
    """The kernel's first argument, in 32-bit words."""

    NEXT = 0
    """The first problem that no warp has claimed."""
    STOP = 1
    """The first problem that this launch leaves alone."""
    GRID = 2
    """The size of each dimension of the grid of problems follows."""


class Claim(NamedTuple):
    """Consecutive problems for the threads that asked."""

    first: Value
    granted: Value
    """How many there are. At the end of the queue, that is fewer than were asked for."""
    place: Value
    """Which of them is this thread's."""
    has_one: Value


class Input(NamedTuple):
    """A leaf that differs between problems."""

    node: Node
    axes: tuple[int, ...]
    ours: Buffer
    theirs: Buffer

    @property
    def is_narrow(self) -> bool:
        return self.node.size * self.node.dtype.itemsize <= _NARROW_BYTES


class Queue:
    def __init__(self, code: Warp, header: Buffer, rank: int) -> None:
        self.code, self.header, self.rank = code, header, rank

    def claim(self, asks: Value) -> Claim:
        """One atomic for the whole warp."""
        code, asking = self.code, self.code.mask(asks)
        first = code.add_once(self.header, asked := asking.call("ctpop"))
        granted = (self.header.load(Header.STOP.value) - first).at_most(asked)
        place = (asking & ((code.constant(1, INT32) << code.thread) - 1)).call("ctpop")
        return Claim(first, granted, place, asks & (place < granted))

    def read_alone(self, leaf: Input, row: Value) -> None:
        data = self._data(leaf, row)
        each_entry(self.code, leaf.node.size, lambda i: leaf.ours.store(i, data.load(i)))

    def read_together(self, leaf: Input, claim: Claim) -> None:
        """Neighbouring threads read neighbouring entries, and hand them to the row's own thread."""
        code, size, dtype = self.code, leaf.node.size, leaf.node.dtype
        width = min(size, _STRIP_BYTES // max(dtype.itemsize, 4))
        # With an odd stride, the threads' rows begin in different banks.
        strips, stride = code.shared_memory("strips", WARP * (_STRIP_BYTES + 8), dtype), width | 1

        def one_strip(counter: Value) -> None:
            start = as_place(counter.at_most(size - width) if size % width else counter)

            def one_entry(counter: Value) -> None:
                number = (counter.to(INT32) + code.thread).to("uint32")
                place, entry = (number / width).to(INT32), as_place((number % width).to(INT64))
                with code.only_if(place < claim.granted):
                    value = self._data(leaf, claim.first + place).load(start + entry)
                    strips.store(as_place(place.to(INT64)) * stride + entry, value)

            code.count(0, (claim.granted * width).to(INT64), one_entry, stride=WARP)
            code.barrier()
            with code.only_if(claim.has_one):
                mine = strips.from_entry(as_place(claim.place.to(INT64)) * stride)
                for k in range(width):
                    leaf.ours.store(start + k, mine.load(k))
            code.barrier()

        code.each(0, size, one_strip, stride=width, weight=width)

    def row_of(self, node: Node, axes: tuple[int, ...], whole: Buffer, row: Value) -> Buffer:
        """One problem's part of an input."""
        grid = [self.header.load(Header.GRID + k) for k in range(self.rank)]
        return whole.from_entry(as_place(row_of_input(row, grid, axes).to(INT64)) * node.size)

    def _data(self, leaf: Input, row: Value) -> Buffer:
        return self.row_of(leaf.node, leaf.axes, leaf.theirs, row)
