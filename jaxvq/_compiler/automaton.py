"""What a kernel runs for each problem, and its translation into a graph."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvq._compiler.graph import build
from jaxvq._compiler.graph.affine import Shape
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, FREE, Block, Kind, Node, Unsupported, fingerprint
from jaxvq._compiler.graph.tasks import UNROLLED
from jaxvq._compiler.primitives import layout, translate
from jaxvq._compiler.primitives.table import as_words, from_words

PyTree = Any


class Automaton(NamedTuple):
    """Pure JAX functions of one problem, which a kernel runs as

        state = start(problem)
        while not done(state):
            state = step(problem, state)
            if is_waiting(state):
                state = slow_step(problem, state)
        return result(problem, state)

    Lanes run side by side, so `step` may also be given a state that is done or waiting,
    and `slow_step` one that is not. Neither may then change what the result will be.
    """

    start: Callable[[PyTree], PyTree]
    step: Callable[[PyTree, PyTree], PyTree]
    slow_step: Callable[[PyTree, PyTree], PyTree]
    result: Callable[[PyTree, PyTree], PyTree]
    done: Callable[[PyTree], Any]
    is_waiting: Callable[[PyTree], Any]


class Jaxprs(NamedTuple):
    start: Any
    step: Any
    slow_step: Any
    result: Any
    flags: Any
    shapes: PyTree
    """Of one problem's result."""


class Stages(NamedTuple):
    """An automaton as blocks. Variables with one name are the same memory in all of them.

    The names are ("input", k), ("state", k), ("output", k), "active", "done" and "is_waiting".
    """

    shared: Block
    """Computes what depends on no problem. Its values are `hoisted`."""
    start: Block
    """Changes only the active lanes."""
    step: Block
    slow_step: Block
    result: Block
    inputs: list[Node]
    """The problem's leaves, and then the constant tables."""
    axes: tuple[tuple[int, ...], ...]
    """For each input, the dimensions of the grid of problems that it varies along."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.start, self.step, self.slow_step, self.result

    @property
    def hoisted(self) -> list[Node]:
        found = {node for block in self.blocks for node in block.captures()}
        return sorted((x for x in found if x.kind is not Kind.VARIABLE), key=lambda x: x.order)

    @property
    def shared_inputs(self) -> list[Node]:
        return [node for node, axes in zip(self.inputs, self.axes, strict=True) if not axes]


def trace(automaton: Automaton, problem: PyTree) -> Jaxprs:
    """`problem` has the shapes of one problem."""
    start, state = jax.make_jaxpr(automaton.start, return_shape=True)(problem)
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
    step, slow_step = (
        jax.make_jaxpr(f)(problem, state) for f in (automaton.step, automaton.slow_step)
    )
    result, shapes = jax.make_jaxpr(automaton.result, return_shape=True)(problem, state)
    flags = jax.make_jaxpr(lambda s: (automaton.done(s), automaton.is_waiting(s)))(state)
    return Jaxprs(start, step, slow_step, result, flags, shapes)


def read(
    jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], has_lanes: bool
) -> tuple[Stages, list[Any]]:
    """The stages, and the values of their tables. Leaf k of the problem varies along `axes[k]`.

    Without lanes, code runs for one problem. No node is then `varying`, and no branch has a mask.
    """
    graph = Graph()
    start, step, slow_step, result, flags, _ = jaxprs
    inputs = [graph.variable(("input", k), *layout(x), False) for k, x in enumerate(start.in_avals)]

    def variable(name: Any, shape: Shape = (), dtype: np.dtype = BOOL) -> Node:
        return graph.variable(name, shape, dtype, has_lanes)

    def variables(name: str, avals: Sequence[Any]) -> list[Node]:
        return [variable((name, k), *layout(aval)) for k, aval in enumerate(avals)]

    def stage(jaxpr: Any) -> Block:
        with build.inner_scope(graph) as scope:
            scope.active = variable("active") if has_lanes else None
            given = [
                variable(x.detail, x.shape, x.dtype) if dimensions else x
                for x, dimensions in zip(inputs, axes, strict=True)
            ]
            old = variables("state", start.out_avals)
            new = translate(graph, jaxpr, given if jaxpr is start else given + old)
            if jaxpr is result:
                outputs = variables("output", result.out_avals)
                return Block(scope, tuple(zip(outputs, new, strict=True)))
            if [(x.shape, x.dtype) for x in new] != [(x.shape, x.dtype) for x in old]:
                raise Unsupported("the state changes its shape or dtype")
            if jaxpr is start and scope.active is not None:
                new = build.where(graph, scope.active, new, old)
            signals = [variable("done"), variable("is_waiting")]
            values = [*new, *translate(graph, flags, new)]
            return Block(scope, tuple(zip(old + signals, values, strict=True)))

    blocks = stage(start), stage(step), stage(slow_step), stage(result)
    inputs += [node for node, _ in graph.tables]
    axes = (*axes, *[()] * len(graph.tables))
    stages = Stages(Block(graph.root, ()), *blocks, inputs, axes)
    return stages, [table for _, table in graph.tables]


def all_nodes(block: Block) -> Iterator[Node]:
    """Those of its loops and branches too."""
    for node in block.nodes():
        yield node
        if node.kind is Kind.LOOP and node.scope is block.scope:
            yield from all_nodes(node.detail.body)


def work(block: Block, width: int = 1) -> int:
    """About how many runs of `width` entries it computes, in one pass of each open loop."""
    total = 0
    for node in block.nodes():
        if node.scope is not block.scope or node.kind in FREE or node.kind is Kind.VARIABLE:
            continue
        if node.kind is Kind.LOOP:
            total += (node.detail.passes or 1) * work(node.detail.body, width)
        else:
            size = node.inputs[0].size if node.kind is Kind.REDUCE else node.size
            total += size if size <= UNROLLED else -(-size // width)
    return total


class Signature(NamedTuple):
    """Between the pytrees of a solve and the plain arrays of a kernel."""

    tables: list[Any]
    result: PyTree
    """The shapes of one problem's result."""

    def operands(self, leaves: Sequence[Any]) -> list[Any]:
        return [*map(as_words, leaves), *self.tables]

    def outputs(self, grid: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
        layouts = map(layout, jax.tree.leaves(self.result))
        return [jax.ShapeDtypeStruct(grid + shape, dtype) for shape, dtype in layouts]

    def results(self, outputs: Sequence[Array]) -> PyTree:
        shapes, structure = jax.tree.flatten(self.result)
        return jax.tree.unflatten(structure, map(from_words, outputs, shapes))


class Source(abc.ABC):
    """For problems of one form, in a grid of any size."""

    has_lanes: ClassVar[bool]
    """Whether one instruction serves several problems, so that branches need masks."""

    def __init__(self, jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], rank: int) -> None:
        """Leaf k of a problem varies along `axes[k]` of the grid's `rank` dimensions."""
        self.stages, tables = read(jaxprs, axes, self.has_lanes)
        self.signature, self.rank = Signature(tables, jaxprs.shapes), rank
        inputs = [(node.order, node.shape, node.dtype.str) for node in self.stages.inputs]
        self.description = fingerprint(self.stages.blocks), inputs, self.stages.axes, rank
        """All that shapes the code."""

    @abc.abstractmethod
    def compile(self, count: int) -> Any:
        """A kernel that suits `count` problems. It can run any number of them."""

    @abc.abstractmethod
    def why_slower(self, count: int) -> str | None:
        """Why XLA would run `count` problems faster, if it would."""
