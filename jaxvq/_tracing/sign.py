"""Whether a function's form alone shows that its value is never negative, as a sum of squares."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_NEVER = {"abs", "square", "sqrt"}

# These keep a sign that all their operands have.
_KEEPS = {"add", "mul", "div", "reduce_sum", "reshape", "squeeze", "convert_element_type"}


def is_never_negative(jaxpr: Any) -> bool:
    """Of the first output. Constants count as unknown, since a compiled program serves any."""
    return _signs(jaxpr, [False] * len(jaxpr.invars))[0]


def _signs(jaxpr: Any, given: Sequence[bool]) -> list[bool]:
    known = {variable for variable, flag in zip(jaxpr.invars, given, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in known for atom in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name == "jit":
            flags = _signs(equation.params["jaxpr"].jaxpr, operands)
        else:
            flag = name in _NEVER or _is_a_square(equation) or (name in _KEEPS and all(operands))
            flags = [flag and _is_real(variable) for variable in equation.outvars]
        known.update(a for a, flag in zip(equation.outvars, flags, strict=True) if flag)
    return read(jaxpr.outvars)


def _is_a_square(equation: Any) -> bool:
    name, operands, params = equation.primitive.name, equation.invars, equation.params
    if name == "integer_pow":
        return params["y"] % 2 == 0
    if name == "pow":
        return isinstance(operands[1], Literal) and np.array_equal(operands[1].val, 2)
    if name == "dot_general":
        (left, right), _ = params["dimension_numbers"]
        return operands[0] is operands[1] and left == right and not equation.outvars[0].aval.shape
    return name == "mul" and operands[0] is operands[1]


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
