"""The table from an operation on entries to its code. Edge cases follow XLA."""

import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxvq._compiler.graph.nodes import BOOL
from jaxvq._compiler.maths import exponential, special, trigonometric
from jaxvq._compiler.maths.values import Value

# A product and a sum may become one instruction, as in XLA. NaN and infinities keep their meaning.
_CONTRACT = ["contract"]


def apply(name: str, operands: Sequence[Value], dtype: np.dtype) -> Value:
    if name == "convert":
        return operands[0].to(dtype)
    if name == "bitcast":
        return operands[0].bitcast(dtype)
    return (OPERATIONS.get(name) or _INTERNAL[name])(*operands)


def _arithmetic(real: str, whole: str, logical: str) -> Callable[[Value, Value], Value]:
    def operation(a: Value, b: Value) -> Value:
        if a.dtype.kind == "f":
            return a.binary(b, real, "", flags=_CONTRACT)
        return a.binary(b, "", logical if a.dtype == BOOL else whole)

    return operation


def _extreme(test: str) -> Callable[[Value, Value], Value]:
    def operation(a: Value, b: Value) -> Value:
        """NaN if either is. The comparison alone gives b then."""
        if b.known is not None:
            a, b = b, a
        chosen = a.compare(test, b).select(a, b)
        never_nan = a.dtype.kind != "f" or (a.known is not None and not np.isnan(a.known))
        return chosen if never_nan else a.ne(a).select(a, chosen)

    return operation


def _divide(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return a / b
    return b.eq(0).select(-1, a / _safe_divisor(a, b))


def _quotient(a: Value, b: Value, inverse: Value) -> Value:
    """a/b given 1/b. The exact remainder corrects the rounding."""
    if not a.code.processor.has_fma:
        return a / b
    rough = a * inverse
    better = (-rough).call("fma", b, a).call("fma", inverse, rough)
    return (abs(better) > 0).select(better, rough)


def _divisor_scale(x: Value) -> Value:
    """A power of two that keeps the reciprocal of x from vanishing, or from overflowing."""
    info = np.finfo(x.dtype)
    scale = (abs(x) > info.max / 8).select(x.like(1 / 8), 1)
    return (
        scale if x.code.processor.flushes else (abs(x) < info.tiny).select(2.0**info.nmant, scale)
    )


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return a % b if a.code.processor.has_c_library else trigonometric.float_remainder(a, b)
    return b.eq(0).select(a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 where the CPU would trap."""
    traps = b.eq(0)
    if a.dtype.kind == "i":
        traps |= a.eq(np.iinfo(a.dtype).min) & b.eq(-1)
    return traps.select(1, b)


def _shift(instruction: str) -> Callable[[Value, Value], Value]:
    def operation(a: Value, by: Value) -> Value:
        last = 8 * a.dtype.itemsize - 1
        beyond = by.to(f"uint{last + 1}") > last
        shifted = a.binary(beyond.select(last, by), "", instruction)
        return shifted if instruction == "ashr" else beyond.select(0, shifted)

    return operation


def _sign(x: Value) -> Value:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _round_away(x: Value) -> Value:
    below_half = np.nextafter(x.dtype.type(0.5), x.dtype.type(0))
    return (x + x.like(below_half).call("copysign", x)).call("trunc")


def _nextafter(x: Value, goal: Value) -> Value:
    bits = x.bits()
    moved = ((x < goal) ^ (bits < 0)).select(bits + 1, bits - 1).bitcast(x.dtype)
    least = bits.like(1).bitcast(x.dtype).call("copysign", goal)
    moved = x.eq(goal).select(goal, x.eq(0).select(least, moved))
    return (x.ne(x) | goal.ne(goal)).select(np.nan, moved)


OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": _arithmetic("fadd", "add", "or_"),
    "sub": _arithmetic("fsub", "sub", "xor"),
    "mul": _arithmetic("fmul", "mul", "and_"),
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": operator.abs,
    "sign": _sign,
    "max": _extreme(">"),
    "min": _extreme("<"),
    "eq": Value.eq,
    "ne": Value.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "fma": lambda a, b, c: a.call("fma", b, c),
    "fmuladd": Value.fma,
    "is_finite": lambda x: abs(x) < np.inf,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": _shift("shl"),
    "shift_right_logical": _shift("lshr"),
    "shift_right_arithmetic": _shift("ashr"),
    "population_count": lambda x: x.call("ctpop"),
    "floor": lambda x: x.call("floor"),
    "ceil": lambda x: x.call("ceil"),
    "nextafter": _nextafter,
    "sqrt": lambda x: x.call("sqrt"),
    "cbrt": exponential.cbrt,
    "exp": exponential.exp,
    "exp2": exponential.exp2,
    "expm1": exponential.expm1,
    "log": exponential.log,
    "log2": exponential.log2,
    "log1p": exponential.log1p,
    "logistic": exponential.logistic,
    "sinh": exponential.sinh,
    "cosh": exponential.cosh,
    "tanh": exponential.tanh,
    "asinh": exponential.asinh,
    "acosh": exponential.acosh,
    "atanh": exponential.atanh,
    "sin": trigonometric.sin,
    "cos": trigonometric.cos,
    "tan": trigonometric.tan,
    "asin": trigonometric.asin,
    "acos": trigonometric.acos,
    "atan": trigonometric.atan,
    "atan2": trigonometric.atan2,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.lgamma,
    "digamma": special.digamma,
}
"""Each is also the rule for the primitive of that name."""

_INTERNAL: dict[str, Callable[..., Value]] = {
    "copy": lambda x: x,
    "inverse": lambda x: 1 / x,
    "divisor_scale": _divisor_scale,
    "quotient": _quotient,
    "select": Value.select,
    "round_even": lambda x: x.call("rint"),
    "round_away": _round_away,
    "pow": exponential.power,
}
