"""The target for CPUs: SIMD code in which each lane of a vector has its own problem.

lanes.py       a thread's loop
kernel.py      machine code, how many lanes it has, and its call through XLA
handler.py     the one function that XLA calls, which talks to threads through `job.py`
registry.py    the kernels that are loaded, and the watches on running calls
platform.py    whether kernels can be trusted here, which `self_check.py` tries
"""

from jaxvq._compiler.cpu.kernel import CpuKernel, CpuSource
from jaxvq._compiler.cpu.platform import obstacle
from jaxvq._compiler.cpu.registry import Watcher

__all__ = ["CpuKernel", "CpuSource", "Watcher", "obstacle"]
