"""The native engine: a whole batch as one kernel, on a CPU's cores or on a GPU."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._compiler import cuda
from jaxvq._engines import launch
from jaxvq._engines.at_lowering import decide_at_lowering
from jaxvq._engines.audit import audit, successes
from jaxvq._engines.batch import Batch
from jaxvq._engines.kernels import (
    Kernel,
    KernelRequest,
    jaxprs_for,
    kept,
    kernel_for,
    obstacle,
    report,
    settings,
)
from jaxvq._engines.mesh import Spread, find_spread, solve_on_mesh

Otherwise = Callable[[str, Batch, bool], PyTree]
"""What to do with a batch that gets no kernel, given the reason and whether to show progress."""

_LOG = logging.getLogger("jaxvq")


def run(request: KernelRequest, batch: Batch, otherwise: Otherwise) -> PyTree:
    if reason := obstacle(request):
        return otherwise(reason, batch, request.progress)
    spread = find_spread(batch)
    if batch.is_traced:
        return _staged(request, spread, otherwise)(batch)
    leaves, structure = jax.tree.flatten(batch)
    forms = [(jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves]
    key = "eager", *request[1:], spread, structure, *forms, settings()
    prepare = functools.partial(_prepare, request, batch, spread, otherwise)
    kernel, solve = kept(request.program, key, prepare)
    if isinstance(kernel, str):
        return otherwise(kernel, batch, request.progress)
    verdict = kernel.verdict
    if verdict.fault is None:
        try:
            results = solve(leaves)
        except jax.errors.JaxRuntimeError as error:
            # A GPU's driver assembles a kernel at its first launch, and may lack the memory for it.
            if request.insist:
                raise
            _LOG.warning("The native engine's kernel could not run: %s", error)
            request.program.compiled[key] = (reason := "its kernel could not run"), None
            return otherwise(reason, batch, request.progress)
        # No one host holds all of a batch that is spread over several.
        if not verdict.is_known and all(map(is_known, jax.tree.leaves((batch, results)))):
            # A failed solve gives little to compare, so a kernel's first success is checked too.
            is_final = successes(results).size > 0
            if is_final or not verdict.is_tried:
                verdict.record(_audit_on_a_cpu(request, batch, results), is_final)
        if verdict.fault is None:
            return results
    return otherwise(report(request.program, verdict.fault), batch, request.progress)


def _audit_on_a_cpu(request: KernelRequest, batch: Batch, results: PyTree) -> str | None:
    """On a GPU, XLA would compile for longer, and round the factors of a product to ten bits."""
    try:
        host = jax.local_devices(backend="cpu")[0] if request.platform != "cpu" else None
    except RuntimeError:
        host = None
    if host is None:
        return audit(request.program, batch, results)
    moved = jax.tree.map(
        lambda x: jax.device_put(x, host) if isinstance(x, jax.Array) else x, (batch, results)
    )
    with jax.default_device(host):
        return audit(request.program, *moved)


def _prepare(
    request: KernelRequest, batch: Batch, spread: Spread | None, otherwise: Otherwise
) -> tuple[Kernel | str, Any]:
    """The kernel of an eager call, or why there is none, and a function of the batch's leaves."""
    leaves, structure = jax.tree.flatten(batch)
    if spread is not None:
        kernel = kernel_for(request, batch._replace(shape=spread.share_of(batch.shape)))
        staged = _staged(request, spread, otherwise)
        return kernel, lambda leaves: staged(jax.tree.unflatten(structure, leaves))
    if isinstance(kernel := kernel_for(request, batch), str):
        return kernel, None
    if isinstance(kernel, cuda.GpuKernel):
        solve: Any = launch.GpuLaunch(kernel, batch.shape)
    else:
        # The call waits for its result, so its kernel can be freed with the program.
        lowered = jax.jit(functools.partial(kernel, grid=batch.shape)).lower(leaves, np.int32(0))
        solve = launch.CpuLaunch(lowered.compile(), batch.count)
    return kernel, functools.partial(solve, progress=request.progress)


def _staged(request: KernelRequest, spread: Spread | None, otherwise: Otherwise) -> Any:
    staged = functools.partial(_run_staged, request, spread, otherwise)
    return kept(request.program, ("traced", *request[1:], spread), lambda: jax.jit(staged))


def _run_staged(
    request: KernelRequest, spread: Spread | None, otherwise: Otherwise, batch: Batch
) -> PyTree:
    """Inside a program of the caller's, or on each device of a mesh."""
    if spread is not None:
        return solve_on_mesh(
            functools.partial(_run_staged, request, None, otherwise), spread, batch
        )
    leaves, structure = jax.tree.flatten(batch)

    def lower(platform: str, reason: str | None, operands: tuple[list[Any], Any]) -> PyTree:
        leaves, ticket = operands
        batch = jax.tree.unflatten(structure, leaves)
        kernel = reason or kernel_for(request._replace(platform=platform), batch)
        if isinstance(kernel, str):
            return otherwise(kernel, batch, False)
        if isinstance(kernel, cuda.GpuKernel):
            return kernel(leaves, batch.shape)
        kernel.loaded.keep_forever()
        return kernel(leaves, ticket, batch.shape)

    def solve(ticket: Any) -> PyTree:
        return decide_at_lowering(lower, shapes, (leaves, ticket))

    shapes = jax.tree.map(
        lambda one: jax.ShapeDtypeStruct(batch.shape + one.shape, one.dtype),
        jaxprs_for(request.program, batch).shapes,
    )
    if not request.progress:
        return solve(np.int32(0))
    # The bar's callbacks are effects, which must be known before lowering.
    if isinstance(reason := kernel_for(request, batch), str):
        return otherwise(reason, batch, True)
    if request.platform == "cuda":
        return launch.with_full_bar(solve(np.int32(0)), batch.count)
    return launch.with_progress(solve, batch.count, leaves[0])
