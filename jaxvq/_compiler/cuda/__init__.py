"""The target for NVIDIA's GPUs: a whole batch as one kernel, with a thread or a warp a problem.

warp.py        a kernel's function, and how a warp claims problems and reads their data
memory.py      a thread's arrays, in registers or in local memory
threads.py     the loop of a warp whose threads each hold a problem
team.py        the loop of a warp that shares out one problem
limits.py      which layout, what cannot be a kernel, and what `engine="auto"` leaves to XLA
kernel.py      a kernel from the cache or from LLVM, and its launch through XLA
platform.py    whether kernels can be trusted on a device, which `self_check.py` tries
"""

from jaxvq._compiler.cuda.kernel import GpuKernel, GpuSource
from jaxvq._compiler.cuda.platform import doubt, obstacle

__all__ = ["GpuKernel", "GpuSource", "doubt", "obstacle"]
