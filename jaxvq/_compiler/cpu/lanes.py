"""A thread's loop. A lane that ends hands in its result and takes the next problem at once."""

import dataclasses
import functools
import operator

import numpy as np
from llvmlite import ir

from jaxvq._compiler.automaton import Stages, work
from jaxvq._compiler.codegen.code import BYTE, VOID, WORD, Code
from jaxvq._compiler.codegen.frame import Frame, Timetable, row_of_input
from jaxvq._compiler.codegen.memory import (
    Buffer,
    Scratch,
    buffer_at,
    each_entry,
    held_as,
    stack_slot,
)
from jaxvq._compiler.cpu.job import Header, Job, WatchField, fetch_add, peek, word
from jaxvq._compiler.graph.affine import Place, symbol
from jaxvq._compiler.graph.nodes import BOOL, INT32, INT64, Node
from jaxvq._compiler.graph.tasks import UNROLLED
from jaxvq._compiler.maths.values import Processor, Value

# Tiny arrays go on the stack, where LLVM turns them into registers. A thread's stack may be small.
_STACK_BYTES = 2**16

# A thread claims up to this many problems at once, so that threads seldom meet at the counter.
_LARGEST_CLAIM = 64

# A lane's row is the problem that it holds, or one of these.
_NEW, _RETIRED = -1, -2


