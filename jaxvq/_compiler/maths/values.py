"""One number in generated code, or one for each lane, with Python's operators."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from llvmlite import ir

from jaxvq._compiler.graph.nodes import BOOL

if TYPE_CHECKING:
    from jaxvq._compiler.codegen.code import Code


class Processor(NamedTuple):
    """What a target's arithmetic can do. The defaults are those of any CPU."""

    has_fma: bool = False
    has_fast_doubles: bool = True
    has_c_library: bool = True
    flushes: bool = True
    """Whether subnormal numbers count as zero."""


class Value:
    """Arithmetic writes instructions, each rounded as IEEE says. Python numbers take its dtype."""

    __slots__ = ("code", "dtype", "ir", "known", "wide")
    __array_ufunc__ = None

    def __init__(self, code: "Code", ir: Any, dtype: np.dtype, wide: bool, known: Any = None):  # noqa: ANN204
        self.code, self.ir, self.dtype = code, ir, dtype
        self.wide = wide
        """Whether it is a vector with an entry for each lane."""
        self.known = known
        """Its value, if it is a constant."""

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    def binary(
        self, other: Any, real: str, signed: str, unsigned: str = "", **flags: Any
    ) -> "Value":
        """The instruction that suits the dtype."""
        a, b = self.code.alike(self, self.like(other))
        name = {"f": real, "i": signed}.get(a.dtype.kind, unsigned or signed)
        result = getattr(self.code.builder, name)(a.ir, b.ir, **flags)
        return Value(self.code, result, a.dtype, a.wide)

    def compare(self, test: str, other: Any) -> "Value":
        a, b = self.code.alike(self, self.like(other))
        builder = self.code.builder
        if a.dtype.kind == "f":
            write = builder.fcmp_unordered if test == "!=" else builder.fcmp_ordered
        else:
            write = builder.icmp_signed if a.dtype.kind == "i" else builder.icmp_unsigned
        return Value(self.code, write(test, a.ir, b.ir), BOOL, a.wide)

    def __add__(self, other: Any) -> "Value":
        return self.binary(other, "fadd", "add")

    def __sub__(self, other: Any) -> "Value":
        return self.binary(other, "fsub", "sub")

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Value":
        return self.binary(other, "fmul", "mul")

    def __truediv__(self, other: Any) -> "Value":
        return self.binary(other, "fdiv", "sdiv", "udiv")

    def __rtruediv__(self, other: Any) -> "Value":
        return self.like(other) / self

    def __mod__(self, other: Any) -> "Value":
        return self.binary(other, "frem", "srem", "urem")

    def __and__(self, other: Any) -> "Value":
        return self.binary(other, "", "and_")

    def __or__(self, other: Any) -> "Value":
        return self.binary(other, "", "or_")

    def __xor__(self, other: Any) -> "Value":
        return self.binary(other, "", "xor")

    def __lshift__(self, other: Any) -> "Value":
        return self.binary(other, "", "shl")

    def __rshift__(self, other: Any) -> "Value":
        return self.binary(other, "", "ashr", "lshr")

    __radd__, __rmul__ = __add__, __mul__

    def __invert__(self) -> "Value":
        return self ^ -1

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return Value(self.code, self.code.builder.fneg(self.ir), self.dtype, self.wide)

    def __abs__(self) -> "Value":
        return self.call("fabs") if self.dtype.kind == "f" else (self < 0).select(-self, self)

    def __lt__(self, other: Any) -> "Value":
        return self.compare("<", other)

    def __le__(self, other: Any) -> "Value":
        return self.compare("<=", other)

    def __gt__(self, other: Any) -> "Value":
        return self.compare(">", other)

    def __ge__(self, other: Any) -> "Value":
        return self.compare(">=", other)

    def eq(self, other: Any) -> "Value":
        return self.compare("==", other)

    def ne(self, other: Any) -> "Value":
        return self.compare("!=", other)

    def select(self, yes: Any, no: Any) -> "Value":
        """`yes` where this flag is true, else `no`. One of them must be a `Value`."""
        model = yes if isinstance(yes, Value) else no
        flag, yes, no = self.code.alike(self, model.like(yes), model.like(no))
        flag = flag if self.wide else self
        return Value(
            self.code, self.code.builder.select(flag.ir, yes.ir, no.ir), yes.dtype, yes.wide
        )

    def at_least(self, bound: Any) -> "Value":
        """NaN stays NaN."""
        return (self < bound).select(bound, self)

    def at_most(self, bound: Any) -> "Value":
        return (self > bound).select(bound, self)

    def call(self, name: str, *others: Any) -> "Value":
        """An intrinsic of LLVM whose operands and result have one type."""
        operands = self.code.alike(self, *map(self.like, others))
        wide = operands[0].wide
        full_name = f"llvm.{name}.{self.code.suffix(self.dtype, wide)}"
        result = self.code.call(full_name, operands[0].ir.type, [x.ir for x in operands])
        return Value(self.code, result, self.dtype, wide)

    def fma(self, factor: Any, term: Any) -> "Value":
        """self·factor + term, rounded once if the processor can do that."""
        return self.call("fmuladd", factor, term)

    def high_product(self, other: "Value") -> "Value":
        """The upper half of the whole product of two unsigned numbers."""
        builder, double = self.code.builder, ir.IntType(16 * self.dtype.itemsize)
        product = builder.mul(builder.zext(self.ir, double), builder.zext(other.ir, double))
        high = builder.trunc(builder.lshr(product, double(double.width // 2)), self.ir.type)
        return Value(self.code, high, self.dtype, False)

    def bitcast(self, dtype: Any) -> "Value":
        return self.cast("bitcast", np.dtype(dtype))

    def bits(self) -> "Value":
        return self.bitcast(f"int{8 * self.dtype.itemsize}")

    def cast(self, instruction: str, dtype: np.dtype) -> "Value":
        result = getattr(self.code.builder, instruction)(self.ir, self.code.type(dtype, self.wide))
        return Value(self.code, result, dtype, self.wide)

    def to(self, dtype: Any) -> "Value":
        """A conversion as XLA's: a float beyond an integer's range saturates, and NaN gives 0."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if new == BOOL:
            return self.ne(0)
        if old == BOOL:
            return self.select(self.code.constant(1, new), 0)
        if new.kind == "f" and old.kind == "f":
            return self.cast("fpext" if new.itemsize > old.itemsize else "fptrunc", new)
        if new.kind == "f":
            return self.cast("sitofp" if old.kind == "i" else "uitofp", new)
        if old.kind == "f":
            info = np.iinfo(new)
            inside = (self > float(info.min)) & (self < float(info.max))
            whole = inside.select(self, 0).cast("fptosi" if new.kind == "i" else "fptoui", new)
            whole = (self <= float(info.min)).select(info.min, whole)
            return (self >= float(info.max)).select(info.max, whole)
        if new.itemsize == old.itemsize:
            return Value(self.code, self.ir, new, self.wide)
        if new.itemsize < old.itemsize:
            return self.cast("trunc", new)
        return self.cast("sext" if old.kind == "i" else "zext", new)
