"""Instructions bound to registers, and threads that diverge.

The threads of a warp part at a branch, and meet again at the first block that both sides must
reach. An instruction for the whole warp is a fault unless all that it names have met.
"""

import functools
import re

import numpy as np

from tests.compiler.cuda.ptx.arithmetic import PRED, TYPES, U32, meaning
from tests.compiler.cuda.ptx.memory import UNSET, WINDOW, Memory
from tests.compiler.cuda.ptx.text import WARP, Fault

_BITS = np.uint32(1) << np.arange(WARP, dtype=U32)
_SPACES = "global", "local", "shared", "const"
_ADDRESS = np.dtype("i8")


class Warp:
    """Each instruction is decoded when it is first reached, into a function of no arguments."""

    def __init__(self, entry):
        self.entry, self.on = entry, np.ones(WARP, bool)
        self.memory, self.symbols = Memory(self.on), {}
        self.registers = {"%tid.x": np.arange(WARP, dtype=U32), "%ctaid.x": np.zeros(WARP, U32)}
        self.passes, self.threads = [0] * len(entry.blocks), [0] * len(entry.blocks)
        """How often each block ran, and the sum of the threads that were active then."""
        self._decoded = functools.cache(self._decode)

    def run(self, threads):
        """A generator, which pauses after each block that has an atomic."""
        blocks, end = self.entry.blocks, len(self.entry.blocks)
        waiting = [(0, end, np.arange(WARP) < threads)]
        while waiting:
            at, meeting, mask = waiting.pop()
            self.on[:], active = mask, int(np.count_nonzero(mask))
            while at != meeting:
                steps, flag, pauses = self._decoded(at)
                self.passes[at] += 1
                self.threads[at] += active
                try:
                    for step in steps:
                        step()
                except Fault as fault:
                    text = blocks[at].instructions[steps.index(step)].text
                    raise Fault(f"`{text}`: {fault}") from None
                going = active if flag is None else np.count_nonzero(jumps := flag() & mask)
                if pauses:
                    yield
                    self.on[:] = mask
                if 0 < going < active:
                    joint = self.entry.meetings[at]
                    waiting += [(joint, meeting, mask)] * (joint != meeting)
                    waiting += [(blocks[at].taken, joint, jumps), (at + 1, joint, mask & ~jumps)]
                    break
                at = blocks[at].taken if going else at + 1

    def _decode(self, number):
        block, steps = self.entry.blocks[number], []
        for instruction in block.instructions:
            try:
                step = self._bind(instruction)
            except (Fault, KeyError) as fault:
                raise Fault(f"`{instruction.text}`: {fault}") from None
            steps.append(self._guarded(step, instruction.guard) if instruction.guard else step)
        pauses = any(instruction.name == "atom" for instruction in block.instructions)
        return steps, block.guard and self._flag(block.guard), pauses

    def _bind(self, instruction):
        _, name, modifiers, operands, _ = instruction
        on, view, kind = self.on, self._view, TYPES.get(modifiers[-1])
        match name, *modifiers:
            case "ld", "param", _:
                return self._assign(operands[0], kind, lambda a: a, [view(operands[1][1:-1], kind)])
            case "ld" | "st" | "atom", *_:
                return self._access(name, modifiers, operands)
            case "cvta", *towards, space, _:
                shift = view(str(WINDOW * (space != "global")), kind)
                move = np.subtract if towards else np.add
                return self._assign(operands[0], kind, move, [view(operands[1], kind), shift])
            case "mov", _ if "{" in instruction.text:
                return self._pack(kind, *operands)
            case "vote", "sync", "ballot", "b32":
                flag = self._flag(operands[1])
                ballot = lambda: _BITS[flag() & on].sum(dtype=U32)
                return self._together(operands[2], self._assign(operands[0], U32, ballot, []))
            case "shfl", "sync", "idx" | "bfly" as way, "b32" if operands[3] == "31":
                given, own = (
                    [view(x, U32) for x in operands[1:3]],
                    np.arange(WARP) * (way == "bfly"),
                )
                step = self._assign(operands[0], U32, lambda a, lane: a[lane % WARP ^ own], given)
                return self._together(operands[4], step)
            case "match", "any", "sync", "b32":
                peers = lambda a: (_BITS * (a[:, None] == a[None, :])).sum(axis=1, dtype=U32)
                step = self._assign(operands[0], U32, peers, [view(operands[1], U32)])
                return self._together(operands[2], step)
            case "bar", "warp", "sync":
                return self._together(operands[0], self.memory.barrier)
        function, result, kinds = meaning(name, modifiers, len(operands) - 1)
        return self._assign(operands[0], result, function, list(map(view, operands[1:], kinds)))

    def _assign(self, register, kind, function, sources):
        target, on = self._view(register, kind), self.on
        if (whole := self.registers[register]).itemsize > kind.itemsize:
            # A narrow result is extended as its own type says.
            target = whole.view(f"{kind.kind}{whole.itemsize}")
        elif isinstance(function, np.ufunc):
            return functools.partial(function, *sources, out=target, where=on)
        return lambda: np.copyto(target, function(*sources), where=on)

    def _access(self, name, modifiers, operands):
        space = next((x for x in modifiers if x in _SPACES), "generic")
        *options, kind = (x for x in modifiers if x not in (space, "relaxed", "gpu", "sys", "nc"))
        if options not in ([["add"]] if name == "atom" else [[], ["v2"], ["v4"]]):
            raise Fault("it is not known")
        kind, address = TYPES[kind], operands[name != "st"]
        base, _, offset = address[1:-1].partition("+")
        where = space, self._view(base, _ADDRESS), int(offset or 0)
        names = _listed(operands[name == "st"])
        numbers = [self._view(x, kind).view(f"u{kind.itemsize}") for x in names]
        if name == "atom":
            amounts = self._view(operands[2], numbers[0].dtype)
            return functools.partial(self.memory.fetch_add, *where, numbers[0], amounts)
        if name == "st":
            return functools.partial(self.memory.store, *where, numbers)
        steps = [functools.partial(self.memory.load, *where, numbers)] + [
            self._assign(x, kind, np.copy, [self._view(x, kind)])
            for x in names
            if self.registers[x].itemsize > kind.itemsize
        ]
        return _in_turn(steps)

    def _pack(self, kind, target, source):
        """A register from its parts, or its parts from it. The lowest comes first."""
        parts = _listed(source if "{" in source else target)
        part = np.dtype(f"u{kind.itemsize // len(parts)}")
        if "{" in source:
            joined = lambda *pieces: np.stack(pieces, 1).view(kind)[:, 0]
            return self._assign(target, kind, joined, [self._view(x, part) for x in parts])
        pieces = self._view(source, kind).view(part).reshape(WARP, -1).T
        pairs = zip(parts, pieces, strict=True)
        return _in_turn([self._assign(x, part, np.copy, [y]) for x, y in pairs if x != "_"])

    def _together(self, members, step):
        members = self._view(members, U32)

        def checked():
            if np.any(members[self.on] != (here := _BITS[self.on].sum(dtype=U32))):
                raise Fault(f"only the threads {here:#010x} are here")
            step()

        return checked

    def _guarded(self, step, guard):
        flag, on = self._flag(guard), self.on

        def guarded():
            before = on.copy()
            on[:] = before & flag()
            if on.any():
                step()
            on[:] = before

        return guarded

    def _flag(self, operand):
        flags = self._view(operand.lstrip("!"), PRED)
        return flags.__invert__ if operand.startswith("!") else lambda: flags

    def _view(self, operand, kind):
        """An operand in each thread. Of a wider register, that is its low part."""
        if operand in self.symbols:
            return np.full(WARP, self.symbols[operand], kind)
        if operand[:2] in ("0f", "0d"):
            return np.full(WARP, int(operand[2:], 16), f"u{kind.itemsize}").view(kind)
        if re.match(r"-?\d", operand):
            return np.full(WARP, int(operand.rstrip("U"), 0) % 2**64, "u8").astype(kind)
        if operand not in self.registers:
            declared = self.entry.registers
            held = TYPES[declared.get(operand) or declared[operand.rstrip("0123456789")]]
            unset = np.full(WARP * held.itemsize, 1 if held == PRED else UNSET, np.uint8)
            self.registers[operand] = unset.view(held)
        whole = self.registers[operand]
        if whole.itemsize < kind.itemsize or (whole.dtype == PRED) != (kind == PRED):
            raise Fault(f"{operand} cannot hold a {kind}")
        return whole.view(kind)[:: whole.itemsize // kind.itemsize]


def _listed(operand):
    return [x.strip() for x in operand.strip("{}").split(",")]


def _in_turn(steps):
    return steps[0] if len(steps) == 1 else lambda: [step() for step in steps]
