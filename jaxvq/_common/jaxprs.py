"""Walking a jaxpr, and running it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Options of XLA that together compile five times sooner. A release may lack the later ones.
_HASTE = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_use_fusion_emitters", False),
)

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
_CALLS |= {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}

_TIED_TO_A_DTYPE = "bitcast_convert_type", "nextafter", "callback", "ffi_call", "jaxvq_solve"


def equations(outermost: Sequence[Any]) -> Iterator[Any]:
    """These equations and those inside them, at any depth."""
    for equation in outermost:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from equations(inner.eqns)


def bind(equation: Any, *operands: Any) -> list[Any]:
    """The equation's results for these operands."""
    primitive = equation.primitive
    params = primitive.get_bind_params(equation.params)
    # Older versions of JAX give a primitive's functions apart from its other parameters.
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = primitive.bind(*functions, *operands, **params)
    return list(results) if primitive.multiple_results else [results]


def in_haste(lowered: Any) -> Callable[..., Any]:
    """It runs a few times only, so optimising it would take longer than it saves."""
    for count in range(len(_HASTE), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(_HASTE[:count]))
    return lowered.compile()


def wider(dtype: Any) -> Any:
    """Double precision for a float or a complex number, and any other dtype as it is."""
    if not jax.dtypes.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.dtype(np.complex128 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float64)


def promoted(tree: Any) -> Any:
    """With each float in double precision. That must be enabled."""

    def promote(leaf: Any) -> Any:
        dtype = getattr(leaf, "dtype", None)
        is_wide = dtype is None or wider(dtype) == dtype
        return leaf if is_wide else jnp.asarray(leaf).astype(wider(dtype))

    return jax.tree.map(promote, tree)


def in_double_precision(jaxpr: Any, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, with all its arithmetic promoted. Its constants stay as rounded."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    given = promoted([*getattr(jaxpr, "consts", ()), *inputs])
    known = dict(zip([*body.constvars, *body.invars], given, strict=True))

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return promoted(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return known[atom]

    for equation in body.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        with equation.ctx.manager:
            if name in _CALLS:
                results = in_double_precision(equation.params[_CALLS[name]], *operands)
            elif name.endswith(_TIED_TO_A_DTYPE):
                pairs = zip(operands, equation.invars, strict=True)
                narrow = [
                    a.astype(v.aval.dtype) if wider(v.aval.dtype) != v.aval.dtype else a
                    for a, v in pairs
                ]
                results = promoted(bind(equation, *narrow))
            elif name == "reduce_precision":
                results = operands
            else:
                params = {key: _promoted_parameter(value) for key, value in equation.params.items()}
                results = bind(equation.replace(params=params), *operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))


def _promoted_parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        avals: list[Any] = [v.aval for v in getattr(value, "jaxpr", value).invars]
        shapes = [jax.ShapeDtypeStruct(a.shape, wider(a.dtype)) for a in avals]
        closed = jax.make_jaxpr(functools.partial(in_double_precision, value))(*shapes)
        return closed if isinstance(value, ClosedJaxpr) else closed.jaxpr
    if isinstance(value, tuple) and any(isinstance(each, Jaxpr | ClosedJaxpr) for each in value):
        parts = map(_promoted_parameter, value)
        return tuple(parts) if type(value) is tuple else type(value)(*parts)
    return wider(value) if isinstance(value, np.dtype) else value
