"""The one function that XLA calls for every kernel. It finds the kernel and starts its threads.

It is machine code, since XLA may call it from any thread, and while Python shuts down.
The offsets are those of jaxlib's `xla/ffi/api/c_api.h`, in 64-bit words.
"""

import enum
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from jaxvq._compiler.codegen.code import BYTE, VOID, WORD, Code
from jaxvq._compiler.codegen.memory import ALIGNMENT
from jaxvq._compiler.cpu.job import (
    TICKETS,
    Entry,
    Header,
    Job,
    Shared,
    WatchField,
    fetch_add,
    peek,
    poke,
    word,
)
from jaxvq._compiler.graph.nodes import INT32, INT64
from jaxvq._compiler.maths.values import Value


class _Frame(enum.IntEnum):
    EXTENSION, API, CONTEXT = 1, 2, 3
    OPERAND_COUNT, OPERANDS, RESULT_COUNT, RESULTS, FUTURE = 7, 9, 12, 14, 21


class _Api(enum.IntEnum):
    ERROR_CREATE, ERROR_DESTROY, SCHEDULE, THREAD_COUNT = 6, 8, 17, 18
    FUTURE_CREATE, FUTURE_SET_AVAILABLE, FUTURE_SET_ERROR = 19, 20, 21


_BUFFER_DATA = 3
_EXTENSION_TYPE, _EXTENSION_METADATA, _METADATA_VERSION, _IS_METADATA = 1, 3, 3, 1
_NOT_FOUND, _RESOURCE_EXHAUSTED = 5, 8

_NO_KERNEL = (
    "This program calls a native kernel of jaxvq that this process has not loaded. "
    "Compile programs that leave their process with `engine='xla'`."
)
_NO_MEMORY = "jaxvq's native kernel could not allocate its working memory."


def write_handler(triple: str) -> ir.Module:
    """A module with `handler(frame)` and the array `shared`."""
    module = ir.Module()
    shared = ir.GlobalVariable(module, ir.ArrayType(WORD, int(Shared.SIZE)), "shared")
    shared.initializer, shared.align = ir.Constant(shared.value_type, None), ALIGNMENT
    thread = ir.Function(module, ir.FunctionType(VOID, [WORD]), "thread")
    thread.attributes.add("noinline")
    _write_thread(Code(thread), triple)
    code = Code(ir.Function(module, ir.FunctionType(WORD, [WORD]), "handler"))
    frame = Value(code, code.function.args[0], INT64, False)
    _answer_for_version(code, frame, code.address_of(shared))
    job = _make_job(code, frame, code.address_of(shared))
    _start_threads(code, frame, job, thread)
    return module


def _answer_for_version(code: Code, frame: Value, shared: Value) -> None:
    """XLA first asks which version the handler speaks, and the answer is XLA's own."""
    extension = _get(frame, _Frame.EXTENSION)
    with code.only_if(extension.ne(0)):
        kind = peek(word(extension, _EXTENSION_TYPE), INT32)
        with code.only_if(kind.eq(_IS_METADATA)):
            answer = word(_get(extension, _EXTENSION_METADATA), _METADATA_VERSION)
            poke(answer, _get(shared, Shared.VERSION))
            code.builder.ret(code.constant(0).ir)


def _make_job(code: Code, frame: Value, shared: Value) -> Value:
    api = _get(frame, _Frame.API)
    header = _get(_get(_get(frame, _Frame.OPERANDS), 0), _BUFFER_DATA)
    ticket, teams = (peek(header + 4 * k, INT32).to(INT64) for k in (Header.TICKET, Header.TEAMS))
    entry = _find_entry(code, api, shared, _get(header, Header.KEY))

    counts = _get(frame, _Frame.OPERAND_COUNT), _get(frame, _Frame.RESULT_COUNT)
    job = _calloc(code, (counts[0] + counts[1] + int(Job.BUFFERS)) * 8)
    with code.only_if(job.eq(0)):
        code.builder.ret(_error(code, api, _RESOURCE_EXHAUSTED, _NO_MEMORY).ir)
    # The frame ends with the handler, and threads may outlive that.
    first = word(job, Job.BUFFERS)
    for field, count in zip((_Frame.OPERANDS, _Frame.RESULTS), counts, strict=True):
        _copy_addresses(code, _get(frame, field), count, first)
        first = word(first, count)

    pool = _record(code, [0])
    _discard(code, api, _ask(api, _Api.THREAD_COUNT, _get(frame, _Frame.CONTEXT), pool)[0])
    threads = peek(pool).at_most(_get(shared, Shared.CORES)).at_most(teams).at_least(1)
    watch = word(shared, (ticket & (TICKETS - 1)) * int(WatchField.SIZE) + int(Shared.WATCHES))
    fields = {Job.THREADS: threads, Job.PENDING: threads, Job.WATCH: watch}
    for field, value in (fields | {Job.ENTRY: entry, Job.API: api}).items():  # type: ignore[assignment]
        poke(word(job, field), value)
    return job


def _find_entry(code: Code, api: Value, shared: Value, key: Value) -> Value:
    def follow(link: Value) -> list[Value]:
        entry = peek(link, atomic=True)
        with code.only_if(entry.eq(0)):
            code.builder.ret(_error(code, api, _NOT_FOUND, _NO_KERNEL).ir)
        other = _get(entry, Entry.KEY).ne(key) | _get(entry, Entry.FUNCTION).eq(0)
        return [other, word(entry, Entry.NEXT)]

    return code.repeat(follow, [word(shared, Shared.FIRST_ENTRY)])[0] - 8 * Entry.NEXT


