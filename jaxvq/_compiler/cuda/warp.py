"""A kernel's function, as one thread runs it, and what the threads of a warp do together.

A block is one warp. So no thread waits for another warp, and shared memory is the warp's own.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir

from jaxvq._compiler.codegen.code import BYTE, VOID, Code
from jaxvq._compiler.codegen.memory import Buffer, buffer_at
from jaxvq._compiler.graph.nodes import INT32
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

    def mask(self, flag: Value) -> Value:
        """The flags of all threads as the bits of one integer."""
        return self._integer("llvm.nvvm.vote.ballot.sync", _INT(-1), flag.ir)

    def add_once(self, counter: Buffer, amount: Value) -> Value:
        """One thread adds to the counter, and all learn what it held before."""
        add = functools.partial(self.builder.atomic_rmw, "add", counter.pointer, amount.ir)
        (found,) = self.branch(
            self.thread.eq(0), lambda: [Value(self, add("monotonic"), INT32, False)], [amount]
        )
        return self._integer("llvm.nvvm.shfl.sync.idx.i32", _INT(-1), found.ir, _INT(0), _INT(31))

    def barrier(self) -> None:
        """After it, each thread sees what the others wrote to shared memory."""
        self.call("llvm.nvvm.bar.warp.sync", VOID, [_INT(-1)])

    def _integer(self, intrinsic: str, *operands: Any) -> Value:
        return Value(self, self.call(intrinsic, _INT, operands), INT32, False)
