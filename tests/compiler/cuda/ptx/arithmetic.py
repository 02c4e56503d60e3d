"""What each instruction computes, for the 32 threads of a warp at once.

`meaning` gives a function of arrays, the type of its result and those of its operands.
"""

import ctypes
import functools

import numpy as np
from llvmlite import ir

from jaxvq._compiler.runtime import llvm
from tests.compiler.cuda.ptx.text import WARP, Fault

PRED, U32 = np.dtype(bool), np.dtype("u4")
TYPES = {"pred": PRED} | {
    f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
    for letter, kind in zip("busf", "uuif", strict=True)
    for bits in ((32, 64) if kind == "f" else (8, 16, 32, 64))
}

_ORDERED = {
    **{"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "lo": np.less, "ls": np.less_equal, "hi": np.greater},
    "hs": np.greater_equal,
}
_FLOAT_TESTS = {
    "ne": lambda a, b: (a < b) | (a > b),
    "neu": np.not_equal,
    "equ": lambda a, b: ~((a < b) | (a > b)),
    "ltu": lambda a, b: ~(a >= b),
    "leu": lambda a, b: ~(a > b),
    "gtu": lambda a, b: ~(a <= b),
    "geu": lambda a, b: ~(a < b),
    "num": lambda a, b: (a == a) & (b == b),
    "nan": lambda a, b: (a != a) | (b != b),
}
_TO_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}

# Without ".rn", the assembler may fuse or approximate these, and a GPU would give other bits.
_ROUNDED = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"sqrt": np.sqrt, "rcp": np.reciprocal},
}
_PLAIN = {
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"abs": np.abs, "neg": np.negative, "min": np.fmin, "max": np.fmax},
    "copysign": lambda sign, size: np.copysign(size, sign),
    "mov": lambda a: a,
}


def meaning(name, modifiers, count):
    """For an instruction with `count` operands after its result."""
    types = [TYPES[x] for x in modifiers if x in TYPES]
    options = [x for x in modifiers if x not in TYPES]
    kind = types[-1]
    match name, options, kind.kind:
        case _, [], _ if name in _PLAIN:
            return _PLAIN[name], kind, [kind] * count
        case _, ["rn"], "f" if name in _ROUNDED:
            return _ROUNDED[name], kind, [kind] * count
        case "fma", ["rn"], "f":
            return _fused(kind), kind, [kind] * 3
        case "selp", [], _:
            return lambda a, b, flag: np.where(flag, a, b), kind, [kind, kind, PRED]
        case "setp", [test], _ if count == 2:
            tests = _ORDERED | (_FLOAT_TESTS if kind.kind == "f" else {"ne": np.not_equal})
            return tests[test], PRED, [kind] * 2
        case "cvt", _, _:
            return _conversion(*types, options), types[0], [kind]
        case _, _, "i" | "u":
            return _on_integers(name, options, kind)
    raise Fault("it is not known")


def _on_integers(name, options, kind):
    bits, unsigned = 8 * kind.itemsize, np.dtype(f"u{kind.itemsize}")
    match name, *options:
        case ("add" | "sub",) | ("mul", "lo"):
            return _ROUNDED[name], kind, [kind] * 2
        case "mad", "lo":
            return lambda a, b, c: a * b + c, kind, [kind] * 3
        case "mul" | "mad", "wide":
            wide = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
            return lambda a, b, c=0: a.astype(wide) * b + c, wide, [kind, kind, wide]
        case "mul", "hi":
            return _exactly(lambda a, b: a * b >> bits, unsigned), unsigned, [kind] * 2
        case ("div",):
            return lambda a, b: (a - np.fmod(a, b)) // b, kind, [kind] * 2
        case ("rem",):
            return np.fmod, kind, [kind] * 2
        case ("shl" | "shr",):
            # NumPy, like PTX, shifts everything out from the width on.
            shift = np.left_shift if name == "shl" else np.right_shift
            return lambda a, by: shift(a, np.minimum(by, bits).astype(kind)), kind, [kind, U32]
        case "shf", side, mode:
            return _exactly(functools.partial(_funnel, side, mode), U32), U32, [U32] * 3
        case ("popc",):
            return lambda a: np.bitwise_count(a).astype(U32), U32, [kind]
        case ("clz",):
            return _exactly(lambda a: bits - a.bit_length(), U32), U32, [kind]
        case ("bfe",):
            field = functools.partial(_field, bits, kind.kind == "i")
            return _exactly(field, unsigned), unsigned, [kind, U32, U32]
        case ("prmt",):
            return _exactly(_permute, U32), U32, [U32] * 3
    raise Fault("it is not known")


def _conversion(new, old, options):
    match new.kind == "f", old.kind == "f", *options:
        case True, True, rounding if rounding in _TO_WHOLE and new == old:
            return _TO_WHOLE[rounding]
        case False, True, rounding if rounding in _TO_WHOLE:
            return lambda a: _saturated(_TO_WHOLE[rounding](a), new)
        case (False, False) | (True, True) | (True, _, "rn"):
            return lambda a: a.astype(new)
    raise Fault("it is not known")


def _saturated(whole, kind):
    info = np.iinfo(kind)
    inside = np.where((whole > info.min) & (whole < float(info.max)), whole, 0).astype(kind)
    inside[whole <= info.min], inside[whole >= float(info.max)] = info.min, info.max
    return inside


def _exactly(function, result):
    """A rare instruction, thread by thread in Python's integers."""

    def each(*arrays):
        found = map(function, *(a.tolist() for a in arrays))
        return np.array([x % 256**result.itemsize for x in found], result)

    return each


def _funnel(side, mode, low, high, by):
    by, both = min(by, 32) if mode == "clamp" else by % 32, high << 32 | low
    return both << by >> 32 if side == "l" else both >> by


def _field(bits, is_signed, a, first, length):
    first, length = first % 256, min(length % 256, bits)
    field = a >> first & (2**length - 1)
    return field - 2**length if is_signed and length and field >> (length - 1) else field


def _permute(low, high, choices):
    chosen = 0
    for k in range(4):
        choice = choices >> 4 * k
        byte = (high << 32 | low) >> 8 * (choice & 7) & 255
        chosen |= (255 * (byte >> 7) if choice & 8 else byte) << 8 * k
    return chosen


@functools.cache
def _fused(kind):
    """a·b + c with one rounding, which NumPy lacks. The host's instruction has it, or its libm."""
    vector = ir.VectorType(ir.DoubleType() if kind.itemsize == 8 else ir.FloatType(), WARP)
    module, signature = ir.Module(), ir.FunctionType(vector, [vector] * 3)
    fma = ir.Function(module, signature, f"llvm.fma.v{WARP}f{8 * kind.itemsize}")
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [vector.as_pointer()]), "fused")
    builder = ir.IRBuilder(function.append_basic_block())
    rows = [builder.gep(function.args[0], [ir.IntType(32)(k)]) for k in range(3)]
    builder.store(builder.call(fma, [builder.load(x, align=4) for x in rows]), rows[0], align=4)
    builder.ret_void()
    library = llvm.Library(llvm.compile_module(module, llvm.host()))
    run = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(library.function("fused"))
    first, second, third = work = np.zeros((3, WARP), kind)
    address = work.ctypes.data

    def fused(a, b, c):
        first[:], second[:], third[:] = a, b, c
        run(address)
        return first

    return fused
