"""An automaton that has been read into a graph, from which each target makes its kernels."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxvq._compiler.automaton import Jaxprs, PyTree, read
from jaxvq._compiler.graph.nodes import fingerprint
from jaxvq._compiler.primitives import layout
from jaxvq._compiler.primitives.pairs import as_words, from_words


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
