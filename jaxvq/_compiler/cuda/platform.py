"""Whether kernels can be trusted on this machine's GPUs.

A bad address ruins a process's CUDA context, and nothing can stop a running kernel. So the first
kernel that nobody asked for runs in a process of its own.
"""

import contextlib
import functools
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxvq._compiler.runtime import cache, llvm, trial

TARGET = llvm.Target("nvptx64-nvidia-cuda", "sm_75", "+ptx64")
"""The driver assembles this PTX for any later GPU too."""

SELF_CHECK = "jaxvq._compiler.cuda.self_check"

_OLDEST_JAXLIB, _OLDEST_GPU = (0, 8), (7, 5)


def devices() -> list[Any]:
    """JAX calls AMD's devices GPUs too, but only NVIDIA's are in this list."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


@functools.cache
def obstacle() -> str | None:
    """Why no kernel can run on these GPUs, if none can."""
    if _numbers(jaxlib.__version__) < _OLDEST_JAXLIB:
        return f"on a GPU it needs jaxlib 0.8 or later, and {jaxlib.__version__} is installed"
    if not llvm.can_compile_for(TARGET):
        return "this build of llvmlite cannot compile for a GPU"
    for device in devices():
        if _numbers(capability := getattr(device, "compute_capability", "7.5")) < _OLDEST_GPU:
            return f"it needs a GPU of compute capability 7.5 or more, and not {capability}"
    return None


@functools.cache
def doubt() -> str | None:
    """Why `engine="auto"` must not try a kernel. The check runs once for each set-up."""
    if not devices():
        return "there is no GPU here on which it could check itself"
    kinds = sorted({(x.device_kind, x.client.platform_version) for x in devices()})
    key = cache.name(("self-check", kinds, _driver(), jax.__version__, jaxlib.__version__), TARGET)
    return trial.obstacle(SELF_CHECK, key)


def _driver() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text()
    return ""


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")[:2]))
