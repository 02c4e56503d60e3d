"""Which nodes are stored, and the tasks that store them. Other nodes fuse into their one user."""

import collections
import dataclasses
import enum
import itertools
from collections.abc import Iterator, Sequence

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import Index, Shape
from jaxvq._compiler.graph.nodes import FREE, Kind, Node

# This many entries are written out and kept in registers. More make LLVM slow, for little gain.
UNROLLED = 4

# A reduction with this many results keeps them all in registers, and so shares the loop that
# makes its terms. Independent sums also hide each other's latency.
_MOST_TOTALS = 16

# With fewer terms than this, the CPU overlaps one sum with the next by itself.
_MANY_TERMS = 16

# A chain of fused nodes is cut at this length, to bound the depth of Python's stack.
_LONGEST_CHAIN = 32

_FUSIBLE = frozenset({Kind.MAP, Kind.TAKE, Kind.REDUCE})


class Action(enum.Enum):
    COMPUTE = enum.auto()  # target[i] = what the target's node says
    COPY = enum.auto()  # target[place(i)] = source[i]
    FOLD = enum.auto()  # a REDUCE whose results stay in registers
    REDUCE = enum.auto()  # a REDUCE with many results of many terms, in loops of its own
    PUT = enum.auto()
    CALL = enum.auto()  # a LOOP or a ROUTINE
    RENAME = enum.auto()  # the target takes over the source's memory
    RESERVE = enum.auto()  # the target needs memory but no values


@dataclasses.dataclass(eq=False)
class Task:
    """Work for each index of `shape`. The `looped` axes are loops, and the others written out."""

    job: Action
    target: Node
    order: float
    shape: Shape = ()
    looped: tuple[int, ...] = ()
    source: Node | None = None
    place: Index | None = None
    reads: dict[Node, list[Index | None]] = dataclasses.field(default_factory=dict)
    """Where it reads each stored node, with symbol k for loop k. None is anywhere."""

    @property
    def extents(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.looped)

    def indices(self, counters: Sequence[affine.Place]) -> Iterator[Index]:
        """The indices that one pass of the loops covers."""
        at = dict(zip(self.looped, counters, strict=True))
        return itertools.product(
            *([at[axis]] if axis in at else range(size) for axis, size in enumerate(self.shape))
        )


def looped_axes(shape: Shape) -> tuple[int, ...]:
    """All but the shortest axes, as far as those can be written out."""
    looped, written = [], 1
    for axis in sorted(reversed(range(len(shape))), key=shape.__getitem__):
        if written * shape[axis] <= UNROLLED:
            written *= shape[axis]
        else:
            looped.append(axis)
    return tuple(sorted(looped))


def choose_stored(nodes: Sequence[Node], values: Sequence[Node], local: set[Node]) -> set[Node]:
    """The local nodes that are computed by a task of their own, and not where they are read."""
    uses = collections.Counter(values)
    depth: dict[Node, int] = collections.defaultdict(int)
    overwritten = {x.inputs[0]: x.order for x in nodes if x.kind is Kind.OWN and x.inputs}
    stored = set()
    for node in reversed(nodes):
        if node in local and (
            node.kind not in _FUSIBLE
            or uses[node] > 1
            or node.size == 1
            or depth[node] > _LONGEST_CHAIN
            or _folds(node)
            or _is_long(node)
            or _precedes_overwrite(node, overwritten)
        ):
            stored.add(node)
        weight = uses[node] if node.kind in FREE else 1
        for operand in set(node.inputs) if node in local or node.kind in FREE else ():
            uses[operand] += 2 if _rereads(node, operand) else weight
            depth[operand] = max(depth[operand], 0 if node in stored else depth[node] + 1)
    return stored


