"""The target for CPUs: SIMD code in which each lane of a vector has its own problem.

width.py       how many lanes a kernel has
lanes.py       a thread's loop
kernel.py      machine code, and its call through XLA
handler.py     the one function that XLA calls, which talks to threads through `job.py`
registry.py    the kernels that are loaded, and the watches on running calls
platform.py    whether kernels can be trusted here, by `interface.py` and `self_check.py`
"""

from jaxvq._compiler.cpu.kernel import CpuKernel, CpuSource
from jaxvq._compiler.cpu.platform import obstacle
from jaxvq._compiler.cpu.registry import Watcher

__all__ = ["CpuKernel", "CpuSource", "Watcher", "obstacle"]
