"""A compiler from JAX to kernels that run a whole batch of state machines, on a CPU or a GPU.

    automaton.py   what a kernel runs, traced to jaxprs and translated into a graph
    primitives/    the table from JAX's primitives to nodes
    graph/         nodes, simplified and hoisted as they are made, then scheduled and verified
    maths/         numbers in generated code, and exp, log and their kin
    codegen/       LLVM's IR for the stages of an automaton
    runtime/       LLVM itself, the disk cache, and self-checks
    cpu/, cuda/    the targets: the loop around the stages, and how XLA calls it

Importing this package needs llvmlite.
"""

from jaxvq._compiler.automaton import Automaton, Jaxprs, trace
from jaxvq._compiler.graph.nodes import Miscompiled, TooLong, Unsupported

__all__ = ["Automaton", "Jaxprs", "Miscompiled", "TooLong", "Unsupported", "trace"]
