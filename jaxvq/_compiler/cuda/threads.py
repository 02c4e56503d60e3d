"""A warp's loop. A thread that ends hands in its result and takes the next problem.

The loop is flat, so that threads in different parts of their solves still share every step. They
wait a little to share an exchange of problems, as they do for a slow step.
"""

import dataclasses
from typing import Any

from llvmlite import ir

from jaxvq._compiler.automaton import Stages, work
from jaxvq._compiler.codegen.blocks import Writer
from jaxvq._compiler.codegen.frame import Frame, Timetable, block_variables
from jaxvq._compiler.codegen.memory import Buffer, Scratch, as_place
from jaxvq._compiler.cuda.memory import AMPLE, ThreadMemory, budget_for, local_memory
from jaxvq._compiler.cuda.warp import WARP, Input, Queue, Warp
from jaxvq._compiler.graph.nodes import BOOL, INT32, INT64, Block, Kind, Node
from jaxvq._compiler.maths.values import Value

# The work that all problems share. One thread does it, in a small kernel that runs first.
#
# Its results lie at the start of one array in the device's memory, and its temporaries after them.

SHARE_NAME = "jaxvq_share"


def write_shared_work(stages: Stages) -> tuple[ir.Module, int]:
    """The kernel, from the inputs that do not vary to that array, and the array's bytes."""
    inputs = stages.shared_inputs
    code = Warp(SHARE_NAME, len(inputs) + 1, AMPLE.longest)
    results, size = shared_results(code, stages, array := code.function.args[-1])
    memory = ThreadMemory(code, array, AMPLE)
    memory.size = size
    writer = Writer(code, memory)
    writer.buffers |= {node: code.argument(k, node.dtype) for k, node in enumerate(inputs)}
    variables = {
        dataclasses.replace(node, kind=Kind.VARIABLE, inputs=(), detail="shared"): node
        for node in results
    }
    writer.buffers |= {variable: results[node] for variable, node in variables.items()}
    writer.block(Block(stages.shared.scope, tuple(variables.items())))
    code.builder.ret_void()
    return code.function.module, memory.size


def shared_results(code: Warp, stages: Stages, array: Any) -> tuple[dict[Node, Buffer], int]:
    """Where each result lies in the array, and the bytes that they take."""
    layout = Scratch(code, array)
    return {node: layout.allocate(node) for node in stages.hoisted}, layout.size


NAME = "jaxvq_solve"

# A thread's row is the problem that it holds, or one of these.
_NEW, _RETIRED = -1, -2

# What an entry that is moved in an exchange costs, in entries of a step. That includes the
# branches which a problem takes only at its start.
_MOVE = 6


def write_kernel(stages: Stages, rank: int) -> tuple[ir.Module, int]:
    """The kernel for a grid of `rank` dimensions, and the bytes of a thread's local memory.

    It takes the header, the shared results and the inputs, and gives the header and the outputs.
    """
    budget = budget_for(stages)
    code = Warp(NAME, count_arguments(stages), budget.longest)
    with local_memory(code, budget, _used_in(stages.step)) as memory:
        _Threads(code, memory, stages, rank).run()
    return code.function.module, memory.size


def count_arguments(stages: Stages) -> int:
    return 3 + len(stages.inputs) + len(stages.result.assignments)


def _used_in(block: Block) -> set[Any]:
    """The names of the variables that a block changes, or reads in order to."""
    changes = Block(
        block.scope, tuple(pair for pair in block.assignments if pair[0] is not pair[1])
    )
    return {node.detail for node in block_variables(changes)}


class _Threads:
    def __init__(self, code: Warp, memory: Scratch, stages: Stages, rank: int) -> None:
        self.code, self.stages = code, stages
        outputs = [node for node, _ in stages.result.assignments]
        header = 2 + len(stages.inputs)
        self.queue = Queue(code, code.argument(header, INT32), rank)
        self.outputs = {x: code.argument(k, x.dtype) for k, x in enumerate(outputs, header + 1)}
        inputs = {x: code.argument(k, x.dtype) for k, x in enumerate(stages.inputs, 2)}
        shared, _ = shared_results(code, stages, code.function.args[1])
        self.frame = frame = Frame(memory, stages, inputs | shared | self.outputs)
        self.inputs = [
            Input(node, axes, frame.variables[node.detail], inputs[node])
            for node, axes in zip(stages.inputs, stages.axes, strict=True)
            if axes and node.detail in frame.variables
        ]
        self.row = frame.register("row", INT32, _NEW)
        self.slow_steps = Timetable(frame, WARP, INT32, work(stages.slow_step))
        moved = [x for x, _ in (*stages.start.assignments, *stages.result.assignments)]
        moved += [leaf.node for leaf in self.inputs]
        entries = _MOVE * sum(x.size for x in moved)
        self.exchanges = Timetable(frame, WARP, INT32, entries)

    def run(self) -> None:
        code, frame, stages = self.code, self.frame, self.stages
        done, is_waiting = frame.variables["done"], frame.variables["is_waiting"]
        done.store(0, code.constant(True, BOOL))
        is_waiting.store(0, code.constant(False, BOOL))

        def one_round() -> list[Value]:
            ended = done.load(0) & (unretired := self.row.load(0).ne(_RETIRED))
            with code.only_if(self.exchanges.is_due(ended, unretired)):
                self._exchange(ended)
            occupied = self.row.load(0) >= 0
            with code.only_if(active := occupied & ~done.load(0)):
                frame.run(stages.step)
            waits = is_waiting.load(0) & active
            with code.only_if(self.slow_steps.is_due(waits, active) & waits):
                frame.run(stages.slow_step)
            return [code.mask(occupied).ne(0)]

        code.repeat(one_round)
        code.builder.ret_void()

    def _exchange(self, ended: Value) -> None:
        """Results out and problems in, for the threads that have ended."""
        code, frame, queue = self.code, self.frame, self.queue
        with code.only_if(ended & (self.row.load(0) >= 0)):
            row = as_place(self.row.load(0).to(INT64))
            frame.buffers |= {x: rows.from_entry(row * x.size) for x, rows in self.outputs.items()}
            frame.run(self.stages.result)
        claim = queue.claim(ended)
        new = claim.has_one.select(claim.first + claim.place, _RETIRED)
        self.row.store(0, ended.select(new, self.row.load(0)))
        for leaf in self.inputs:
            if not leaf.is_narrow:
                with code.only_if(claim.granted > 0):
                    queue.read_together(leaf, claim)
        with code.only_if(claim.has_one):
            for leaf in self.inputs:
                if leaf.is_narrow:
                    queue.read_alone(leaf, new)
            frame.run(self.stages.start)
