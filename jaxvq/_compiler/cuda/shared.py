"""The work that all problems share. One thread does it, in a small kernel that runs first.

Its results lie at the start of one array in the device's memory, and its temporaries after them.
"""

import dataclasses
from typing import Any

from llvmlite import ir

from jaxvq._compiler.automaton import Stages
from jaxvq._compiler.codegen.blocks import Writer
from jaxvq._compiler.codegen.memory import Buffer, Scratch
from jaxvq._compiler.cuda.memory import AMPLE, ThreadMemory
from jaxvq._compiler.cuda.warp import Warp
from jaxvq._compiler.graph.nodes import Block, Kind, Node

NAME = "jaxvq_share"


def write_shared_work(stages: Stages) -> tuple[ir.Module, int]:
    """The kernel, from the inputs that do not vary to that array, and the array's bytes."""
    inputs = stages.shared_inputs
    code = Warp(NAME, len(inputs) + 1, AMPLE.longest)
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
