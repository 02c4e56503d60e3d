"""Nodes, each an array of one lane, and the scopes that they are computed in."""

import dataclasses
import enum
import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxvq._compiler.graph.affine import Index, Shape, symbols

BOOL, INT32, INT64 = np.dtype(bool), np.dtype("int32"), np.dtype("int64")


class Unsupported(Exception):
    """The program cannot be a native kernel. The message says what stands in the way."""


class TooLong(Unsupported):
    """The program has too many operations."""


class Miscompiled(Exception):
    """The compiler has caught a mistake of its own."""


class Kind(enum.Enum):
    """What a node is. The comments give its inputs, and after the semicolon its `detail`."""

    CONSTANT = enum.auto()  # ; a NumPy scalar's bytes
    IOTA = enum.auto()
    VARIABLE = enum.auto()  # ; a name. Memory that is filled from outside the scope.
    VIEW = enum.auto()  # array; the map from an index of the view to one of the array
    RESHAPE = enum.auto()  # array
    TAKE = enum.auto()  # array, *starts; a Window
    MAP = enum.auto()  # *arrays of the node's shape; the name of an operation on entries
    REDUCE = enum.auto()  # array, whose last axes go; the name of the operation
    ASSEMBLE = enum.auto()  # *pieces; for each, the map from its index to one of the whole
    OWN = enum.auto()  # [array]. A copy that its one user may overwrite.
    PUT = enum.auto()  # OWN, updates, whether each counts, *starts; a Window
    LOOP = enum.auto()  # an OWN for each carry, *what the body reads from outside; a Loop
    ROUTINE = enum.auto()  # *arrays in memory, an OWN for each result first; its name
    RESULT = enum.auto()  # OWN, the LOOP or ROUTINE that overwrote it

    __hash__ = object.__hash__


FREE = frozenset({Kind.CONSTANT, Kind.IOTA, Kind.VIEW, Kind.RESHAPE})
"""Kinds that cost only index arithmetic, and so are never stored."""


@dataclasses.dataclass(eq=False)
class Scope:
    """A body of code. A node lives in the outermost scope that has all its inputs."""

    depth: int
    active: "Node | None" = None
    """The lanes whose results count here. The others may hold anything."""
    may_not_end: bool = False
    """Whether it holds a `while`, which must not run where the program would not run it."""


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    kind: Kind
    inputs: tuple["Node", ...]
    detail: Any
    shape: Shape
    dtype: np.dtype
    varying: bool
    """Whether lanes differ. If not, an entry is one number and not a vector of them."""
    scope: Scope
    order: int
    """Greater than that of every input."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def base(self) -> "Node":
        """The node under any views."""
        return self.inputs[0].base if self.kind in (Kind.VIEW, Kind.RESHAPE) else self

    @property
    def is_broadcast(self) -> bool:
        """Whether it is a view that shows an entry more than once."""
        if self.kind is not Kind.VIEW:
            return False
        return math.prod(self.shape[axis] for axis in symbols(self.detail)) < self.size

    @property
    def known(self) -> Any:
        """The value of every entry if that is one constant, and otherwise None."""
        base = self.base
        return np.frombuffer(base.detail, base.dtype)[0] if base.kind is Kind.CONSTANT else None


class Window(NamedTuple):
    """Entry i lies at `mapping`(i), moved along each of `axes` by entry i of a start."""

    mapping: Index
    axes: tuple[int, ...]
    combine: str | None = None
    """How a PUT joins an update to the old entry. None replaces it."""


class Block(NamedTuple):
    """A scope's work: give each variable its new value, all at once."""

    scope: Scope
    assignments: tuple[tuple[Node, Node], ...]

    def nodes(self) -> list[Node]:
        """What the new values need from this scope, and first of all from outside, in order."""
        values = [value for _, value in self.assignments]
        return reachable(values, lambda node: node.scope is self.scope or node.kind in FREE)

    def captures(self) -> list[Node]:
        """The values that it reads from outer scopes."""
        return [n for n in self.nodes() if n.scope is not self.scope and n.kind not in FREE]


class Loop(NamedTuple):
    """Runs `passes` times. Without that, it runs while its first carry is true in any lane."""

    body: Block
    passes: int | None
    counter: Node | None


def reachable(roots: Iterable[Node], enter: Callable[[Node], bool]) -> list[Node]:
    """The roots, and the inputs of each node found that `enter` admits, in order."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            if enter(node):
                waiting.extend(node.inputs)
    return sorted(found, key=lambda node: node.order)


def fingerprint(blocks: Iterable[Block]) -> str:
    """A digest of all that the blocks compute, which is the same in every process."""
    digest, seen = hashlib.sha256(), set()
    scopes: dict[Scope, int] = {}

    def describe(block: Block) -> None:
        pairs = block.assignments
        digest.update(repr([(variable.order, value.order) for variable, value in pairs]).encode())
        for node in reachable((n for pair in pairs for n in pair), lambda n: n not in seen):
            if node in seen:
                continue
            seen.add(node)
            detail = node.detail
            if node.kind is Kind.LOOP:
                describe(detail.body)
                detail = detail.passes
            scope = scopes.setdefault(node.scope, len(scopes))
            inputs = [operand.order for operand in node.inputs]
            what = node.kind.name, inputs, detail, node.shape, node.dtype.str, node.varying
            digest.update(repr((node.order, scope, what)).encode())

    for block in blocks:
        describe(block)
    return digest.hexdigest()
