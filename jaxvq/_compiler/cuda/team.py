"""A warp that works on one problem. Its threads share out each loop over an array.

All else is done by every thread alike, so no branch diverges and scalars need no memory. Each sum
is taken in a fixed order, so results repeat bit for bit.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from llvmlite import ir

from jaxvq._compiler.automaton import Stages
from jaxvq._compiler.codegen.frame import Frame, block_variables
from jaxvq._compiler.codegen.memory import Buffer, Scratch, as_place, as_value
from jaxvq._compiler.codegen.operations import OPERATIONS
from jaxvq._compiler.cuda import threads
from jaxvq._compiler.cuda.memory import in_registers
from jaxvq._compiler.cuda.threads import shared_results
from jaxvq._compiler.cuda.warp import WARP, Queue, QueueHeader, Warp
from jaxvq._compiler.graph.affine import Affine, Index, Place, Shape
from jaxvq._compiler.graph.nodes import BOOL, INT32, INT64, Node
from jaxvq._compiler.graph.tasks import UNROLLED
from jaxvq._compiler.maths.values import Value

SHARED_BYTES = 27 * 1024
"""With the driver's own KiB, eight such blocks fit in the 228 KiB of an H100's multiprocessor.
Its registers hold no more."""


class Updates(NamedTuple):
    """Those of one thread to a short row of an array, whose place may be another thread's too."""

    buffer: Buffer
    combine: Any
    place: Place
    counts: Value | None
    values: dict[int, Value]
    """By their distance from that place."""

    def takes(self, buffer: Buffer, place: Place, counts: Value | None) -> bool:
        """Whether this update collides just when they do, and never with one of theirs."""
        if not (isinstance(place, Affine) and isinstance(self.place, Affine)):
            return False
        is_alike = (
            buffer is self.buffer and counts is self.counts and place.terms == self.place.terms
        )
        distance = place.offset - self.place.offset
        return is_alike and max(self.values) < distance < math.gcd(*place.terms.values())


class Team(Warp):
    shares_loops = True

    def __init__(self, name: str, arguments: int) -> None:
        super().__init__(name, arguments, UNROLLED)
        self.waiting: list[Updates] = []
        """Those of this pass, which are made once all threads have met again."""

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Code in which the threads work on different entries."""
        self.barrier()
        self.shares_loops = False
        yield
        self.shares_loops = True
        self.barrier()

    def spread(
        self,
        extents: Shape,
        body: Callable[[Index, Sequence[Value]], Sequence[Value]],
        first: Sequence[Value],
        combines: Sequence[Callable[..., Value]],
    ) -> Sequence[Value]:
        """Neighbouring threads take neighbouring entries of the whole nest."""
        size = math.prod(extents)

        def one_pass(counter: Value, *totals: Value) -> Sequence[Value]:
            number, unchanged = counter.to(INT32) + self.thread, list(totals)

            def own_entry() -> list[Value]:
                found = list(body(self._index(number, extents), totals))
                for each in self.waiting:
                    place = as_value(self, each.place).to(INT32)
                    place = place if each.counts is None else each.counts.select(place, -1)
                    found += [place, *each.values.values()]
                    unchanged.extend([place.like(-1), *(a.like(0) for a in each.values.values())])
                return found

            is_whole = size % WARP == 0 or (
                counter.known is not None and counter.known + WARP <= size
            )
            found = own_entry() if is_whole else self.branch(number < size, own_entry, unchanged)
            waiting, self.waiting, rest = self.waiting, [], iter(found[len(totals) :])
            for each in waiting:
                self._in_turn(each, next(rest), {k: next(rest) for k in each.values})
            return found[: len(totals)]

        with self.apart():
            totals = self.each(0, size, one_pass, first, WARP, weight=UNROLLED) if size else first
        return [self._across(*pair, size) for pair in zip(combines, totals, strict=True)]

    def _index(self, number: Value, extents: Shape) -> Index:
        rest, places = number.to("uint32"), []
        for extent in reversed(extents[1:]):
            places.append(rest % extent)
            rest = rest / extent
        return tuple(as_place(place.to(INT64)) for place in [rest, *reversed(places)])

    def _across(self, combine: Callable[..., Value], value: Value, size: int) -> Value:
        """A sum over the whole warp is the same in all threads. A maximum of ±0 may not be."""
        for bit in range(min(size - 1, WARP - 1).bit_length()):
            value = combine(value, self.shuffle("bfly", value, 2**bit))
        is_alike = combine is OPERATIONS["add"] and 2 * size > WARP
        return value if is_alike else self.shuffle("idx", value, 0)

    def _in_turn(self, updates: Updates, place: Value, values: dict[int, Value]) -> None:
        """Threads with one place update it in their order, as a plain loop would. −1 is none."""
        before = self.peers(place) & ((self.constant(1, INT32) << self.thread) - 1)
        turn = (place < 0).select(-1, before.call("ctpop"))
        row = updates.buffer.from_entry(as_place((place < 0).select(0, place).to(INT64)))

        def one_turn(now: Value) -> list[Value]:
            with self.only_if(turn.eq(now)):
                for k, value in values.items():
                    row.update(k, value, updates.combine, None, False)
            self.barrier()
            return [self.mask(turn > now).ne(0), now + 1]

        self.repeat(one_turn, [self.constant(0, INT32)])


@dataclasses.dataclass(frozen=True)
class Common(Buffer):
    """An array that all threads of the warp see."""

    code: Team
    takes_collisions: ClassVar[bool] = True

    def store(self, place: Place, value: Value) -> None:
        if not self.code.shares_loops:
            return super().store(place, value)
        with self.code.apart(), self.code.only_if(self.code.thread.eq(0)):
            return super().store(place, value)

    def update(
        self, place: Place, value: Value, combine: Any, counts: Value | None, may_collide: bool
    ) -> None:
        if self.code.shares_loops or not may_collide:
            return super().update(place, value, combine, counts, False)
        waiting = self.code.waiting
        if waiting and waiting[-1].takes(self, place, counts):
            return waiting[-1].values.update({place.offset - waiting[-1].place.offset: value})  # type: ignore[union-attr]
        return waiting.append(Updates(self, combine, place, counts, {0: value}))


def common(buffer: Buffer) -> Common:
    return Common(buffer.code, buffer.pointer, buffer.dtype, False)  # type: ignore[arg-type]


class TeamMemory(Scratch):
    """The smallest arrays are in each thread's registers, and the others in shared memory. What
    that cannot hold lies in the warp's own row of an array on the device."""

    alignment = 8

    def __init__(self, code: Team, row: Any) -> None:
        super().__init__(code, code.shared_memory("arrays", 1, BOOL).pointer)
        self.beyond = Scratch(code, row)

    def allocate_all(self, variables: dict[Any, Node]) -> dict[Any, Buffer]:
        return super().allocate_all(dict(sorted(variables.items(), key=lambda a: a[1].size)))

    def allocate(self, node: Node, lasting: bool = False) -> Buffer:
        if node.size <= UNROLLED:
            return in_registers(self.code, node)
        size = self.bytes_for(node)
        # Temporaries come last, and need about as much room as the smaller arrays of the state.
        is_reused = self._free[size] and not lasting
        fits = is_reused or (1 + lasting) * self.size + size <= SHARED_BYTES
        return common((super().allocate if fits else self.beyond.allocate)(node, lasting))

    def free(self, buffer: Buffer) -> None:
        super().free(buffer)
        self.beyond.free(buffer)


