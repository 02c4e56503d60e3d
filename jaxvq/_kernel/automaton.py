"""What a kernel runs for each problem, and its translation into a graph."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxvq._kernel.graph import loops
from jaxvq._kernel.graph.build import Graph
from jaxvq._kernel.graph.nodes import BOOL, Block, Kind, Node, Unsupported
from jaxvq._kernel.primitives import layout, translate

PyTree = Any


class Automaton(NamedTuple):
    """Pure JAX functions of one problem, which a kernel runs as

        state = start(problem)
        while not done(state):
            state = step(problem, state)
            if wants_detour(state):
                state = detour(problem, state)
        return result(problem, state)

    Lanes run side by side, so `step` may also be given a state that is done or wants a detour,
    and `detour` one that does not. Neither may then change what the result will be.
    """

    start: Callable[[PyTree], PyTree]
    step: Callable[[PyTree, PyTree], PyTree]
    detour: Callable[[PyTree, PyTree], PyTree]
    result: Callable[[PyTree, PyTree], PyTree]
    done: Callable[[PyTree], Any]
    wants_detour: Callable[[PyTree], Any]


class Jaxprs(NamedTuple):
    start: Any
    step: Any
    detour: Any
    result: Any
    flags: Any
    shapes: PyTree
    """Of one problem's result."""


class Stages(NamedTuple):
    """An automaton as blocks. Variables with one name are the same memory in all of them.

    The names are ("input", k), ("state", k), ("output", k), "active", "done" and "wants_detour".
    """

    shared: Block
    """Computes once for a thread what depends on no lane."""
    start: Block
    """Changes only the active lanes."""
    step: Block
    detour: Block
    result: Block
    inputs: list[Node]
    """The problem's leaves, and then the constant tables."""
    axes: tuple[tuple[int, ...], ...]
    """For each input, the dimensions of the grid of problems that it varies along."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.start, self.step, self.detour, self.result

    @property
    def hoisted(self) -> list[Node]:
        found = {node for block in self.blocks for node in block.captures()}
        return sorted((x for x in found if x.kind is not Kind.VARIABLE), key=lambda x: x.order)


def trace(automaton: Automaton, problem: PyTree) -> Jaxprs:
    """`problem` has the shapes of one problem."""
    start, state = jax.make_jaxpr(automaton.start, return_shape=True)(problem)
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
    step, detour = (jax.make_jaxpr(f)(problem, state) for f in (automaton.step, automaton.detour))
    result, shapes = jax.make_jaxpr(automaton.result, return_shape=True)(problem, state)
    flags = jax.make_jaxpr(lambda s: (automaton.done(s), automaton.wants_detour(s)))(state)
    return Jaxprs(start, step, detour, result, flags, shapes)


def read(jaxprs: Jaxprs, axes: Sequence[tuple[int, ...]]) -> tuple[Stages, list[Any]]:
    """The stages, and the values of their tables. Leaf k of the problem varies along `axes[k]`."""
    graph = Graph()
    start, step, detour, result, flags, _ = jaxprs
    inputs = [
        graph.variable(("input", k), *layout(leaf), varying=bool(dimensions))
        for k, (leaf, dimensions) in enumerate(zip(start.in_avals, axes, strict=True))
    ]

    def stage(jaxpr: Any) -> Block:
        with loops.inner_scope(graph) as scope:
            scope.active = graph.variable("active", (), BOOL, True)
            given = [
                graph.variable(x.detail, x.shape, x.dtype, True) if x.varying else x for x in inputs
            ]
            old = _variables(graph, "state", start.out_avals)
            new = translate(graph, jaxpr, given if jaxpr is start else given + old)
            if jaxpr is result:
                outputs = _variables(graph, "output", result.out_avals)
                return Block(scope, tuple(zip(outputs, new, strict=True)))
            if [(x.shape, x.dtype) for x in new] != [(x.shape, x.dtype) for x in old]:
                raise Unsupported("the state changes its shape or dtype")
            if jaxpr is start:
                new = loops.where(graph, scope.active, new, old)
            signals = [graph.variable(name, (), BOOL, True) for name in ("done", "wants_detour")]
            values = [*new, *translate(graph, flags, new)]
            return Block(scope, tuple(zip(old + signals, values, strict=True)))

    blocks = stage(start), stage(step), stage(detour), stage(result)
    inputs += [node for node, _ in graph.tables]
    axes = (*axes, *[()] * len(graph.tables))
    stages = Stages(Block(graph.root, ()), *blocks, inputs, axes)
    return stages, [table for _, table in graph.tables]


def _variables(graph: Graph, name: str, avals: Sequence[Any]) -> list[Node]:
    return [graph.variable((name, k), *layout(aval), True) for k, aval in enumerate(avals)]
