"""An operation whose body is chosen when it is lowered, since only then is the platform known.

`lax.platform_dependent` would trace both engines for every call, and export the kernel's call.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxvq._common.arrays import PyTree, setting, x64

_solve_p = Primitive("jaxvq_solve")
_solve_p.multiple_results = True
_solve_p.def_abstract_eval(lambda *_, body, avals, is_wide: avals)


@_solve_p.def_impl
def _run_alone(*leaves: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_solve_p.bind, **params))(*leaves)


def decide_at_lowering(
    body: Callable[[str, str | None, PyTree], PyTree],
    shapes: PyTree,
    operands: PyTree,
    is_wide: bool = False,
) -> PyTree:
    """`body(platform, obstacle, operands)`, with results of these `shapes`.

    The obstacle is None for a device of this process that has kernels, or says why none will do.
    """
    leaves, structure = jax.tree.flatten(operands)
    wanted, results = jax.tree.flatten(shapes)

    def flat_body(platform: str, obstacle: str | None, *leaves: Any) -> list[Any]:
        return jax.tree.leaves(body(platform, obstacle, jax.tree.unflatten(structure, leaves)))

    # Inside a `shard_map`, types also say along which axes of the mesh the results vary.
    avals = jax.make_jaxpr(jax.ffi.ffi_call("never called", wanted))(*leaves).out_avals
    return jax.tree.unflatten(
        results, _solve_p.bind(*leaves, body=flat_body, avals=tuple(avals), is_wide=is_wide)
    )


def in_float64(body: Callable[[PyTree], PyTree], operands: PyTree, otherwise: PyTree) -> PyTree:
    """`body(operands)`, traced and lowered with float64 enabled.

    A program for export, or for a platform that may lack float64, gets `otherwise`.
    """

    def either(_: str, obstacle: str | None, given: tuple[PyTree, PyTree]) -> PyTree:
        return given[1] if obstacle else body(given[0])

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), otherwise)
    return decide_at_lowering(either, shapes, (operands, otherwise), True)


def _lowering(platform: str, obstacle: str | None = None) -> Callable[..., Any]:
    def lower(
        context: Any, *operands: Any, body: Callable[..., Any], avals: Any, is_wide: bool = False
    ) -> Any:
        try:
            exported = context.module_context.lowering_parameters.for_export
            reason = "an exported program cannot hold a kernel" if exported else obstacle
        except AttributeError as error:
            reason = f"JAX does not say whether this program is for export ({error})"
        with x64((is_wide and not reason) or setting("jax_enable_x64")):
            return mlir.lower_fun(lambda *leaves: body(platform, reason, *leaves))(
                context, *operands
            )

    return lower


mlir.register_lowering(_solve_p, _lowering("other", "it runs only on CPUs and NVIDIA's GPUs"))
mlir.register_lowering(_solve_p, _lowering("cpu"), platform="cpu")
mlir.register_lowering(_solve_p, _lowering("cuda"), platform="cuda")