def tasks_for(node: Node) -> list[Task]:
    """The tasks that store a node."""
    if node.kind in (Kind.LOOP, Kind.ROUTINE):
        return [Task(Action.CALL, node, node.order)]
    if node.kind is Kind.RESULT:
        return [Task(Action.RENAME, node, node.order, source=node.inputs[0])]
    if node.kind is Kind.OWN and not node.inputs:
        return [Task(Action.RESERVE, node, node.order)]
    if node.kind is Kind.OWN:
        return [copy(node, node.inputs[0], node.order)]
    if node.kind is Kind.ASSEMBLE:
        pieces = zip(node.inputs, node.detail, strict=True)
        return [copy(node, piece, node.order, place) for piece, place in pieces]
    if node.kind is Kind.PUT:
        shape = node.inputs[1].shape
        return [Task(Action.PUT, node, node.order, shape, looped_axes(shape))]
    if _folds(node):
        shape, kept = node.inputs[0].shape, len(node.shape)
        looped = tuple(kept + axis for axis in looped_axes(shape[kept:]))
        return [Task(Action.FOLD, node, node.order, shape, looped)]
    if _is_long(node):
        return [Task(Action.REDUCE, node, node.order)]
    return [Task(Action.COMPUTE, node, node.order, node.shape, looped_axes(node.shape))]


def copy(target: Node, source: Node, order: float, place: Index | None = None) -> Task:
    return Task(Action.COPY, target, order, source.shape, looped_axes(source.shape), source, place)


def find_reads(task: Task, fused: set[Node]) -> None:
    """Fill in `task.reads`, by following its index through the nodes that fuse into it."""
    unknown = (affine.symbol(f"unknown {k}") for k in itertools.count())

    def read(node: Node, index: Index) -> None:
        if node in fused or node.kind in FREE:
            compute(node, index)
        else:
            task.reads.setdefault(node, []).append(index)

    def compute(node: Node, index: Index) -> None:
        operands = node.inputs
        if node.kind is Kind.VIEW:
            index = affine.substitute(node.detail, index)
        elif node.kind is Kind.RESHAPE:
            fixed = is_written_out(index)
            index = tuple(_written(k) if fixed else next(unknown) for k in operands[0].shape)
        elif node.kind is Kind.REDUCE:
            shape = operands[0].shape[len(index) :]
            looped = looped_axes(shape)
            index += tuple(next(unknown) if k in looped else _written(k) for k in range(len(shape)))
        elif node.kind is Kind.TAKE:
            places = enumerate(affine.substitute(node.detail.mapping, index))
            read(
                operands[0], tuple(next(unknown) if k in node.detail.axes else i for k, i in places)
            )
            operands = operands[1:]
        for operand in dict.fromkeys(operands):
            read(operand, index)

    index = tuple(
        affine.symbol(task.looped.index(axis)) if axis in task.looped else _written(axis)
        for axis in range(len(task.shape))
    )
    target = task.target
    if task.job is Action.COMPUTE:
        compute(target, index)
    elif task.job is Action.REDUCE:
        compute(target, tuple(next(unknown) for _ in target.shape))
    elif task.job in (Action.COPY, Action.FOLD):
        read(task.source or target.inputs[0], index)
    elif task.job is Action.PUT:
        task.reads[target.inputs[0]] = [None]
        for operand in target.inputs[1:]:
            read(operand, index)
    else:
        # A loop's body finds a captured number in its register. All else is passed in memory.
        for operand in target.inputs:
            in_register = target.kind is Kind.LOOP and operand.size == 1
            task.reads[operand] = [() if in_register else None]


def is_written_out(index: Sequence[affine.Place]) -> bool:
    """Whether the index will be plain numbers when the code is written."""
    return all(isinstance(name, tuple) for name in affine.symbols(index))


def _written(axis: int) -> affine.Affine:
    return affine.symbol(("written", axis))


def _folds(node: Node) -> bool:
    if node.kind is not Kind.REDUCE:
        return False
    terms = node.inputs[0].size // node.size
    return terms > max(UNROLLED, node.size) and node.size <= _MOST_TOTALS


def _is_long(node: Node) -> bool:
    if node.kind is not Kind.REDUCE:
        return False
    return node.size > _MOST_TOTALS and node.inputs[0].size >= _MANY_TERMS * node.size


def _rereads(node: Node, operand: Node) -> bool:
    """Whether `node` may read an entry of `operand` twice, or needs it in memory."""
    if node.kind is Kind.TAKE:
        return operand is node.inputs[0]
    if node.kind is Kind.VIEW:
        return node.is_broadcast or node.size > operand.size
    return node.kind in (Kind.RESHAPE, Kind.LOOP, Kind.ROUTINE)


def _precedes_overwrite(node: Node, overwritten: dict[Node, int]) -> bool:
    """Whether it reads part of an array that can be changed in place once that is done."""
    return any(
        overwritten.get(x.base, -1) > node.order and node.size < x.base.size for x in node.inputs
    )
