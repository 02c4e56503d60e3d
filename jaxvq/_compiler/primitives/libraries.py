"""Primitives of Equinox, on which diffrax, lineax and optimistix are built."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxvq._compiler.graph.nodes import Node, Unsupported
from jaxvq._compiler.primitives.table import Call, inline, layout, rule


@rule(
    *("nonbatchable", "nondifferentiable", "nondifferentiable_backward", "nontraceable"),
    *("select_if_vmap", "maybe_set", "unvmap_all", "unvmap_any", "unvmap_max", "linear_solve"),
    takes_pairs=True,
)
def _as_it_is_evaluated(call: Call, *operands: Node) -> Sequence[Node]:
    """These only guide `vmap` or derivatives, and their eager form is plain JAX."""
    evaluate = functools.partial(call.equation.primitive.impl, **call.params)
    return inline(call.graph, evaluate, operands, [atom.aval for atom in call.equation.invars])


@rule("pure_callback", takes_pairs=True)
def _failed_check(call: Call, *_: Node) -> Sequence[Node]:
    """A kernel cannot raise, so `error_if` gives NaN, as it does with `EQX_ON_ERROR=nan`.

    An ODE that cannot be solved at a trial point then shortens the step, and spoils no other lane.
    """
    function = getattr(call.params["callback"], "callback_func", None)
    layouts = [layout(variable.aval) for variable in call.equation.outvars]
    can_show = any(dtype.kind == "f" for _, dtype in layouts)
    if getattr(function, "__module__", None) != "equinox._errors" or not can_show:
        raise Unsupported("the primitive `pure_callback` is not supported")
    return [call.graph.full(shape, np.nan if d.kind == "f" else 0, d) for shape, d in layouts]
