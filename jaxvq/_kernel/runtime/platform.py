"""Whether kernels can be trusted here. Nothing that could crash is tried in this process."""

import platform
import subprocess
import sys

import jaxlib

from jaxvq._kernel.runtime import cache, interface, llvm, registry

_TESTED = ("Linux", "x86_64")

_SELF_CHECK_SECONDS = 120


def obstacle() -> str | None:
    """Why no kernel can run here, if none can."""
    if not llvm.host().triple.startswith(("x86_64", "aarch64", "arm64")) or sys.maxsize < 2**32:
        return f"it supports x86-64 and arm64, and this is {platform.machine()}"
    if not interface.is_known(interface.installed_header()):
        return f"it does not know the foreign function interface of jaxlib {jaxlib.__version__}"
    if (platform.system(), platform.machine()) != _TESTED and not passes_self_check():
        return "it failed its self-check, which `python -m jaxvq._kernel.self_check` repeats"
    return None


def passes_self_check() -> bool:
    """Run a small kernel in a process of its own. The cache on disk remembers a pass."""

    def check() -> bytes:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise OSError("there is no interpreter to start")
        script = f"import sys; sys.path[:] = {sys.path!r}\n"
        script += "from jaxvq._kernel.self_check import main; main()"
        command = [sys.executable, "-c", script]
        subprocess.run(command, capture_output=True, timeout=_SELF_CHECK_SECONDS, check=True)
        return b"passed"

    try:
        return bool(
            cache.cached(registry.name(("self-check", jaxlib.__version__), llvm.host()), check)
        )
    except (OSError, subprocess.SubprocessError):
        return False
