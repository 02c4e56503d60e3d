"""Whether kernels can be trusted here. Nothing that could crash is tried in this process."""

import platform
import re
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib

from jaxvq._kernel.runtime import cache, llvm, registry

_TESTED = ("Linux", "x86_64")

# How the records that the handler uses begin, after their size and their extensions.
_RECORDS = {
    "CallFrame": "api ctx stage args rets attrs future",
    "Args": "size types args",
    "Rets": "size types rets",
    "Attrs": "size types names attrs",
    "Buffer": "dtype data",
    "Api_Version": "major_version minor_version",
    "Error_Create_Args": "message errc",
    "Future_Create_Args": "future",
    "Future_SetError_Args": "future error",
    "ThreadPool_Schedule_Args": "ctx task data",
    "ThreadPool_NumThreads_Args": "ctx num_threads",
}
_WHOLE = "Args", "Rets", "Attrs", "Api_Version"
"""These lie inside other records, so they must not grow either."""

_FUNCTIONS = {
    0: "Error_Create",
    2: "Error_Destroy",
    11: "ThreadPool_Schedule",
    12: "ThreadPool_NumThreads",
    13: "Future_Create",
    14: "Future_SetAvailable",
    15: "Future_SetError",
}

_SELF_CHECK_SECONDS = 120


def obstacle() -> str | None:
    """Why no kernel can run here, if none can."""
    if not llvm.host().triple.startswith(("x86_64", "aarch64", "arm64")) or sys.maxsize < 2**32:
        return f"it supports x86-64 and arm64, and this is {platform.machine()}"
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        header = ""
    if not knows_interface(header):
        return f"it does not know the foreign function interface of jaxlib {jaxlib.__version__}"
    if (platform.system(), platform.machine()) != _TESTED and not passes_self_check():
        return "it failed its self-check, which `python -m jaxvq._kernel.self_check` repeats"
    return None


def knows_interface(header: str) -> bool:
    """Whether XLA's C header lays its records out as `codegen/handler.py` expects."""
    header = re.sub(r"//.*", "", header)
    bodies = dict(re.findall(r"struct XLA_FFI_(\w+) \{([^}]*)\}", header))
    for name, expected in _RECORDS.items():
        fields, wanted = re.findall(r"(\w+);", bodies.get(name, ""))[2:], expected.split()
        if (fields if name in _WHOLE else fields[: len(wanted)]) != wanted:
            return False
    table = bodies.get("Api", "")
    functions = dict(enumerate(re.findall(r"FIELD\(XLA_FFI_(\w+)\)", table)))
    before = re.findall(r"(\w+);", table)[2:4]
    return before == ["api_version", "internal_api"] and _FUNCTIONS.items() <= functions.items()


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
