"""A thread's arrays. Small ones lie in registers while those last, and the others in memory.

The hardware interleaves the local memory of a warp's threads, so their accesses to it coalesce.
"""

import contextlib
import dataclasses
import math
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from jaxvq._compiler.automaton import Stages, all_nodes
from jaxvq._compiler.codegen.code import BYTE, Code
from jaxvq._compiler.codegen.memory import Buffer, Scratch, as_value, buffer_at, stack_slot
from jaxvq._compiler.graph.affine import Affine, Place
from jaxvq._compiler.graph.nodes import FREE, INT32, Node
from jaxvq._compiler.maths.values import Value


class Budget(NamedTuple):
    """Which arrays get registers."""

    longest: int
    """A register has no address, so loops up to this length are written out."""
    registers: float


# A thread has 255 registers. A state that takes at most 180 leaves room for its temporaries.
_WHOLE_STATE, AMPLE = 180, Budget(16, math.inf)

# A larger state lies mostly in local memory. With more than this, the assembler would spill.
_TIGHT = Budget(10, 112)

# The driver takes about a second for each few thousand instructions. So a program that would come
# to more entries than this keeps its loops.
_MOST_WRITTEN_OUT, _LOOPED = 30_000, Budget(4, 112)


def budget_for(stages: Stages) -> Budget:
    own = [x for x, axes in zip(stages.inputs, stages.axes, strict=True) if axes]
    held = [x for x, _ in stages.step.assignments] + [x for x in own if x.size <= AMPLE.longest]
    budget = AMPLE if sum(map(_registers, held)) <= _WHOLE_STATE else _TIGHT
    nodes = [x for block in stages.blocks for x in all_nodes(block) if x.kind not in FREE]
    written_out = sum(min(x.size, budget.longest) for x in nodes)
    return budget if written_out <= _MOST_WRITTEN_OUT else _LOOPED


@dataclasses.dataclass(frozen=True)
class Registers(Buffer):
    """An array that has no address. An entry whose place is not a constant is found by tests."""

    size: int = 1

    def load(self, place: Place) -> Value:
        first, *others = self._candidates(place)
        value = super().load(first)
        for k in others:
            value = self._is(place, k).select(super().load(k), value)
        return value

    def store(self, place: Place, value: Value) -> None:
        if not isinstance(place, Affine):
            return super().store(place, value)
        for k in self._candidates(place):
            super().store(k, self._is(place, k).select(value, super().load(k)))
        return None

    def _candidates(self, place: Place) -> range:
        if not isinstance(place, Affine):
            return range(place, place + 1)
        stride = math.gcd(*place.terms.values())
        return range(place.offset % stride, self.size, stride)

    def _is(self, place: Place, k: int) -> Value:
        return as_value(self.code, place).to(INT32).eq(k)


def in_registers(code: Code, node: Node) -> Registers:
    pointer = buffer_at(code, stack_slot(code, node, False), node.dtype).pointer
    return Registers(code, pointer, node.dtype, False, size=node.size)


class ThreadMemory(Scratch):
    alignment = 16

    def __init__(self, code: Code, base: Any, budget: Budget, busiest: Container[Any] = ()) -> None:
        """Arrays without registers go to `base`. The variables named in `busiest` choose first."""
        super().__init__(code, base)
        self._busiest, (self._longest, self._spare) = busiest, budget
        self._taken: dict[Any, int] = {}

    def allocate_all(self, variables: dict[Any, Node]) -> dict[Any, Buffer]:
        order = sorted(
            variables, key=lambda name: (name not in self._busiest, variables[name].size)
        )
        return super().allocate_all({name: variables[name] for name in order})

    def allocate(self, node: Node, lasting: bool = False) -> Buffer:
        if node.size > 1 and (node.size > self._longest or _registers(node) > self._spare):
            return super().allocate(node, lasting)
        buffer = in_registers(self.code, node)
        self._taken[buffer.pointer] = _registers(node)
        self._spare -= _registers(node)
        return buffer

    def free(self, buffer: Buffer) -> None:
        self._spare += self._taken.pop(buffer.pointer, 0)
        super().free(buffer)


@contextlib.contextmanager
def local_memory(code: Code, budget: Budget, busiest: Container[Any]) -> Iterator[ThreadMemory]:
    """Its size is known only once all the code has been written."""
    slot = code.entry.alloca(BYTE)
    slot.align = ThreadMemory.alignment
    yield (memory := ThreadMemory(code, slot, budget, busiest))
    slot.operands = (code.constant(memory.size).ir,)


def _registers(node: Node) -> int:
    return node.size * max(node.dtype.itemsize // 4, 1)
