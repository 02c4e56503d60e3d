"""An interpreter of PTX, after NVIDIA's "Parallel Thread Execution ISA".

    text.py         a kernel's text as basic blocks, and where their branches meet again
    arithmetic.py   what each instruction computes, for the 32 threads of a warp at once
    memory.py       the state spaces, in which every address is checked
    warp.py         instructions bound to registers, and threads that diverge
    device.py       a launch: blocks that take turns, and counts of what they did

Whatever the specification leaves open is a `Fault`, and so is any instruction that is not known.
"""

from tests.compiler.cuda.ptx.device import Counts, launch
from tests.compiler.cuda.ptx.text import Fault

__all__ = ["Counts", "Fault", "launch"]
