"""Where arrays lie. The lanes of an entry are adjacent, so one load gives it for all of them."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir

from jaxvq._compiler.codegen.code import VOID, Code
from jaxvq._compiler.graph.affine import Affine, Place, symbol
from jaxvq._compiler.graph.nodes import BOOL, INT32, Node
from jaxvq._compiler.graph.tasks import UNROLLED
from jaxvq._compiler.maths.values import Value

ALIGNMENT = 64

_UINT8 = np.dtype("uint8")


class _WholeStore(ir.StoreInstr):
    """LLVM would make a masked store of a select, which is slow to write and to read back."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


@dataclasses.dataclass(frozen=True)
class Buffer:
    code: Code
    pointer: Any
    dtype: np.dtype
    wide: bool
    on_stack: bool = False

    takes_collisions: ClassVar[bool] = False
    """Whether `update` sees to it that updates of one place, made side by side, go in turn."""

    def load(self, place: Place) -> Value:
        code, held = self.code, held_as(self.dtype)
        if pointer := self._adjacent(place):
            loaded = code.builder.load(pointer, align=self._alignment)
        else:
            blank = ir.Constant(code.type(held, True), None)
            loaded = self._one_by_one("gather", blank.type, place, [], [blank])
        value = Value(code, loaded, held, isinstance(loaded.type, ir.VectorType))
        return value.ne(0) if self.dtype == BOOL else value

    def store(self, place: Place, value: Value) -> None:
        code = self.code
        if isinstance(code.fresh, Value):
            value = code.fresh.select(value, self.load(place))
        value = code.widen(value) if self.wide or code.fresh is not None else value
        value = value.cast("zext", _UINT8) if self.dtype == BOOL else value
        if pointer := self._adjacent(place):
            store = code.builder.store(value.ir, pointer, align=self._alignment)
            if value.wide and isinstance(value.ir, ir.SelectInstr) and not self.on_stack:
                store.__class__ = _WholeStore
        else:
            self._one_by_one("scatter", VOID, place, [value.ir], [])

    def update(
        self, place: Place, value: Value, combine: Any, counts: Value | None, may_collide: bool
    ) -> None:
        """Store `value`, or `combine(old, value)`, if it `counts`."""
        old = functools.cache(lambda: self.load(place))
        value = value if combine is None else combine(old(), value)
        self.store(place, value if counts is None else counts.select(value, old()))

    def from_entry(self, place: Place) -> "Buffer":
        return dataclasses.replace(self, pointer=self._adjacent(place))

    def numbers(self) -> "Buffer":
        """The same memory as single numbers: lane k of entry i is number i·width + k."""
        held = held_as(self.dtype)
        pointer = self.code.builder.bitcast(self.pointer, self.code.type(held).as_pointer())
        return Buffer(self.code, pointer, held, False)

    @property
    def _alignment(self) -> int:
        return min(self.dtype.itemsize * (self.code.width if self.wide else 1), ALIGNMENT)

    def _adjacent(self, place: Place) -> Any:
        """A pointer to the number or the vector at a place, unless that lies in pieces."""
        code, builder = self.code, self.code.builder
        terms = place.terms if isinstance(place, Affine) else {}
        wide = {value: stride for value, stride in terms.items() if value.wide}
        if not wide:
            offset = as_value(code, place)
            return builder.gep(self.pointer, [offset.ir], True) if place != 0 else self.pointer
        if self.wide or wide != {code.positions: 1}:
            return None
        first = self._adjacent(place + symbol(code.positions) * -1)
        return builder.bitcast(first, code.type(held_as(self.dtype), True).as_pointer())

    def _one_by_one(self, name: str, returns: Any, place: Place, before: list, after: list) -> Any:
        """A gather or a scatter."""
        code, held = self.code, held_as(self.dtype)
        offset = as_value(code, place)
        if self.wide:
            offset = offset * code.width + code.positions
        addresses = offset * held.itemsize + code.address_of(self.pointer)
        pointers = ir.VectorType(code.type(held).as_pointer(), code.width)
        operands = [
            *before,
            code.builder.inttoptr(addresses.ir, pointers),
            code.constant(held.itemsize, INT32).ir,
            code.constant(True, BOOL, True).ir,
            *after,
        ]
        types = f"{code.suffix(held, True)}.v{code.width}p0{code.suffix(held, False)}"
        return code.call(f"llvm.masked.{name}.{types}", returns, operands)


class Scratch:
    """Working memory. What was freed last is used first, since it is still in cache."""

    alignment = ALIGNMENT

    def __init__(self, code: Code, base: Any) -> None:
        self.code, self.base, self.size = code, base, 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)
        self._given: dict[Any, tuple[int, int]] = {}

    def allocate(self, node: Node, lasting: bool = False) -> Buffer:
        """Memory for a node. That of a `lasting` one can also be reached lane by lane."""
        code, size = self.code, self.bytes_for(node)
        if self._free[size] and not lasting:
            start = self._free[size].pop()
        else:
            start, self.size = self.size, self.size + size
        first = code.entry.gep(self.base, [code.constant(start).ir], inbounds=True)
        buffer = buffer_at(code, first, node.dtype, self.is_wide(node))
        self._given[buffer.pointer] = size, start
        return buffer

    def allocate_all(self, variables: dict[Any, Node]) -> dict[Any, Buffer]:
        return {name: self.allocate(node, lasting=True) for name, node in variables.items()}

    def is_wide(self, node: Node) -> bool:
        return node.varying and self.code.lanes > 1

    def bytes_for(self, node: Node) -> int:
        size = node.size * node.dtype.itemsize * (self.code.width if self.is_wide(node) else 1)
        return size + -size % self.alignment

    def free(self, buffer: Buffer) -> None:
        if buffer.pointer in self._given:
            size, start = self._given.pop(buffer.pointer)
            self._free[size].append(start)


def buffer_at(code: Code, pointer: Any, dtype: np.dtype, wide: bool = False) -> Buffer:
    """For a pointer of any type that the whole function has."""
    wanted = code.type(held_as(dtype), wide).as_pointer(pointer.type.addrspace)
    return Buffer(code, code.entry.bitcast(pointer, wanted), dtype, wide)


def stack_slot(code: Code, node: Node, wide: bool) -> Any:
    """LLVM turns it into registers, if every place in it that is used is a constant."""
    return code.entry.alloca(ir.ArrayType(code.type(held_as(node.dtype), wide), max(node.size, 1)))


def each_entry(code: Code, count: int, body: Callable[[Place], None]) -> None:
    if count > UNROLLED:
        code.each(0, count, lambda counter: body(as_place(counter)))
    else:
        for i in range(count):
            body(i)


def held_as(dtype: np.dtype) -> np.dtype:
    return _UINT8 if dtype == BOOL else dtype


def as_place(value: Value) -> Place:
    return symbol(value) if value.known is None else int(value.known)


def as_value(code: Code, place: Place) -> Value:
    """A place, whose symbols are values, as a value."""
    if not isinstance(place, Affine):
        return code.constant(place)
    if place not in code.values:
        if place.offset:
            total = as_value(code, Affine(place.terms)).binary(
                place.offset, "", "add", flags=["nsw"]
            )
        else:
            total, *others = (
                value if stride == 1 else value.binary(stride, "", "mul", flags=["nsw"])
                for value, stride in place.terms.items()
            )
            for term in others:
                total = total.binary(term, "", "add", flags=["nsw"])
        code.values[place] = total
    return code.values[place]
