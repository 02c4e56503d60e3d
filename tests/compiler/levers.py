"""Ways to bend the compiler from outside, so that its faults show."""

import contextlib
from unittest import mock

import numpy as np

from jaxvq._compiler.codegen import blocks, memory
from jaxvq._compiler.cpu import CpuSource, registry
from jaxvq._compiler.runtime import llvm
from jaxvq._engines import native
from jaxvq._tracing import function, objective


def forget_kernels(verdicts_only=False):
    """As in a new process."""
    for loaded in registry._LOADED.values():
        loaded.verdict.is_known = False
    if not verdicts_only:
        function._LAST_TRACE.clear()
        objective._OBJECTIVES.entries.clear()
        registry._LOADED.clear()


@contextlib.contextmanager
def poisoned():
    """Scratch memory is filled with NaN when it is freed, so that a late read cannot be right."""
    free = memory.Scratch.free

    def fill_and_free(scratch, buffer):
        if (size_and_start := scratch._given.get(buffer.pointer)) and size_and_start[0]:
            code = scratch.code
            words = memory.buffer_at(code, buffer.pointer, np.dtype("int64"))
            words = type(buffer)(code, words.pointer, words.dtype, False)
            fill = lambda k: words.store(memory.as_place(k), code.constant(-1))
            code.count(0, size_and_start[0] // 8, fill)
        free(scratch, buffer)

    with mock.patch.object(memory.Scratch, "free", fill_and_free):
        yield


@contextlib.contextmanager
def unguarded():
    """Neither the plan nor the results are checked."""
    with mock.patch.object(blocks, "verify"), mock.patch.object(native, "audit", lambda *_: None):
        yield


def vectors(size, lanes=None):
    """Kernels are for a CPU whose vectors have so many bytes, if this one can run its code."""
    target, compile_source = llvm.host(), CpuSource.compile
    if target.is_x86 and size < target.vector_bytes:
        older = {16: ("x86-64", "+sse2"), 32: ("haswell", "+avx2,+fma")}
        target = llvm.Target(target.triple, *older[size])
    return mock.patch.object(
        CpuSource, "compile", lambda source, count: compile_source(source, count, lanes, target)
    )
