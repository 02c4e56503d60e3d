"""A rehearsal of a schedule, which shows that every read finds the write that it should.

It follows what each piece of memory holds from step to step. What a task reads is taken from the
graph and not from the scheduler, so that one mistake cannot be made twice.
"""

from collections.abc import Hashable, Sequence

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.nodes import FREE, Block, Kind, Miscompiled, Node, reachable
from jaxvq._compiler.graph.schedule import Schedule
from jaxvq._compiler.graph.tasks import Action, Task, is_written_out


def verify(block: Block, plan: Schedule, kept: Sequence[Node] = ()) -> None:
    """Raise `Miscompiled` if the plan reads anything freed, overwritten or unset."""
    memory = _Contents(block, plan)
    freed_after: dict[int, list[Node]] = {}
    for node, number in plan.last_step.items():
        freed_after.setdefault(number, []).append(node)
    for number, step in enumerate(plan.steps):
        memory.run(step)
        for node in freed_after.get(number, ()):
            memory.free(node)
    for variable, value in block.assignments:
        if variable.size:
            memory.expect(variable, value)
    for node in kept:
        memory.expect(node, node)
        _require(node.size == 1 or node in plan.in_memory, "keeps no memory for", node)


class _Contents:
    def __init__(self, block: Block, plan: Schedule) -> None:
        self.scope, self.in_memory = block.scope, plan.in_memory
        self.variables = {variable for variable, _ in block.assignments}
        self.stored = {task.target for step in plan.steps for task in step}
        self.homes: dict[Node, Node] = {}
        """For a node that works in place, the one whose memory that is."""
        self.contents: dict[Node, Hashable] = {}
        self.pieces: dict[Node, int] = {}
        self.writes: dict[Node, tuple[Task, list[Task]]] = {}
        """The task that last wrote each node, and its step."""
        self.copies: dict[Node, Node] = {}
        """The value that each temporary stands for."""

    def run(self, step: list[Task]) -> None:
        readers: list[tuple[Task, Node]] = []
        for task in step:
            _require(task.extents == step[0].extents, "shares unequal loops with", task.target)
            for node in self._reads(task):
                self._read(task, node, step)
                if task.job is not Action.PUT or node is not task.target.inputs[0]:
                    readers.append((task, node))
            self._write(task, step)
            if task.job not in (Action.RENAME, Action.CALL):
                # A later pass of the loops must not read what this pass has overwritten.
                home = self._home(task.target)
                for reader, node in readers:
                    if self._home(node) is home:
                        _require(_same_entries(task, reader, node), "overwrites in a loop", node)

    def free(self, node: Node) -> None:
        is_ours = node in self.stored and node not in self.variables
        _require(is_ours, "frees memory that it was lent", node)
        _require(self.contents.get(self._home(node)) != "freed", "frees twice", node)
        self.contents[self._home(node)] = "freed"

    def expect(self, node: Node, value: Hashable) -> None:
        """The node's memory must hold this value."""
        given = node in self.variables or (node not in self.stored and node.detail != "blank")
        found = self.contents.get(self._home(node), node if given else "unset")
        state = found if isinstance(found, str) else "overwritten"
        _require(found == value, f"reads memory that is {state}, for", node)

    def _reads(self, task: Task) -> list[Node]:
        def is_fused(node: Node) -> bool:
            local = node.scope is self.scope and node.kind is not Kind.VARIABLE
            return node.kind in FREE or (local and node not in self.stored)

        operands = [task.source] if task.job is Action.COPY and task.source else task.target.inputs
        found = reachable(operands, is_fused)
        for node in filter(is_fused, found):
            _require(node.kind in _COMPUTABLE, "never computes", node)
        return [node for node in found if not is_fused(node)]

    def _read(self, task: Task, node: Node, step: list[Task]) -> None:
        target = task.target
        if target.kind is Kind.RESULT and node is target.inputs[0]:
            return self.expect(node, target.inputs)
        self.expect(node, self.copies.get(node, node))
        if node not in self.writes or node.kind in (Kind.LOOP, Kind.ROUTINE):
            return None
        writer, its_step = self.writes[node]
        if its_step is step:
            _require(_same_entries(writer, task, node), "reads ahead of the loop that writes", node)
        elif self._home(node) not in self.in_memory and self._home(node) not in self.variables:
            held = writer.job is Action.FOLD or (
                not writer.looped and writer.job is not Action.REDUCE
            )
            indices = task.reads.get(node, [None])
            known = all(index is not None and is_written_out(index) for index in indices)
            _require(held and known, "keeps no memory for", node)
        return None

    def _write(self, task: Task, step: list[Task]) -> None:
        target, value = task.target, task.target
        if task.job in (Action.RENAME, Action.PUT):
            home = self.homes[target] = self._home(target.inputs[0])
            is_ours = home in self.stored or home in self.variables
            _require(is_ours, "overwrites what it was lent", home)
        elif task.job is Action.CALL:
            for owned in target.inputs:
                if owned.kind is Kind.OWN:
                    self.contents[self._home(owned)] = owned, target
        elif task.place is not None and task.source is not None:
            self.pieces[target] = self.pieces.get(target, 0) + task.source.size
            if self.pieces[target] != target.size:
                return
        elif task.job is Action.COPY and task.source is not None and target.kind is not Kind.OWN:
            value = self.copies.get(task.source, task.source)
            if target not in self.variables:
                self.copies[target] = value
        _require(self.contents.get(self._home(target)) != "freed", "writes after freeing", target)
        self.contents[self._home(target)] = value
        self.writes[target] = task, step

    def _home(self, node: Node) -> Node:
        return self.homes.get(node, node)


_COMPUTABLE = FREE | {Kind.MAP, Kind.TAKE, Kind.REDUCE}


def _same_entries(writer: Task, reader: Task, node: Node) -> bool:
    """Whether, in each pass of their loops, the reader touches only what is written."""
    if (
        writer.job not in (Action.COMPUTE, Action.COPY)
        or writer.place is not None
        or not writer.looped
    ):
        return False
    counters = {axis: affine.symbol(k) for k, axis in enumerate(writer.looped)}
    return all(
        index is not None
        and all(
            place == counters[axis] if axis in counters else is_written_out([place])
            for axis, place in enumerate(index)
        )
        for index in reader.reads.get(node, [None])
    )


def _require(holds: bool, fault: str, node: Node) -> None:
    if not holds:
        raise Miscompiled(f"its plan {fault} a {node.kind.name} of shape {node.shape}")