def _start_threads(code: Code, frame: Value, job: Value, thread: ir.Function) -> None:
    """No thread waits for another, as the pool may be busy. The last to end tells XLA."""
    api, threads = _get(job, Job.API), _get(job, Job.THREADS)
    future = _get(_ask(api, _Api.FUTURE_CREATE, 0)[1], 2)
    poke(word(job, Job.FUTURE), future)
    poke(word(frame, _Frame.FUTURE), future)

    def schedule(_: Value) -> None:
        error, _ = _ask(
            api, _Api.SCHEDULE, _get(frame, _Frame.CONTEXT), code.address_of(thread), job
        )
        with code.only_if(error.ne(0)):
            fetch_add(word(job, Job.PENDING), -1)
        _discard(code, api, error)

    with code.only_if(threads > 1):
        code.count(1, threads, schedule)
    code.builder.call(thread, [job.ir])
    code.builder.ret(code.constant(0).ir)


def _write_thread(code: Code, triple: str) -> None:
    job = Value(code, code.function.args[0], INT64, False)
    entry, api, future = (_get(job, field) for field in (Job.ENTRY, Job.API, Job.FUTURE))
    memory = _calloc(code, _get(entry, Entry.SCRATCH_BYTES) + ALIGNMENT)
    with code.only_if(memory.ne(0)):
        fetch_add(word(job, Job.STARTED), 1)
        modes = _swap_float_modes(code, triple, None)
        _call(_get(entry, Entry.FUNCTION), VOID, (memory + (ALIGNMENT - 1)) & -ALIGNMENT, job)
        _swap_float_modes(code, triple, modes)
        code.call("free", VOID, [code.pointer(memory, BYTE)])
    with code.only_if(fetch_add(word(job, Job.PENDING), -1).eq(1)):
        ran = _get(job, Job.STARTED) > 0
        code.call("free", VOID, [code.pointer(job, BYTE)])
        with code.only_if(ran):
            _ask(api, _Api.FUTURE_SET_AVAILABLE, future)
        with code.only_if(~ran):
            error = _error(code, api, _RESOURCE_EXHAUSTED, _NO_MEMORY)
            _ask(api, _Api.FUTURE_SET_ERROR, future, error)
    code.builder.ret_void()


def _swap_float_modes(code: Code, triple: str, modes: Value | None) -> Value:
    """Set the modes, by default to flush subnormals as XLA's own code does. Give the old ones."""
    if triple.startswith("x86_64"):
        slot = _record(code, [0])
        code.call("llvm.x86.sse.stmxcsr", VOID, [code.pointer(slot, BYTE)])
        old = peek(slot)
        poke(slot, old | 0x8040 if modes is None else modes)
        code.call("llvm.x86.sse.ldmxcsr", VOID, [code.pointer(slot, BYTE)])
        return old
    name = code.function.module.add_metadata(["fpcr"])
    old = Value(code, code.call("llvm.read_volatile_register.i64", WORD, [name]), INT64, False)
    code.call(
        "llvm.write_register.i64", VOID, [name, (old | 1 << 24 if modes is None else modes).ir]
    )
    return old


def _copy_addresses(code: Code, buffers: Value, count: Value, to: Value) -> None:
    code.count(0, count, lambda k: poke(word(to, k), _get(_get(buffers, k), _BUFFER_DATA)))


def _ask(api: Value, function: _Api, *fields: Value | int) -> tuple[Value, Value]:
    """Call XLA with a record of `fields`. Give its answer and the record."""
    record = _record(api.code, [8 * (2 + len(fields)), 0, *fields])
    return Value(api.code, _call(_get(api, function), WORD, record), INT64, False), record


def _error(code: Code, api: Value, kind: int, message: str) -> Value:
    module, letters = code.function.module, bytearray(message.encode() + b"\0")
    text = ir.GlobalVariable(
        module, ir.ArrayType(BYTE, len(letters)), module.get_unique_name("text")
    )
    text.initializer, text.linkage = ir.Constant(text.value_type, letters), "private"
    return _ask(api, _Api.ERROR_CREATE, code.address_of(text), kind)[0]


def _discard(code: Code, api: Value, error: Value) -> None:
    with code.only_if(error.ne(0)):
        _ask(api, _Api.ERROR_DESTROY, error)


def _record(code: Code, fields: Sequence[Value | int]) -> Value:
    address = code.address_of(code.entry.alloca(ir.ArrayType(WORD, len(fields))))
    for k, field in enumerate(fields):
        poke(word(address, k), field)
    return address


def _calloc(code: Code, size: Value) -> Value:
    return code.address_of(code.call("calloc", BYTE.as_pointer(), [size.ir, code.constant(1).ir]))


def _call(address: Value, returns: ir.Type, *words: Value) -> Any:
    function = address.code.pointer(address, ir.FunctionType(returns, [WORD] * len(words)))
    return address.code.builder.call(function, [x.ir for x in words])


def _get(address: Value, number: int | Value) -> Value:
    return peek(word(address, number))
