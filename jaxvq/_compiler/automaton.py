"""What a kernel runs for each problem, and its translation into a graph."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvq._compiler.graph import loops
from jaxvq._compiler.graph.affine import Shape
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, FREE, Block, Kind, Node, Unsupported
from jaxvq._compiler.graph.tasks import UNROLLED
from jaxvq._compiler.primitives import layout, translate

PyTree = Any


class Automaton(NamedTuple):
    """Pure JAX functions of one problem, which a kernel runs as

        state = start(problem)
        while not done(state):
            state = trip(problem, state)
            if in_review(state):
                state = review(problem, state)
        return result(problem, state)

    Lanes run side by side, so `trip` may also be given a state that is done or in review,
    and `review` one that is not. Neither may then change what the result will be.
    """

    start: Callable[[PyTree], PyTree]
    trip: Callable[[PyTree, PyTree], PyTree]
    review: Callable[[PyTree, PyTree], PyTree]
    result: Callable[[PyTree, PyTree], PyTree]
    done: Callable[[PyTree], Any]
    in_review: Callable[[PyTree], Any]


class Jaxprs(NamedTuple):
    start: Any
    trip: Any
    review: Any
    result: Any
    flags: Any
    shapes: PyTree
    """Of one problem's result."""


class Stages(NamedTuple):
    """An automaton as blocks. Variables with one name are the same memory in all of them.

    The names are ("input", k), ("state", k), ("output", k), "active", "done" and "in_review".
    """

    shared: Block
    """Computes what depends on no problem. Its values are `hoisted`."""
    start: Block
    """Changes only the active lanes."""
    trip: Block
    review: Block
    result: Block
    inputs: list[Node]
    """The problem's leaves, and then the constant tables."""
    axes: tuple[tuple[int, ...], ...]
    """For each input, the dimensions of the grid of problems that it varies along."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.start, self.trip, self.review, self.result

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
    trip, review = (jax.make_jaxpr(f)(problem, state) for f in (automaton.trip, automaton.review))
    result, shapes = jax.make_jaxpr(automaton.result, return_shape=True)(problem, state)
    flags = jax.make_jaxpr(lambda s: (automaton.done(s), automaton.in_review(s)))(state)
    return Jaxprs(start, trip, review, result, flags, shapes)


def read(
    jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]], has_lanes: bool
) -> tuple[Stages, list[Any]]:
    """The stages, and the values of their tables. Leaf k of the problem varies along `axes[k]`.

    Without lanes, code runs for one problem. No node is then `varying`, and no branch has a mask.
    """
    graph = Graph()
    start, trip, review, result, flags, _ = jaxprs
    inputs = [graph.variable(("input", k), *layout(x), False) for k, x in enumerate(start.in_avals)]

    def variable(name: Any, shape: Shape = (), dtype: np.dtype = BOOL) -> Node:
        return graph.variable(name, shape, dtype, has_lanes)

    def variables(name: str, avals: Sequence[Any]) -> list[Node]:
        return [variable((name, k), *layout(aval)) for k, aval in enumerate(avals)]

    def stage(jaxpr: Any) -> Block:
        with loops.inner_scope(graph) as scope:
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
                new = loops.where(graph, scope.active, new, old)
            signals = [variable("done"), variable("in_review")]
            values = [*new, *translate(graph, flags, new)]
            return Block(scope, tuple(zip(old + signals, values, strict=True)))

    blocks = stage(start), stage(trip), stage(review), stage(result)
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