def write_warp_kernel(stages: Stages, rank: int) -> tuple[ir.Module, int, int]:
    """The kernel, and the bytes that a warp takes of shared memory and of the device's.

    Its arguments are those of `threads.write_kernel`, and last the warps' rows.
    """
    code, header = Team(threads.NAME, threads.count_arguments(stages) + 1), 2 + len(stages.inputs)
    start = code.entry.mul(
        code.entry.zext(code.block_number(), code.type(INT64)), code.constant(0).ir
    )
    memory = TeamMemory(code, code.entry.gep(code.function.args[-1], [start], True))
    queue = Queue(code, code.argument(header, INT32), rank)
    shared, _ = shared_results(code, stages, code.function.args[1])

    def solve(row: Value) -> None:
        given, own = dict(shared), {}
        for k, (node, axes) in enumerate(zip(stages.inputs, stages.axes, strict=True), 2):
            whole = code.argument(k, node.dtype)
            given[node] = own[node.detail] = queue.row_of(node, axes, whole, row) if axes else whole
        variables = (x for block in stages.blocks for x in block_variables(block))
        given |= {x: own[x.detail] for x in variables if x.detail in own}
        for k, (node, _) in enumerate(stages.result.assignments, header + 1):
            place = as_place(row.to(INT64)) * node.size
            given[node] = common(code.argument(k, node.dtype).from_entry(place))
        frame = Frame(memory, stages, given)
        done, is_waiting = frame.variables["done"], frame.variables["is_waiting"]

        def one_step() -> list[Value]:
            frame.run(stages.step)
            with code.only_if(is_waiting.load(0)):
                frame.run(stages.slow_step)
            return [~done.load(0)]

        frame.run(stages.start)
        with code.only_if(~done.load(0)):
            code.repeat(one_step)
        frame.run(stages.result)

    def one_problem() -> list[Value]:
        row = code.add_once(queue.header, code.constant(1, INT32))
        with code.only_if(has_one := row < queue.header.load(QueueHeader.STOP.value)):
            solve(row)
        return [has_one]

    code.repeat(one_problem)
    code.builder.ret_void()
    # Both sizes are known only now.
    start.operands = start.operands[0], code.constant(memory.beyond.size).ir
    code.resize_shared_memory("arrays", max(memory.size, 8))
    return code.function.module, memory.size, memory.beyond.size
