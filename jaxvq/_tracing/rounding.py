"""The size of the terms that a value is made of. Times eps, that bounds its rounding error.

It is Wilkinson's running error bound (Higham, Accuracy and Stability of Numerical Algorithms,
section 3.3): each operation passes on the errors of its operands, and adds one of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxvq._common.jaxprs import bind
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._tracing.derivatives import Outputs
from jaxvq._tracing.jacobian import Jacobian, Observed

# These round nothing.
_EXACT = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "split", "transpose"}
_EXACT |= {"gather", "dynamic_slice", "select_n", "neg", "abs", "pad", "stack", "unstack", "copy"}


@dataclasses.dataclass(frozen=True)
class WithTerms(Jacobian):
    """The `data` of its `Points` are the size of each residual's terms."""

    def __call__(
        self, function: Outputs, mode: str, x: Array, observed: Observed
    ) -> tuple[Points, list[Array]]:
        points, rows = super().__call__(function, mode, x, observed)
        visible = jnp.sum(jnp.abs(jnp.concatenate(rows) * x[:, None]), axis=0)
        if not self.is_told and self.real_mode(mode) == "forward":
            residuals = functools.partial(_residuals, function, observed)
            visible = jnp.fmax(visible, terms_of(residuals, x))
        return points._replace(data=jnp.nan_to_num(visible, posinf=0)), rows


def _residuals(function: Outputs, observed: Observed, x: Array) -> Array:
    return observed.points(function(x)[0].value, x.dtype).prediction


def terms_of(function: Callable[[Array], Array], x: Array) -> Array:
    closed = jax.make_jaxpr(function)(x)
    ((value, terms),) = _walk(closed, [(x, jnp.abs(x))])
    return jnp.zeros_like(value) if terms is None else terms


def _walk(closed: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Each value comes with its terms, or with None if it does not vary with x."""
    jaxpr, given = closed.jaxpr, [*((a, None) for a in closed.consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> tuple[Any, Any]:
        return (atom.val, None) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _walk(equation.params["jaxpr"], operands)
        else:
            results = _through(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _through(equation: Any, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    values, name = [value for value, _ in operands], equation.primitive.name
    results, moving = (
        bind(equation, *values),
        [k for k, a in enumerate(operands) if a[1] is not None],
    )
    if name == "dot_general":
        values = [jnp.abs(a).astype(a.dtype) for a in map(jnp.asarray, values)]

    def passed(places: list[int]) -> list[Any]:
        def apply(*parts: Any) -> list[Any]:
            chosen = dict(zip(places, parts, strict=True))
            return bind(equation, *(chosen.get(k, a) for k, a in enumerate(values)))

        errors = [operands[k][1].astype(values[k].dtype) for k in places]
        return jax.jvp(apply, [values[k] for k in places], errors)[1]

    groups = [moving] if name in _EXACT and moving else [[k] for k in moving]
    shares = list(map(passed, groups))

    def terms(k: int, result: Any) -> Any:
        if not (shares and jnp.issubdtype(result.dtype, jnp.inexact)):
            return None
        parts = [each[k] for each in shares] + [result] * (name not in _EXACT)
        total = functools.reduce(jnp.add, map(jnp.abs, parts))
        return total * (1 + 1j) if jnp.iscomplexobj(result) else total

    return [(result, terms(k, result)) for k, result in enumerate(results)]
