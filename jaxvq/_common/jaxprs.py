"""Walking a jaxpr, and running it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

# Options of XLA that together compile five times sooner. A release may lack the later ones.
_HASTE = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_use_fusion_emitters", False),
)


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
