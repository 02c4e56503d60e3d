"""Which engine runs a batch."""

import functools
import importlib
import logging
import os
from typing import Any

import jax

from jaxvq._common.arrays import PyTree, setting
from jaxvq._engines import stepwise, xla
from jaxvq._engines.batch import Batch
from jaxvq._engines.mesh import device_of, mesh_sharding
from jaxvq._solvers.program import Program

ENGINES = "auto", "native", "xla"

Engine = str | stepwise.HostEvaluator
"""One of those, or what evaluates a function on the host."""

# What the native engine uses beyond JAX's stable core. Any release may drop one.
SEMI_PUBLIC = (
    *("jax.ffi.ffi_call", "jax.ffi.include_dir", "jax.ffi.pycapsule"),
    *("jax.ffi.register_ffi_target", "jax.extend.core.Primitive"),
    *("jax.interpreters.mlir.lower_fun", "jax.interpreters.mlir.register_lowering"),
    "jax.extend.random.threefry_prng_impl",
)

_LOG = logging.getLogger("jaxvq")


def check_engine(engine: Any) -> None:
    if not (isinstance(engine, str) and engine in ENGINES):
        raise ValueError(f'`engine` must be "auto", "xla" or "native", but got {engine!r}.')


def run(program: Program, batch: Batch, engine: Engine = "auto", progress: bool = False) -> PyTree:
    """The result of each problem, with the batch's dimensions in front."""
    if not isinstance(engine, str):
        return stepwise.run(program, batch, engine, progress)
    engine = default_engine() if engine == "auto" else engine
    if engine == "xla" or batch.count == 0:
        return xla.run(program, batch, progress)
    otherwise = functools.partial(_without_kernel, program, engine)
    platform = _platform(jax.tree.leaves(batch.problem))
    if reason := _foreign(platform) or _misplaced(batch) or unavailable():
        return otherwise(reason, batch, progress)
    from jaxvq._engines import native

    request = native.KernelRequest(program, platform, engine == "native", progress)
    return native.run(request, batch, otherwise)


def distrust() -> str | None:
    """Why `"auto"` would take no kernel at all on the default device, if it would take none."""
    if reason := _foreign(platform := _platform([])) or unavailable():
        return reason
    from jaxvq._compiler import cpu, cuda

    return cpu.obstacle() if platform == "cpu" else cuda.obstacle() or cuda.doubt()


@functools.cache
def unavailable() -> str | None:
    """Why this installation has no native engine, if it has none."""
    if lost := next((name for name in SEMI_PUBLIC if not _exists(name)), None):
        return f"it needs `{lost}`, which jax {jax.__version__} does not have"
    try:
        llvmlite = importlib.import_module("llvmlite")
        if tuple(map(int, llvmlite.__version__.split(".")[:2])) < (0, 44):
            return f"it needs llvmlite 0.44 or later, and {llvmlite.__version__} is installed"
        importlib.import_module("llvmlite.binding")
    except (ImportError, OSError, ValueError) as error:
        return f"it needs llvmlite, which could not be imported ({error})"
    try:
        importlib.import_module("jaxvq._engines.native")
    except Exception as error:
        return f"it could not be loaded with jax {jax.__version__} ({error!r})"
    return None


def _exists(name: str) -> bool:
    module, _, attribute = name.rpartition(".")
    try:
        return hasattr(importlib.import_module(module), attribute)
    except ImportError:
        return False


def default_engine() -> str:
    engine = os.environ.get("JAXVQ_ENGINE") or "auto"
    if engine not in ENGINES:
        raise ValueError(f"JAXVQ_ENGINE must be one of {ENGINES}, but is {engine!r}.")
    return engine


def _without_kernel(
    program: Program, engine: str, reason: str, batch: Batch, progress: bool
) -> PyTree:
    if engine == "native":
        raise ValueError(
            f"`engine='native'` cannot run this solve: {reason}. Use `engine='auto'` or 'xla'."
        )
    _LOG.info("Using XLA and not the native engine: %s.", reason)
    return xla.run(program, batch, progress)


def _misplaced(batch: Batch) -> str | None:
    """Why a kernel cannot take these arrays, as far as is known before lowering."""
    if setting("jax_disable_jit"):
        return "`jit` is disabled"
    leaves = jax.tree.leaves(batch.problem)
    if batch.shape == () and any(mesh_sharding(leaf) is not None for leaf in leaves):
        return "the one problem is sharded over several devices"
    return None


def _foreign(platform: str) -> str | None:
    if platform not in ("cpu", "cuda"):
        return f"it runs only on CPUs and NVIDIA's GPUs, and not on {platform.upper()}"
    return None


def _platform(leaves: list[Any]) -> str:
    device = device_of(leaves)
    if device.platform != "gpu":
        return device.platform
    return "cuda" if "cuda" in device.client.platform_version.lower() else "rocm"
