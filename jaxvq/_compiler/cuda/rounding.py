"""From IR to PTX that rounds where the CPU's code does, whichever driver assembles it."""

import collections
import re

from llvmlite import ir

from jaxvq._compiler.runtime import llvm


def as_ptx(module: ir.Module, target: llvm.Target) -> str:
    for function in module.functions:
        _round_shared_products(function)
    text = re.sub(r"[ \t]*//.*", "", llvm.assembly(module, target))
    # The assembler may fuse any sum or product whose rounding is not spelt out.
    return re.sub(r"\b(add|sub|mul)\.(f32|f64)\b", r"\1.rn.\2", text)


def _round_shared_products(function: ir.Function) -> None:
    """For a GPU, LLVM would fuse a product into a sum even if others use it rounded.

    Then r has two values in 1 − r + r·log r, and what should cancel does not.
    """
    instructions = [x for block in function.blocks for x in block.instructions]
    users = collections.defaultdict(list)
    for user in instructions:
        for operand in *user.operands, *(x for x, _ in getattr(user, "incomings", ())):
            users[id(operand)].append(user.opname)
    for x in instructions:
        if x.opname == "fmul" and users[id(x)] not in (["fadd"], ["fsub"]):
            x.flags = []