def write_kernel(
    stages: Stages, rank: int, lanes: int, width: int, has_fma: bool
) -> tuple[ir.Module, int]:
    """`kernel(scratch, job)` for a grid of `rank` dimensions, and the bytes of its scratch."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(VOID, [BYTE.as_pointer(), WORD]), "kernel")
    function.args[0].add_attribute("noalias")
    code = Code(function, lanes, width, Processor(has_fma))
    loop = _ThreadLoop(code, stages, rank)
    loop.run()
    code.builder.ret_void()
    return module, loop.frame.scratch.size


class _StackOrScratch(Scratch):
    _on_stack = 0

    def allocate(self, node: Node, lasting: bool = False) -> Buffer:
        size, wide = self.bytes_for(node), self.is_wide(node)
        if node.size > UNROLLED or lasting or self._on_stack + size > _STACK_BYTES:
            return super().allocate(node, lasting)
        self._on_stack += size
        slot = stack_slot(self.code, node, wide)
        slot.align = self.alignment
        return dataclasses.replace(buffer_at(self.code, slot, node.dtype, wide), on_stack=True)


class _ThreadLoop:
    def __init__(self, code: Code, stages: Stages, rank: int) -> None:
        self.code, self.stages = code, stages
        self.job = Value(code, code.function.args[1], INT64, False)
        self.watch = peek(word(self.job, Job.WATCH))
        header = self._address(0)
        self.grid = [peek(header + 4 * (Header.GRID + k), INT32).to(INT64) for k in range(rank)]
        self.total = functools.reduce(operator.mul, self.grid, code.constant(1))
        shared = {
            node: self._operand(k, node.dtype)
            for k, (node, axes) in enumerate(zip(stages.inputs, stages.axes, strict=True), 1)
            if not axes
        }
        self.frame = frame = Frame(_StackOrScratch(code, code.function.args[0]), stages, shared)
        self.memory = frame.variables
        self.rows = frame.register("rows", INT64, _NEW, varying=True)
        self.next, self.limit, self.unreported = (
            frame.register(name, INT64, 0) for name in ("next", "limit", "unreported")
        )
        self.slow_steps = Timetable(frame, code.lanes, INT64, work(stages.slow_step))

    def run(self) -> None:
        code, stages = self.code, self.stages
        active, done, is_waiting = (self.memory[x] for x in ("active", "done", "is_waiting"))
        self.frame.block(stages.shared, stages.hoisted)
        for flag in active, done:
            flag.store(0, code.constant(True, BOOL))

        def one_round() -> list[Value]:
            ended = done.load(0) & active.load(0)
            with code.only_if(ended):
                self._exchange(ended)
            going = code.any(active.load(0))
            with code.only_if(going, likely=True):
                self.frame.run(stages.step)
                with code.only_if(self.slow_steps.is_due(is_waiting.load(0), active.load(0))):
                    self.frame.run(stages.slow_step)
            return [going & peek(word(self.watch, WatchField.STOP), atomic=True).eq(0)]

        code.repeat(one_round)
        self._report()

    def _exchange(self, ended: Value) -> None:
        """Results out and problems in, for the lanes that have ended."""
        code, active = self.code, self.memory["active"]
        with code.only_if(ended & (self.rows.load(0) >= 0)):
            self.frame.run(self.stages.result)

        def one_lane(waiting: Value) -> list[Value]:
            defined = code.constant(True, BOOL).ir
            lane = Value(
                code, code.call("llvm.cttz.i64", WORD, [waiting.ir, defined]), INT64, False
            )
            rows = self.rows.numbers()
            old = rows.load(symbol(lane))
            with code.only_if(old >= 0):
                self._hand_in(lane, old)
            new = self._claim()
            rows.store(symbol(lane), new)
            with code.only_if(new >= 0):
                self._fetch(lane, new)
            waiting &= waiting - 1
            return [waiting.ne(0), waiting]

        code.repeat(one_lane, [code.mask(ended)])
        occupied = self.rows.load(0) >= 0
        active.store(0, ended & occupied)
        with code.only_if(ended & occupied):
            self.frame.run(self.stages.start)
        active.store(0, occupied)

    def _claim(self) -> Value:
        """The row of the next problem."""
        code = self.code
        with code.only_if(self.next.load(0).eq(self.limit.load(0))):
            # Near the end claims are small, so that all threads end together.
            lanes = peek(word(self.job, Job.THREADS)) * code.lanes
            size = (
                ((self.total - self.next.load(0)) / (lanes * 4)).at_least(1).at_most(_LARGEST_CLAIM)
            )
            first = fetch_add(word(self.job, Job.NEXT), size)
            self.next.store(0, first)
            self.limit.store(0, first + size)
            self._report()
        row = self.next.load(0)
        self.next.store(0, row + 1)
        return (row < self.total).select(row, _RETIRED)

    def _report(self) -> None:
        fetch_add(word(self.watch, WatchField.FINISHED), self.unreported.load(0))
        self.unreported.store(0, self.code.constant(0))

    def _hand_in(self, lane: Value, row: Value) -> None:
        for k, (node, _) in enumerate(self.stages.result.assignments, 1 + len(self.stages.inputs)):
            self._copy(node, k, lane, row, outward=True)
        self.unreported.store(0, self.unreported.load(0) + 1)

    def _fetch(self, lane: Value, row: Value) -> None:
        for k, (node, axes) in enumerate(zip(self.stages.inputs, self.stages.axes, strict=True), 1):
            if axes and node.detail in self.memory:
                self._copy(node, k, lane, row_of_input(row, self.grid, axes), outward=False)

    def _copy(self, node: Node, operand: int, lane: Value, row: Value, outward: bool) -> None:
        """Between one lane of a variable and one row of an operand."""
        ours = self.memory[node.detail].numbers()
        theirs = self._operand(operand, ours.dtype)

        def copy_entry(i: Place) -> None:
            here, there = i * self.code.lanes + symbol(lane), symbol(row) * node.size + i
            if outward:
                theirs.store(there, ours.load(here))
            else:
                ours.store(here, theirs.load(there))

        each_entry(self.code, node.size, copy_entry)

    def _operand(self, number: int, dtype: np.dtype) -> Buffer:
        """An array of XLA's."""
        code = self.code
        pointer = code.pointer(self._address(number), code.type(held_as(dtype)))
        return Buffer(code, pointer, dtype, False)

    def _address(self, operand: int) -> Value:
        return peek(word(self.job, Job.BUFFERS + operand))
