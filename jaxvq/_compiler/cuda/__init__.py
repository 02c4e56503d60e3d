"""The target for NVIDIA's GPUs: a whole batch as one kernel, with a thread or a warp a problem.

warp.py        a kernel's function, and what the threads of a warp do together
memory.py      a thread's arrays, in registers or in local memory
shared.py      the work that all problems share, in a small kernel that runs first
queue.py       claiming problems from a counter, and reading their data
threads.py     the loop of a warp whose threads each hold a problem
team.py        a warp that shares out the loops of one problem, and its memory
warps.py       the loop of such a warp
limits.py      which layout, what cannot be a kernel, and what `engine="auto"` leaves to XLA
rounding.py    PTX whose roundings are the CPU's
kernel.py      a kernel from the cache or from LLVM, and its launch through XLA
platform.py    whether kernels can be trusted on a device, which `self_check.py` tries
"""

from jaxvq._compiler.cuda.kernel import GpuKernel, GpuSource
from jaxvq._compiler.cuda.platform import doubt, obstacle

__all__ = ["GpuKernel", "GpuSource", "doubt", "obstacle"]
