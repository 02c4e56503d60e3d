"""When a thread takes a detour, which all its lanes pay for whether they want it or not.

Detours come in runs, such as the probes of one review. A lane that wants to begin a run waits for
others to share it, but only until the waiting has cost as much as the last run did. So little is
lost when no other lane comes. Results are the same whenever a detour is taken.
"""

import math
from collections.abc import Callable

from jaxvq._kernel.automaton import Stages
from jaxvq._kernel.codegen.code import Code
from jaxvq._kernel.codegen.memory import Buffer
from jaxvq._kernel.codegen.values import Value
from jaxvq._kernel.graph.nodes import FREE, Block, Kind


class Timetable:
    def __init__(self, code: Code, stages: Stages, register: Callable[[str], Buffer]) -> None:
        """`register` gives a number of the thread's own, which starts at zero."""
        self.code = code
        # In steps of one lane, the unit in which waiting is counted.
        self.price = math.ceil(code.lanes * _work(stages.detour) / max(_work(stages.step), 1))
        self.waited, self.on_a_run, self.run_cost = map(register, ("waited", "run", "run's cost"))

    def is_due(self, wanting: Value, active: Value) -> Value:
        """Asked once after each step."""
        waiting, working = self.code.mask(wanting & active), self.code.mask(active)
        left, cost = self.on_a_run.load(0) & waiting, self.run_cost.load(0)
        waited, goes_on = self.waited.load(0) + waiting.call("ctpop"), left.ne(0)
        begins = left.eq(0) & waiting.ne(0) & (waiting.eq(working) | (waited >= cost))
        due = goes_on | begins
        self.on_a_run.store(0, begins.select(waiting, left))
        self.run_cost.store(0, due.select(goes_on.select(cost, 0) + self.price, cost))
        self.waited.store(0, due.select(waited.like(0), waited))
        return due


def _work(block: Block) -> int:
    """About how many entries a block computes, if each branch and open loop is entered once."""
    total = 0
    for node in block.nodes():
        if node.scope is not block.scope or node.kind in FREE or node.kind is Kind.VARIABLE:
            continue
        if node.kind is Kind.LOOP:
            total += (node.detail.passes or 1) * _work(node.detail.body)
        else:
            total += node.inputs[0].size if node.kind is Kind.REDUCE else node.size
    return total
