"""A block's tasks in order: which work in place, which share a loop, and what needs memory."""

import collections
import dataclasses
import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxvq._compiler.graph import affine, tasks
from jaxvq._compiler.graph.affine import Index
from jaxvq._compiler.graph.nodes import FREE, Block, Kind, Miscompiled, Node
from jaxvq._compiler.graph.tasks import Action, Task


class Schedule(NamedTuple):
    steps: list[list[Task]]
    """The tasks of a step share their loops."""
    in_memory: set[Node]
    """Other stored nodes live in registers."""
    last_step: dict[Node, int]
    """After this step, the memory that a node was given is free."""


def schedule(block: Block, kept: Sequence[Node] = ()) -> Schedule:
    """`kept` nodes are computed too, and outlive the block."""
    changes = [(old, new) for old, new in block.assignments if old is not new and old.size]
    nodes = Block(block.scope, (*changes, *((x, x) for x in kept))).nodes()
    given = FREE | {Kind.VARIABLE}
    local = {x for x in nodes if x.scope is block.scope and x.kind not in given}
    stored = tasks.choose_stored(nodes, [*(new for _, new in changes), *kept, *kept], local)
    work = [task for node in nodes if node in stored for task in tasks.tasks_for(node)]
    assignments = [tasks.copy(old, new, math.inf) for old, new in changes]
    fused = local - stored
    for task in work + assignments:
        tasks.find_reads(task, fused)

    plan = _Scheduler(work, assignments)
    plan.work_in_place(stored - set(kept))
    plan.order_assignments()
    steps = plan.share_loops()
    in_memory = plan.needing_memory(steps) | {x for x in kept if x.size > 1}
    last_step = {
        plan.home(node): number
        for number, step in enumerate(steps)
        for task in step
        for node in (task.target, *task.reads)
    }
    own = (in_memory & (stored | plan.temporaries)) - set(map(plan.home, kept))
    return Schedule(steps, in_memory, {x: k for x, k in last_step.items() if x in own})


class _Scheduler:
    def __init__(self, work: list[Task], assignments: list[Task]) -> None:
        self.work, self.assignments = work, assignments
        self.variables = {task.target for task in assignments}
        self.temporaries: set[Node] = set()
        self.writers: dict[Node, list[Task]] = collections.defaultdict(list)
        self.waits: dict[Task, dict[Task, bool]] = collections.defaultdict(dict)
        """For each task, those that come first, and whether the same pass of a loop will do."""
        for task in work:
            self.writers[task.target].append(task)

    def home(self, node: Node) -> Node:
        """The node whose memory this one has taken over."""
        while (writers := self.writers.get(node)) and writers[0].job in (Action.RENAME, Action.PUT):
            node = node.inputs[0]
        return node

    def work_in_place(self, disposable: set[Node]) -> None:
        """Drop the copy before an overwrite if nothing reads the original afterwards."""
        readers = collections.defaultdict(list)
        for task in self.work + self.assignments:
            for node in task.reads:
                readers[node].append(task)
        for task in self.work:
            source = task.source
            if task.target.kind is not Kind.OWN or source is None:
                continue
            others = [reader for reader in readers[source] if reader is not task]
            if (
                (source in disposable or source in self.variables)
                and source.varying == task.target.varying
                and all(reader.order < task.order for reader in others)
            ):
                task.job, task.shape, task.looped = Action.RENAME, (), ()
                task.reads = {source: [None]}
                self.waits[task] |= dict.fromkeys(others, False)

    def order_assignments(self) -> None:
        """A variable is written after its last reader. New values count as readers."""
        pending = [t for t in self.assignments if t.source and self.home(t.source) is not t.target]
        self.assignments = []
        for task in pending:
            variable = task.target
            if any(self.home(node) in self.variables for node in task.reads):
                task.target = dataclasses.replace(variable, kind=Kind.MAP)
                self.temporaries.add(task.target)
                self.writers[task.target].append(task)
                self.work.append(task)
                task = tasks.copy(variable, task.target, math.inf)
                tasks.find_reads(task, set())
            self.assignments.append(task)
        writer_of = {task.target: task for task in self.assignments}
        for reader in self.work:
            for node, indices in reader.reads.items():
                if writer := writer_of.get(self.home(node)):
                    beside = node is writer.target and _in_step(writer, reader, indices)
                    self.waits[writer][reader] = beside and self.waits[writer].get(reader, True)

    def share_loops(self) -> list[list[Task]]:
        """Take tasks as they become ready, and with each loop all others that fit into it."""
        every = self.work + self.assignments
        followers = collections.defaultdict(list)
        for task in every:
            for node, indices in task.reads.items():
                for writer in self.writers.get(node, ()):
                    self.waits[task].setdefault(writer, _in_step(writer, task, indices))
            for earlier in self.waits[task]:
                followers[earlier].append(task)
        missing = {task: len(self.waits[task]) for task in every}
        # Work without a loop goes first, since it can only let more tasks share the next loop.
        rank = {task: (bool(task.looped), number) for number, task in enumerate(every)}
        ready = [(rank[task], task) for task in every if not missing[task]]
        heapq.heapify(ready)
        steps = []
        while ready:
            step = [heapq.heappop(ready)[1]]
            if extents := step[0].extents:
                step += [task for _, task in sorted(ready) if task.extents == extents]
                ready = sorted(entry for entry in ready if entry[1].extents != extents)
            members = set(step)
            for member in step:
                for task in followers[member]:
                    missing[task] -= 1
                    if missing[task]:
                        continue
                    if extents and all(ok for t, ok in self.waits[task].items() if t in members):
                        step.append(task)
                        members.add(task)
                    else:
                        heapq.heappush(ready, (rank[task], task))
            steps.append(step)
        if sum(map(len, steps)) < len(every):
            raise Miscompiled("its tasks wait for each other")
        return steps

    def needing_memory(self, steps: list[list[Task]]) -> set[Node]:
        step_of = {task: step for step in steps for task in step}

        def in_registers(writer: Task, reader: Task, indices: list[Index | None]) -> bool:
            if writer.job is Action.REDUCE:
                return False
            if writer.job is Action.FOLD or not writer.looped:
                return all(index is not None and tasks.is_written_out(index) for index in indices)
            return step_of[writer] is step_of[reader]

        return {task.target for task in self.work if task.target.kind is Kind.OWN} | {
            node
            for reader in step_of
            for node, indices in reader.reads.items()
            if not all(in_registers(w, reader, indices) for w in self.writers.get(node, ()))
        }


def _in_step(writer: Task, reader: Task, indices: list[Index | None]) -> bool:
    """Whether each pass of the reader's loops reads only what that pass of the writer's writes."""
    if writer.job not in (Action.COMPUTE, Action.COPY) or writer.place is not None:
        return False
    if not writer.looped or writer.extents != reader.extents:
        return False
    counters = [affine.symbol(k) for k in range(len(writer.looped))]
    return all(
        index is not None
        and [index[axis] for axis in writer.looped] == counters
        and tasks.is_written_out([i for axis, i in enumerate(index) if axis not in writer.looped])
        for index in indices
    )
