"""The loop of a warp that holds one problem at a time. It reads that problem's data in place."""

from llvmlite import ir

from jaxvq._compiler.automaton import Stages
from jaxvq._compiler.codegen.frame import Frame, block_variables
from jaxvq._compiler.codegen.memory import as_place
from jaxvq._compiler.cuda import threads
from jaxvq._compiler.cuda.queue import Header, Queue
from jaxvq._compiler.cuda.shared import shared_results
from jaxvq._compiler.cuda.team import Team, TeamMemory, common
from jaxvq._compiler.graph.nodes import INT32, INT64
from jaxvq._compiler.maths.values import Value


def write_kernel(stages: Stages, rank: int) -> tuple[ir.Module, int, int]:
    """The kernel, and the bytes that a warp takes of shared memory and of the device's.

    Its arguments are those of `threads.write_kernel`, and last the warps' rows.
    """
    code, header = Team(threads.NAME, threads.count_arguments(stages) + 1), 2 + len(stages.inputs)
    start = code.entry.mul(
        code.entry.zext(code.block_number(), code.type(INT64)), code.constant(0).ir
    )
    memory = TeamMemory(code, code.entry.gep(code.function.args[-1], [start], True))
    queue = Queue(code, code.argument(header, INT32), rank)
    shared, _ = shared_results(code, stages, code.function.args[1])

    def solve(row: Value) -> None:
        given, own = dict(shared), {}
        for k, (node, axes) in enumerate(zip(stages.inputs, stages.axes, strict=True), 2):
            whole = code.argument(k, node.dtype)
            given[node] = own[node.detail] = queue.row_of(node, axes, whole, row) if axes else whole
        variables = (x for block in stages.blocks for x in block_variables(block))
        given |= {x: own[x.detail] for x in variables if x.detail in own}
        for k, (node, _) in enumerate(stages.result.assignments, header + 1):
            place = as_place(row.to(INT64)) * node.size
            given[node] = common(code.argument(k, node.dtype).from_entry(place))
        frame = Frame(memory, stages, given)
        done, in_review = frame.variables["done"], frame.variables["in_review"]

        def one_trip() -> list[Value]:
            frame.run(stages.trip)
            with code.only_if(in_review.load(0)):
                frame.run(stages.review)
            return [~done.load(0)]

        frame.run(stages.start)
        with code.only_if(~done.load(0)):
            code.repeat(one_trip)
        frame.run(stages.result)

    def one_problem() -> list[Value]:
        row = code.add_once(queue.header, code.constant(1, INT32))
        with code.only_if(has_one := row < queue.header.load(Header.STOP.value)):
            solve(row)
        return [has_one]

    code.repeat(one_problem)
    code.builder.ret_void()
    # Both sizes are known only now.
    start.operands = start.operands[0], code.constant(memory.beyond.size).ir
    code.resize_shared_memory("arrays", max(memory.size, 8))
    return code.function.module, memory.size, memory.beyond.size
