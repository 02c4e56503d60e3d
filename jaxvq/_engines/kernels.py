"""The kernel for a program and a batch, or the reason why there is none."""

import logging
import os
import traceback
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxvq import _compiler
from jaxvq._common.arrays import setting
from jaxvq._common.checks import warn
from jaxvq._compiler import Miscompiled, TooLong, Unsupported, cpu, cuda
from jaxvq._engines.batch import Batch
from jaxvq._solvers.program import Program

Kernel = cpu.CpuKernel | cuda.GpuKernel

_LOG = logging.getLogger("jaxvq")


class KernelRequest(NamedTuple):
    program: Program
    platform: str
    """Either "cpu" or "cuda". In a traced program it is a guess, until that is lowered."""
    insist: bool
    """Whether to use a kernel even where XLA is faster."""
    progress: bool


def obstacle(request: KernelRequest) -> str | None:
    """Why there is no kernel, as far as that is known before anything is traced."""
    if request.platform == "cpu":
        return cpu.obstacle()
    return cuda.obstacle() or (None if request.insist else cuda.doubt())


def kernel_for(request: KernelRequest, batch: Batch) -> Kernel | str:
    """The kernel, or why there is none."""
    if reason := obstacle(request):
        return reason
    program, on_a_cpu = request.program, request.platform == "cpu"
    target = cpu.CpuSource if on_a_cpu else cuda.GpuSource
    # The passes of one solve share the code that was wrong.
    if batch.problem.earlier is not None and "fault" in program.objective.programs:
        return "the kernel of its first pass is wrong"
    jaxprs = jaxprs_for(program, batch)
    try:
        key = "source", request.platform, id(jaxprs), batch.axes, len(batch.shape)
        source = kept(program, key, lambda: target(jaxprs, batch.axes, len(batch.shape)))
        if not request.insist and (reason := source.why_slower(batch.count)):
            return reason
        # The few problems of a late pass go their own ways, so large ones should share no vector.
        is_late = on_a_cpu and batch.problem.earlier is not None and not program.is_shortcut
        kernel = source.compile(min(batch.count, 2) if is_late else batch.count)
    except TooLong as limit:
        reason = (
            f"{limit}. JAX unrolls a Python loop: if the function has a long one, use whole "
            "arrays, `jax.vmap` or `jax.lax.scan`"
        )
        if not request.insist and batch.problem.earlier is None:
            _LOG.warning("This solve may take minutes and gigabytes to compile, as %s.", reason)
        return reason
    except Unsupported as limit:
        return str(limit)
    except Miscompiled as mistake:
        return report(program, str(mistake))
    except Exception as error:
        # A new release of JAX or llvmlite may break the compiler. XLA still gives the answer.
        if request.insist:
            raise
        _LOG.warning("The native engine's compiler failed.\n%s", traceback.format_exc())
        return f"its compiler failed with {error!r}"
    if fault := kernel.verdict.fault:
        return report(program, fault)
    _LOG.debug("Using the native engine, with %s.", kernel)
    return kernel


def report(program: Program, fault: str) -> str:
    program.objective.programs["fault"] = fault
    warn(
        f"jaxvq's compiler made a wrong kernel for this function, which is not used: {fault}. "
        "XLA gives the right answer, more slowly. Please report this, with the function and "
        f"the versions of jaxvq and of jax ({jax.__version__}).",
        RuntimeWarning,
    )
    return f"its kernel is wrong, as {fault}"


def jaxprs_for(program: Program, batch: Batch) -> _compiler.Jaxprs:
    def one_problem(leaf: Any, axes: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape[len(axes) :], aval.dtype, weak_type=aval.weak_type)

    problem = program.placed(batch.map(one_problem), "kernel")
    leaves, structure = jax.tree.flatten(problem)
    automaton = _compiler.Automaton(
        program.start,
        program.step,
        program.slow_step,
        program.result,
        program.done,
        program.is_waiting,
    )
    key = "jaxprs", structure, *leaves, settings()
    return kept(program, key, lambda: _compiler.trace(automaton, problem))


def settings() -> Hashable:
    """Those that change what a program traces to, or where it runs."""
    names = "jax_enable_x64", "jax_threefry_partitionable", "jax_default_device"
    return *map(setting, names), os.environ.get("JAXVQ_LAYOUT")


def kept(program: Program, key: Hashable, make: Callable[[], Any]) -> Any:
    compiled = program.compiled
    if (found := compiled.get(key)) is None:
        found = compiled.setdefault(key, make())
    return found
