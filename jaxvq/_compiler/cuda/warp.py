"""A kernel's function, as one thread runs it, and what the threads of a warp do together.

A block is one warp. So no thread waits for another warp, and shared memory is the warp's own.
"""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from jaxvq._compiler.codegen.code import BYTE, VOID, Code
from jaxvq._compiler.codegen.frame import row_of_input
from jaxvq._compiler.codegen.memory import Buffer, as_place, buffer_at, each_entry
from jaxvq._compiler.graph.nodes import BOOL, INT32, INT64, Node
from jaxvq._compiler.maths.values import Processor, Value

WARP = 32

# NVPTX's numbers for the state spaces.
_GLOBAL, _SHARED = 1, 3

# Most GPUs work 32 or 64 times slower in float64, and none has a C library.
_GPU = Processor(has_fma=True, has_fast_doubles=False, has_c_library=False, flushes=False)

_INT = ir.IntType(32)


class Warp(Code):
    """Scalar code. Votes, shuffles and barriers need all 32 threads, so they go in no branch."""

    table_space = _GLOBAL

    def __init__(self, name: str, arguments: int, most_copies: int) -> None:
        module = ir.Module()
        signature = ir.FunctionType(VOID, [BYTE.as_pointer(_GLOBAL)] * arguments)
        function = ir.Function(module, signature, name)
        function.calling_convention = "ptx_kernel"
        # Without these, the assembler spills registers to make room for larger blocks.
        for bound, number in ("maxntidx", WARP), ("minctasm", 1):
            module.add_named_metadata("nvvm.annotations", [function, bound, _INT(number)])
        super().__init__(function, processor=_GPU)
        self.most_copies = most_copies
        self.thread = self._integer("llvm.nvvm.read.ptx.sreg.tid.x")
        """Its number in the warp."""

    def argument(self, number: int, dtype: np.dtype) -> Buffer:
        """An array of XLA's."""
        return buffer_at(self, self.function.args[number], dtype)

    def shared_memory(self, name: str, size: int, dtype: np.dtype) -> Buffer:
        """`size` bytes, which every call with this name gets."""
        module = self.function.module
        if name not in module.globals:
            array = ir.GlobalVariable(module, ir.ArrayType(BYTE, size), name, _SHARED)
            array.linkage, array.align = "internal", 8
            array.initializer = ir.Constant(array.value_type, ir.Undefined)
        return buffer_at(self, module.globals[name], dtype)

    def resize_shared_memory(self, name: str, size: int) -> None:
        array = self.function.module.globals[name]
        array.value_type.count = size

    def mask(self, flag: Value) -> Value:
        """The flags of all threads as the bits of one integer."""
        return self._integer("llvm.nvvm.vote.ballot.sync", _INT(-1), flag.ir)

    def add_once(self, counter: Buffer, amount: Value) -> Value:
        """One thread adds to the counter, and all learn what it held before."""
        add = functools.partial(self.builder.atomic_rmw, "add", counter.pointer, amount.ir)
        (found,) = self.branch(
            self.thread.eq(0), lambda: [Value(self, add("monotonic"), INT32, False)], [amount]
        )
        return self.shuffle("idx", found, 0)

    def shuffle(self, kind: str, value: Value, lane: int) -> Value:
        """The value of thread `lane` for "idx", and of this thread xor `lane` for "bfly"."""
        builder, bits = self.builder, 1 if value.dtype == BOOL else 8 * value.dtype.itemsize
        whole = builder.bitcast(value.ir, ir.IntType(bits))

        def of_word(word: Any) -> Any:
            name = f"llvm.nvvm.shfl.sync.{kind}.i32"
            return self.call(name, _INT, [_INT(-1), word, _INT(lane), _INT(WARP - 1)])

        if bits <= 32:
            whole = builder.trunc(of_word(builder.zext(whole, _INT)), whole.type)
        else:
            whole = builder.bitcast(whole, ir.VectorType(_INT, 2))
            for half in _INT(0), _INT(1):
                word = of_word(builder.extract_element(whole, half))
                whole = builder.insert_element(whole, word, half)
        return Value(self, builder.bitcast(whole, value.ir.type), value.dtype, False)

    def peers(self, number: Value) -> Value:
        """The threads that have the same number, as bits."""
        return self._integer("llvm.nvvm.match.any.sync.i32", _INT(-1), number.ir)

    def block_number(self) -> Any:
        """It is read before all else."""
        function = ir.Function(
            self.function.module, ir.FunctionType(_INT, []), "llvm.nvvm.read.ptx.sreg.ctaid.x"
        )
        return self.entry.call(function, [])

    def barrier(self) -> None:
        """After it, each thread sees what the others wrote to shared memory."""
        self.call("llvm.nvvm.bar.warp.sync", VOID, [_INT(-1)])

    def _integer(self, intrinsic: str, *operands: Any) -> Value:
        return Value(self, self.call(intrinsic, _INT, operands), INT32, False)


# Rows of so few bytes are read by their own threads, whose rows are neighbours.
_NARROW_BYTES = 16

# Longer rows pass through shared memory in strips of two sectors. Wider strips would take the
# first-level cache from local memory.
_STRIP_BYTES = 64


class QueueHeader(enum.IntEnum):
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
        granted = (self.header.load(QueueHeader.STOP.value) - first).at_most(asked)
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
        grid = [self.header.load(QueueHeader.GRID + k) for k in range(self.rank)]
        return whole.from_entry(as_place(row_of_input(row, grid, axes).to(INT64)) * node.size)

    def _data(self, leaf: Input, row: Value) -> Buffer:
        return self.row_of(leaf.node, leaf.axes, leaf.theirs, row)
