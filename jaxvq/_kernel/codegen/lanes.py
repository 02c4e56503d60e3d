"""A thread's loop. A lane that ends hands in its result and takes the next problem at once."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from jaxvq._kernel.automaton import Stages
from jaxvq._kernel.codegen.blocks import Writer
from jaxvq._kernel.codegen.code import BYTE, VOID, WORD, Code
from jaxvq._kernel.codegen.detours import Timetable
from jaxvq._kernel.codegen.job import Header, Job, Watch, word
from jaxvq._kernel.codegen.memory import Buffer, Scratch, outside
from jaxvq._kernel.codegen.values import Value
from jaxvq._kernel.graph.affine import Place, symbol
from jaxvq._kernel.graph.nodes import BOOL, INT32, INT64, Block, Kind, Node
from jaxvq._kernel.graph.tasks import UNROLLED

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
    code = Code(function, lanes, width, has_fma)
    loop = _Lanes(code, stages, rank)
    loop.run()
    code.builder.ret_void()
    return module, loop.writer.scratch.size


class _Lanes:
    def __init__(self, code: Code, stages: Stages, rank: int) -> None:
        self.code, self.stages = code, stages
        self.writer = Writer(code, Scratch(code, code.function.args[0]))
        self.job = Value(code, code.function.args[1], INT64, False)
        self.watch = code.peek(word(self.job, Job.WATCH))
        header = self._address(0)
        self.grid = [
            code.peek(header + 4 * (Header.GRID + k), INT32).to(INT64) for k in range(rank)
        ]
        self.total = functools.reduce(operator.mul, self.grid, code.constant(1))
        self.memory: dict[Any, Buffer] = {}
        self._bind_variables()
        self.rows = self._register("rows", INT64, True)
        counter = functools.partial(self._register, dtype=INT64, varying=False)
        self.next, self.limit, self.unreported = map(counter, ("next", "limit", "unreported"))
        self.detours = Timetable(code, stages, counter)

    def run(self) -> None:
        code, stages = self.code, self.stages
        active, done, wants_detour = (self.memory[x] for x in ("active", "done", "wants_detour"))
        self.writer.block(stages.shared, stages.hoisted)
        self.rows.store(0, code.constant(_NEW))
        for flag in active, done:
            flag.store(0, code.constant(True, BOOL))

        def one_round() -> list[Value]:
            ended = done.load(0) & active.load(0)
            with code.only_if(ended):
                self._exchange(ended)
            going = code.any(active.load(0))
            with code.only_if(going, likely=True):
                self._block(stages.step)
                with code.only_if(self.detours.is_due(wants_detour.load(0), active.load(0))):
                    self._block(stages.detour)
            return [going & code.peek(word(self.watch, Watch.STOP), atomic=True).eq(0)]

        code.repeat(one_round)
        self._report()

    def _exchange(self, ended: Value) -> None:
        """Results out and problems in, for the lanes that have ended."""
        code, active = self.code, self.memory["active"]
        with code.only_if(ended & (self.rows.load(0) >= 0)):
            self._block(self.stages.result)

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
            self._block(self.stages.start)
        active.store(0, occupied)

    def _claim(self) -> Value:
        """The row of the next problem."""
        code = self.code
        with code.only_if(self.next.load(0).eq(self.limit.load(0))):
            # Near the end claims are small, so that all threads end together.
            lanes = code.peek(word(self.job, Job.THREADS)) * code.lanes
            size = (
                ((self.total - self.next.load(0)) / (lanes * 4)).at_least(1).at_most(_LARGEST_CLAIM)
            )
            first = code.fetch_add(word(self.job, Job.NEXT), size)
            self.next.store(0, first)
            self.limit.store(0, first + size)
            self._report()
        row = self.next.load(0)
        self.next.store(0, row + 1)
        return (row < self.total).select(row, _RETIRED)

    def _report(self) -> None:
        self.code.fetch_add(word(self.watch, Watch.FINISHED), self.unreported.load(0))
        self.unreported.store(0, self.code.constant(0))

    def _hand_in(self, lane: Value, row: Value) -> None:
        for k, (node, _) in enumerate(self.stages.result.assignments, 1 + len(self.stages.inputs)):
            self._copy(node, k, lane, row, outward=True)
        self.unreported.store(0, self.unreported.load(0) + 1)

    def _fetch(self, lane: Value, row: Value) -> None:
        places = [row] * len(self.grid)
        for axis in range(len(self.grid) - 1, 0, -1):
            places[axis - 1], places[axis] = (
                places[axis] / self.grid[axis],
                places[axis] % self.grid[axis],
            )
        for k, (node, axes) in enumerate(zip(self.stages.inputs, self.stages.axes, strict=True), 1):
            if axes and node.detail in self.memory:
                own = places[axes[0]]
                for axis in axes[1:]:
                    own = own * self.grid[axis] + places[axis]
                self._copy(node, k, lane, own, outward=False)

    def _copy(self, node: Node, operand: int, lane: Value, row: Value, outward: bool) -> None:
        """Between one lane of a variable and one row of an operand."""
        ours = self.memory[node.detail].numbers()
        theirs = outside(self.code, self._address(operand), ours.dtype)

        def copy_entry(i: Place) -> None:
            here, there = i * self.code.lanes + symbol(lane), symbol(row) * node.size + i
            if outward:
                theirs.store(there, ours.load(here))
            else:
                ours.store(here, theirs.load(there))

        _each(self.code, node.size, copy_entry)

    def _block(self, block: Block) -> None:
        with self.code.nested():
            self.writer.block(block)

    def _bind_variables(self) -> None:
        writer = self.writer
        for k, node in enumerate(self.stages.inputs, 1):
            if not node.varying:
                writer.buffers[node] = outside(self.code, self._address(k), node.dtype)
        for block in self.stages.blocks:
            used: Sequence[Any] = (
                block.scope.active,
                *(x for x, _ in block.assignments),
                *block.nodes(),
            )
            for node in used:
                if node.kind is Kind.VARIABLE and node.scope is block.scope:
                    if node.detail not in self.memory:
                        self.memory[node.detail] = writer.scratch.allocate(node, lasting=True)
                    writer.buffers[node] = self.memory[node.detail]

    def _register(self, name: str, dtype: np.dtype, varying: bool) -> Buffer:
        """A number of the loop's own, which starts at zero."""
        node = Node(Kind.VARIABLE, (), name, (), dtype, varying, self.stages.shared.scope, 0)
        return self.writer.scratch.allocate(node, lasting=True)

    def _address(self, operand: int) -> Value:
        return self.code.peek(word(self.job, Job.BUFFERS + operand))


def _each(code: Code, count: int, body: Callable[[Place], None]) -> None:
    if count > UNROLLED:
        code.count(0, count, lambda counter: body(symbol(counter)))
    else:
        for i in range(count):
            body(i)
