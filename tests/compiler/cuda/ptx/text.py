"""A kernel's text as basic blocks, and where their branches meet again."""

import re
from typing import NamedTuple

WARP = 32


class Fault(Exception):
    """What a GPU would refuse or trap on, or what has no defined result."""


class Instruction(NamedTuple):
    guard: str | None
    """A predicate, perhaps after a "!"."""
    name: str
    modifiers: list[str]
    operands: list[str]
    text: str


class Block(NamedTuple):
    instructions: list[Instruction]
    guard: str | None
    """Threads for which it holds go to `taken`, and the others to the next block."""
    taken: int
    length: int
    """With the branch."""


class Array(NamedTuple):
    space: str
    size: int
    content: bytes


class Entry(NamedTuple):
    """A kernel. Threads that have ended are at block `len(blocks)`."""

    parameters: list[str]
    registers: dict[str, str]
    """The type of each register, or of each family such as %r<9>."""
    arrays: dict[str, Array]
    blocks: list[Block]
    meetings: list[int]
    """For each block, the first that every path from it must reach."""


_ARRAY = (
    r"\.(local|shared|const|global)\s+\.align \d+ \.[bu](\d+)\s+([\w$]+)\[(\d+)\](?: = \{(.*?)\})?;"
)


def parse(ptx, name):
    ptx = re.sub(r"//.*", "", ptx)
    if re.search(r"\.(func|extern)\b", ptx):
        raise Fault("the module has a function, which nothing would link")
    found = re.search(rf"\.entry {name}\((.*?)\)[^{{]*\{{(.*?)^\}}", ptx, re.S | re.M)
    if not found or not re.search(r"\.address_size 64", ptx):
        raise Fault(f"there is no kernel `{name}` with addresses of 64 bits")
    arrays = {}
    for space, bits, array, length, numbers in re.findall(_ARRAY, ptx, re.S):
        width = int(bits) // 8
        entries = (int(x) % 256**width for x in re.findall(r"-?\d+", numbers))
        content = b"".join(x.to_bytes(width, "little") for x in entries)
        size = int(length) * width
        arrays[array] = Array(space, size, content.ljust(size, b"\0") if numbers else b"")
    registers = {
        register: kind
        for kind, names in re.findall(r"\.reg\s+\.(\w+)\s+([^;]*);", found[2])
        for register in re.findall(r"(%?[a-zA-Z]\w*)(?:<\d+>)?", names)
    }
    blocks = _blocks(re.sub(r"\.(reg|local|shared|pragma)\s[^;]*;", "", found[2]))
    parameters = re.findall(
        r"\.param \.[ub]64 (?:\.ptr )?(?:\.global )?(?:\.align \d+ )?(\w+)", ptx
    )
    return Entry(parameters, registers, arrays, blocks, _meetings(blocks))


def _blocks(body):
    runs, labels = [[]], {}
    for label, statement in re.findall(r"[\s{}]*(?:([\w$]+):|([^;]+);)", body):
        if label:
            runs += [[]] if runs[-1] else []
            labels[label] = len(runs) - 1
            continue
        guard, opcode, rest = re.match(r"(?:@(\S+)\s+)?([\w.]+)\s*(.*)", statement, re.S).groups()
        name, *modifiers = opcode.split(".")
        operands = [x.strip() for x in re.findall(r"\s*(\{.*?\}|[^,]+)", rest)]
        runs[-1].append(Instruction(guard, name, modifiers, operands, " ".join(statement.split())))
        runs += [[]] if name in ("bra", "ret") else []

    def block(number, run):
        if not run or run[-1].name not in ("bra", "ret"):
            return Block(run, None, number + 1, len(run))
        taken = labels[run[-1].operands[0]] if run[-1].name == "bra" else len(runs)
        return Block(run[:-1], run[-1].guard, taken, len(run))

    return [block(number, run) for number, run in enumerate(runs)]


def _meetings(blocks):
    """Immediate post-dominators, from the sets of all post-dominators, each held as bits."""
    end = len(blocks)
    ahead = [2 ** (end + 1) - 1] * end + [2**end]
    before = None
    while ahead != before:
        before = list(ahead)
        for k, block in reversed(list(enumerate(blocks))):
            ahead[k] = 2**k | ahead[block.taken] & ahead[k + 1 if block.guard else block.taken]
    owner = {bits: k for k, bits in enumerate(ahead)}
    return [owner.get(bits ^ 2**k, end) for k, bits in enumerate(ahead[:-1])]
