"""Whether kernels can be trusted here. Nothing that could crash is tried in this process."""

import functools
import platform
import sys

import jaxlib

from jaxvq._compiler.cpu import interface
from jaxvq._compiler.runtime import cache, llvm, trial

_TESTED = ("Linux", "x86_64")

_SELF_CHECK = "jaxvq._compiler.cpu.self_check"


@functools.cache
def obstacle() -> str | None:
    """Why no kernel can run here, if none can."""
    if not llvm.host().triple.startswith(("x86_64", "aarch64", "arm64")) or sys.maxsize < 2**32:
        return f"it supports x86-64 and arm64, and this is {platform.machine()}"
    if not interface.is_known(interface.installed_header()):
        return f"it does not know the foreign function interface of jaxlib {jaxlib.__version__}"
    if (platform.system(), platform.machine()) == _TESTED:
        return None
    return trial.obstacle(_SELF_CHECK, cache.name(("self-check", jaxlib.__version__), llvm.host()))
