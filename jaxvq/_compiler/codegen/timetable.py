"""When the lanes of a vector, or the threads of a warp, take a rare stage. All of them pay for it.

A stage may come in runs, as the reviews of one survey do. A lane that wants to begin a run waits
for others to share it, but only until the waiting has cost as much as the last run did. So little
is lost when no other lane comes. Results are the same whenever a stage is taken.
"""

import math

import numpy as np

from jaxvq._compiler.automaton import work
from jaxvq._compiler.codegen.frame import Frame
from jaxvq._compiler.maths.values import Value


class Timetable:
    def __init__(self, frame: Frame, lanes: int, dtype: np.dtype, entries: int) -> None:
        """`dtype` is that of the code's masks, and the stage computes so many `entries`."""
        self.code = frame.code
        # In trips of one lane, the unit in which waiting is counted.
        self.price = math.ceil(lanes * entries / max(work(frame.stages.trip), 1))
        self.waited, self.on_a_run, self.run_cost = (
            frame.register(name, dtype, 0) for name in ("waited", "run", "run's cost")
        )

    def is_due(self, wanting: Value, active: Value) -> Value:
        """Asked once for each trip."""
        waiting, working = self.code.mask(wanting & active), self.code.mask(active)
        left, cost = self.on_a_run.load(0) & waiting, self.run_cost.load(0)
        waited, goes_on = self.waited.load(0) + waiting.call("ctpop"), left.ne(0)
        begins = left.eq(0) & waiting.ne(0) & (waiting.eq(working) | (waited >= cost))
        due = goes_on | begins
        self.on_a_run.store(0, begins.select(waiting, left))
        self.run_cost.store(0, due.select(goes_on.select(cost, 0) + self.price, cost))
        self.waited.store(0, due.select(waited.like(0), waited))
        return due
