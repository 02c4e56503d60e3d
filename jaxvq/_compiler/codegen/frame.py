"""What the loops of both targets are made of: an automaton's variables, and its stages as code."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvq._compiler.automaton import Stages, work
from jaxvq._compiler.codegen.blocks import Writer
from jaxvq._compiler.codegen.memory import Buffer, Scratch
from jaxvq._compiler.graph.nodes import Block, Kind, Node
from jaxvq._compiler.maths.values import Value


class Frame(Writer):
    def __init__(self, scratch: Scratch, stages: Stages, given: dict[Node, Buffer]) -> None:
        """The nodes in `given` have their memory already."""
        super().__init__(scratch.code, scratch)
        self.stages, self.buffers = stages, dict(given)
        nodes = [x for block in stages.blocks for x in block_variables(block) if x not in given]
        self.variables = scratch.allocate_all({x.detail: x for x in nodes})
        """By their names, which all stages share."""
        self.buffers |= {x: self.variables[x.detail] for x in nodes}

    def run(self, stage: Block) -> None:
        with self.code.nested():
            self.block(stage)

    def register(self, name: str, dtype: np.dtype, first: int, varying: bool = False) -> Buffer:
        """A number of the loop's own."""
        node = Node(Kind.VARIABLE, (), name, (), dtype, varying, self.stages.shared.scope, 0)
        buffer = self.scratch.allocate(node, lasting=True)
        buffer.store(0, self.code.constant(first, dtype))
        return buffer


def block_variables(block: Block) -> list[Node]:
    used: list[Any] = [block.scope.active, *(x for x, _ in block.assignments), *block.nodes()]
    return [x for x in used if x and x.kind is Kind.VARIABLE and x.scope is block.scope]


def row_of_input(row: Value, grid: Sequence[Value], axes: Sequence[int]) -> Value:
    """Where a problem finds its data in an input that has only some of the grid's dimensions."""
    if len(axes) == len(grid) and list(axes) == sorted(axes):
        return row
    places = [row] * len(grid)
    for axis in range(len(grid) - 1, 0, -1):
        places[axis - 1], places[axis] = places[axis] / grid[axis], places[axis] % grid[axis]
    own = places[axes[0]]
    for axis in axes[1:]:
        own = own * grid[axis] + places[axis]
    return own


# When the lanes of a vector, or the threads of a warp, take a rare stage. All of them pay for it.
#
# A stage may come in runs. A lane that wants to begin one waits for others to share it, but only
# until the waiting has cost as much as the last run did. So little is lost when no other lane
# comes. Results are the same whenever a stage is taken.


class Timetable:
    def __init__(self, frame: Frame, lanes: int, dtype: np.dtype, entries: int) -> None:
        """`dtype` is that of the code's masks, and the stage computes so many `entries`."""
        self.code = frame.code
        # In steps of one lane, the unit in which waiting is counted.
        self.price = math.ceil(lanes * entries / max(work(frame.stages.step), 1))
        self.waited, self.on_a_run, self.run_cost = (
            frame.register(name, dtype, 0) for name in ("waited", "run", "run's cost")
        )

    def is_due(self, wanting: Value, active: Value) -> Value:
        """Asked once for each step."""
        waiting, working = self.code.mask(wanting & active), self.code.mask(active)
        left, cost = self.on_a_run.load(0) & waiting, self.run_cost.load(0)
        waited, goes_on = self.waited.load(0) + waiting.call("ctpop"), left.ne(0)
        begins = left.eq(0) & waiting.ne(0) & (waiting.eq(working) | (waited >= cost))
        due = goes_on | begins
        self.on_a_run.store(0, begins.select(waiting, left))
        self.run_cost.store(0, due.select(goes_on.select(cost, 0) + self.price, cost))
        self.waited.store(0, due.select(waited.like(0), waited))
        return due
