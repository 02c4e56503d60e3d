"""One LLVM function as it is written: constants, loops, branches and calls."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from jaxvq._compiler.graph.nodes import BOOL, INT32, INT64
from jaxvq._compiler.maths.values import Processor, Value

BYTE, WORD, VOID = ir.IntType(8), ir.IntType(64), ir.VoidType()


_ANY_CPU = Processor()


class Code:
    most_copies = 0
    """`each` writes a loop out if that makes no more copies of its body than this."""
    table_space = 0
    """The address space of tables of constants."""
    shares_loops = False
    """Whether several threads run this place alike, and would share out a loop by `spread`."""
    spread: Callable[..., Sequence[Value]]

    def __init__(
        self, function: ir.Function, lanes: int = 1, width: int = 1, processor: Processor = _ANY_CPU
    ) -> None:
        self.function, self.lanes, self.processor = function, lanes, processor
        self.width = width
        """The length of a vector. It holds the lanes, or with one lane adjacent entries."""
        self.fresh: Value | bool | None = None
        """Inside a loop over vectors of entries, which of them count. True is all."""
        function.attributes.add("nounwind")
        self.entry = ir.IRBuilder(function.append_basic_block())
        """Writes what must come before all else: stack slots and the addresses of buffers."""
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.entry.position_before(self.entry.branch(self.builder.block))
        self.values: dict[Hashable, Any] = {}
        """What has been computed on every path to the current place."""
        self._constants: dict[Hashable, Value] = {}
        self._types: dict[Hashable, ir.Type] = {}

    def type(self, dtype: np.dtype, wide: bool = False) -> ir.Type:
        if (dtype, wide) not in self._types:
            if dtype.kind == "f":
                scalar = ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
            else:
                scalar = ir.IntType(1 if dtype == BOOL else 8 * dtype.itemsize)
            self._types[dtype, wide] = ir.VectorType(scalar, self.width) if wide else scalar
        return self._types[dtype, wide]

    def suffix(self, dtype: np.dtype, wide: bool) -> str:
        """The type as the names of intrinsics spell it."""
        return (
            f"v{self.width}" * wide + ("f" if dtype.kind == "f" else "i") + str(8 * dtype.itemsize)
        )

    def constant(self, number: Any, dtype: np.dtype = INT64, wide: bool = False) -> Value:
        key = repr(number), dtype, wide
        if key not in self._constants:
            with np.errstate(all="ignore"):
                known = np.asarray(number).astype(dtype)[()]
            signed = known.view(f"int{8 * dtype.itemsize}") if dtype.kind != "f" else known
            constant = ir.Constant(self.type(dtype), signed.item())
            if wide:
                constant = ir.Constant(self.type(dtype, True), [constant] * self.width)
            self._constants[key] = Value(self, constant, dtype, wide, known)
        return self._constants[key]

    @functools.cached_property
    def positions(self) -> Value:
        """The vector 0, 1, 2, …"""
        return Value(
            self, ir.Constant(self.type(INT64, True), list(range(self.width))), INT64, True
        )

    def widen(self, value: Value) -> Value:
        """The value in every lane."""
        if value.wide:
            return value
        if value.known is not None:
            return self.constant(value.known, value.dtype, True)
        if value not in self.values:
            blank = ir.Constant(self.type(value.dtype, True), ir.Undefined)
            first = self.builder.insert_element(blank, value.ir, self.constant(0).ir)
            spread = self.builder.shuffle_vector(first, blank, self._zero_mask())
            self.values[value] = Value(self, spread, value.dtype, True)
        return self.values[value]

    def alike(self, *values: Value) -> Sequence[Value]:
        for value in values:
            if value.wide:
                return [self.widen(value) for value in values]
        return values

    def lane(self, value: Value, number: Value) -> Value:
        if not value.wide:
            return value
        return Value(self, self.builder.extract_element(value.ir, number.ir), value.dtype, False)

    def mask(self, flag: Value) -> Value:
        """The flags of all lanes as the bits of one integer."""
        packed = self.builder.bitcast(flag.ir, ir.IntType(self.width)) if flag.wide else flag.ir
        return Value(self, self.builder.zext(packed, WORD), INT64, False)

    def across(self, combine: Callable[[Value, Value], Value], value: Value) -> Value:
        """The entries of a vector, combined into one."""
        for bit in range(self.width.bit_length() - 1):
            partners = ir.Constant(self.type(INT32, True), [k ^ 2**bit for k in range(self.width)])
            swapped = self.builder.shuffle_vector(value.ir, value.ir, partners)
            value = combine(value, Value(self, swapped, value.dtype, True))
        return self.lane(value, self.constant(0))

    def any(self, flag: Value) -> Value:
        return self.mask(flag).ne(0) if flag.wide else flag

    def call(self, name: str, returns: ir.Type, operands: Sequence[Any]) -> Any:
        """Call an intrinsic or a function of the C library."""
        module = self.function.module
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(returns, [x.type for x in operands]), name)
        return self.builder.call(module.globals[name], operands)

    def call_library(self, name: str, x: Value) -> Value:
        """A function of the C library, in float64, for one lane after another."""

        def of_one(number: Value) -> Value:
            number = number.to("float64")
            found = self.call(name, number.ir.type, [number.ir])
            return Value(self, found, number.dtype, False).to(x.dtype)

        def in_lane(lane: Value, results: Value) -> list[Value]:
            return [self.positions.eq(lane).select(of_one(self.lane(x, lane)), results)]

        return self.count(0, self.width, in_lane, [x])[0] if x.wide else of_one(x)

    def look_up(self, table: np.ndarray, place: Value) -> Value:
        """An entry of a table that becomes part of the code."""
        module, name = self.function.module, f"table_{zlib.crc32(table.tobytes())}"
        if name not in module.globals:
            kind = ir.ArrayType(self.type(table.dtype), len(table))
            array = ir.GlobalVariable(module, kind, name, self.table_space)
            array.linkage, array.global_constant = "internal", True
            array.initializer = kind([self.constant(x, table.dtype).ir for x in table])
        entry = self.builder.gep(module.globals[name], [self.constant(0).ir, place.ir], True)
        return Value(self, self.builder.load(entry), table.dtype, False)

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Code that may not run: what it computes is forgotten at its end."""
        count = len(self.values)
        yield
        while len(self.values) > count:
            self.values.popitem()

    @contextlib.contextmanager
    def in_vectors(self, fresh: Value | bool) -> Iterator[None]:
        self.fresh = fresh
        yield
        self.fresh = None

    @contextlib.contextmanager
    def only_if(self, flag: Value, likely: bool | None = None) -> Iterator[None]:
        """Code that runs if the flag is true in any lane."""
        with self.builder.if_then(self.any(flag).ir, likely), self.nested():
            yield

    def branch(
        self,
        flag: Value,
        taken: Callable[[], Sequence[Value]],
        otherwise: Sequence[Value],
        likely: bool | None = None,
    ) -> Sequence[Value]:
        """`taken()` if the flag is true in any lane."""
        flag, before = self.any(flag), self.builder.block
        with self.only_if(flag, likely):
            results, inside = taken(), self.builder.block
        merged = [self._phi(value, before) for value in otherwise]
        for phi, value in zip(merged, results, strict=True):
            phi.ir.add_incoming(value.ir, inside)
        return merged

    def patch(self, flag: Value, usual: Value, rare: Callable[[], Value]) -> Value:
        """`flag.select(rare(), usual)`, which skips `rare` if no lane has the flag."""
        flag, usual = self.alike(flag, usual)
        return self.branch(flag, lambda: [flag.select(rare(), usual)], [usual], likely=False)[0]

    def repeat(self, body: Callable[..., Any], first: Sequence[Value] = ()) -> Sequence[Value]:
        """Run `body(*carries)`, which gives a flag and the next carries, while the flag holds."""
        builder, before = self.builder, self.builder.block
        top = builder.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        carries = [self._phi(value, before) for value in first]
        with self.nested():
            again, *last = body(*carries)
            last = [self.widen(x) if old.wide else x for x, old in zip(last, first, strict=True)]
            again = self.any(again)
        for carry, value in zip(carries, last, strict=True):
            carry.ir.add_incoming(value.ir, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(again.ir, top, after)
        builder.position_at_end(after)
        return last

    def count(
        self,
        start: Value | int,
        stop: Value | int,
        body: Callable[..., Any],
        first: Sequence[Value] = (),
        stride: int = 1,
    ) -> Sequence[Value]:
        """`carries = body(counter, *carries)` for counters from `start`, which is below `stop`."""

        def one_pass(counter: Value, *carries: Value) -> list[Value]:
            last = body(counter, *carries) or ()
            following = counter.binary(stride, "", "add", flags=["nsw", "nuw"])
            return [following < stop, following, *last]

        return self.repeat(one_pass, [self.constant(0).like(start), *first])[1:]

    def each(
        self,
        start: Value | int,
        stop: Value | int,
        body: Callable[..., Any],
        first: Sequence[Value] = (),
        stride: int = 1,
        weight: int = 1,
    ) -> Sequence[Value]:
        """`count`, written out if it is short. The body holds `weight` copies of its own loops."""
        start, stop = (self.constant(0).like(x) for x in (start, stop))
        known = start.known is not None and stop.known is not None
        passes = range(start.known, stop.known, stride) if known else None
        if passes is None or len(passes) * weight > self.most_copies:
            return self.count(start, stop, body, first, stride)
        for counter in passes:
            with self.nested():
                first = body(self.constant(counter), *first) or ()
        return first

    def pointer(self, address: Value, pointee: ir.Type) -> Any:
        return self.builder.inttoptr(address.ir, pointee.as_pointer())

    def address_of(self, pointer: Any) -> Value:
        return Value(self, self.builder.ptrtoint(pointer, WORD), INT64, False)

    def _phi(self, value: Value, block: ir.Block) -> Value:
        phi = self.builder.phi(value.ir.type)
        phi.add_incoming(value.ir, block)
        return Value(self, phi, value.dtype, value.wide)

    def _zero_mask(self) -> ir.Constant:
        return ir.Constant(self.type(INT32, True), None)
