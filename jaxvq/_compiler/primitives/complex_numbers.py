"""Complex numbers, in terms of their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._compiler.graph.nodes import Node
from jaxvq._compiler.primitives.table import (
    COMPLEX,
    RULES,
    Call,
    expansion,
    is_complex,
    paired,
    word,
)

Parts = tuple[Node, Node]


def _of_parts(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Enter `function(call, *parts)`, which gives a node or the parts of one."""

    def enter(function: Callable[..., Any]) -> Callable[..., Any]:
        def apply(call: Call, *operands: Node) -> Node:
            graph, avals = call.graph, (atom.aval for atom in call.equation.invars)
            parts = [
                (word(graph, x, 0), word(graph, x, 1))
                if is_complex(aval)
                else (x, graph.full(x.shape, 0, x.dtype))
                for x, aval in zip(operands, avals, strict=True)
            ]
            result = function(call._replace(shape=call.equation.outvars[0].aval.shape), *parts)
            return result if isinstance(result, Node) else paired(graph, *result)

        COMPLEX.update(dict.fromkeys(names, apply))
        return function

    return enter


_of_parts("real")(lambda call, z: z[0])
_of_parts("imag")(lambda call, z: z[1])
_of_parts("complex")(lambda call, x, y: (x[0], y[0]))
_of_parts("conj")(lambda call, z: (z[0], z[1] if _is_real(z) else call.graph.map("neg", z[1])))


@_of_parts("convert_element_type")
def _convert(call: Call, z: Parts) -> Node | Parts:
    real, imaginary = (call.graph.convert(x, call.dtype) for x in z)
    if is_complex(call.equation.outvars[0].aval):
        return real, imaginary
    return call.graph.map("or", real, imaginary) if call.dtype == bool else real


@_of_parts("eq", "ne")
def _compare(call: Call, z: Parts, w: Parts) -> Node:
    tests = (call.graph.map(call.name, x, y) for x, y in zip(z, w, strict=True))
    return call.graph.map("and" if call.name == "eq" else "or", *tests)


@_of_parts("mul", "dot_general", "conv_general_dilated")
def _product(call: Call, z: Parts, w: Parts) -> Parts:
    """A part that is known to be zero costs nothing, so a real factor takes half the work."""
    graph, zero = call.graph, call.graph.full(call.shape, 0, call.dtype)

    def times(x: Node, y: Node) -> Any:
        return zero if x.known == 0 or y.known == 0 else RULES[call.name](call, x, y)

    def join(operation: str, x: Node, y: Node) -> Node:
        if x is zero and y is not zero:
            return y if operation == "add" else graph.map("neg", y)
        return x if y is zero else graph.map(operation, x, y)

    real = join("sub", times(z[0], w[0]), times(z[1], w[1]))
    return real, join("add", times(z[0], w[1]), times(z[1], w[0]))


@_of_parts("div")
def _divide(call: Call, z: Parts, w: Parts) -> Parts:
    """The divisor is brought near 1, so that its square is in range."""
    apply, largest = call.graph.map, np.finfo(call.dtype).max / 8
    if _is_real(w):
        return apply("div", z[0], w[0]), z[1] if _is_real(z) else apply("div", z[1], w[0])
    c, d = (apply("min", apply("max", x, -largest), largest) for x in w)
    scale = apply("div", 1, apply("max", apply("abs", c), apply("abs", d)))
    c, d = apply("mul", c, scale), apply("mul", d, scale)
    factor = apply("div", scale, apply("add", apply("mul", c, c), apply("mul", d, d)))
    inverse = apply("mul", c, factor), apply("neg", apply("mul", d, factor))
    return _product(call._replace(name="mul"), z, inverse)


def _is_real(z: Parts) -> bool:
    return bool(z[1].known == 0)


def _sqrt(z: Array) -> Array:
    larger = lax.sqrt(jnp.abs(z) / 2 + jnp.abs(z.real) / 2)
    smaller = jnp.where(larger == 0, 0, jnp.abs(z.imag) / (2 * larger))
    real, imaginary = jnp.where(z.real < 0, smaller, larger), jnp.where(z.real < 0, larger, smaller)
    return lax.complex(real, jnp.where(z.imag < 0, -imaginary, imaginary))


def _abs(z: Array) -> Array:
    sizes = jnp.abs(z.real), jnp.abs(z.imag)
    larger, smaller = lax.max(*sizes), lax.min(*sizes)
    return larger * lax.sqrt(1 + jnp.where(smaller == larger, 1, smaller / larger) ** 2)


def _turned(size: Array, angle: Array) -> Array:
    return lax.complex(size * lax.cos(angle), jnp.where(angle == 0, 0, size * lax.sin(angle)))


def _expm1(z: Array) -> Array:
    real = lax.expm1(z.real) * lax.cos(z.imag) - 2 * lax.sin(z.imag / 2) ** 2
    return lax.complex(real, lax.exp(z).imag)


def _log1p(z: Array) -> Array:
    x, y, far = z.real, z.imag, lax.log(1 + z)
    return lax.complex(
        jnp.where(_abs(z) < 0.5, lax.log1p(x * (2 + x) + y * y) / 2, far.real), far.imag
    )


def _tanh(z: Array) -> Array:
    """Beyond a real part of 20 it is ±1 to all digits."""
    x = jnp.clip(z.real, -20, 20)
    sine, cosine, grown = lax.sin(z.imag), lax.cos(z.imag), lax.sinh(x)
    divisor = grown**2 + cosine**2
    return lax.complex(grown * lax.cosh(x) / divisor, sine * cosine / divisor)


def _pow(z: Array, w: Array) -> Array:
    at_zero = jnp.where(w == 0, 1, jnp.where(w.real > 0, 0, np.nan))
    return jnp.where(z == 0, at_zero.astype(z.dtype), lax.exp(w * lax.log(z)))


def _integer_pow(z: Array, *, y: int) -> Array:
    if y in (0, 1):
        return z if y else jnp.ones_like(z)
    if y < 0:
        return 1 / _integer_pow(z, y=-y)
    half = _integer_pow(z, y=y // 2)
    return half * half * z if y % 2 else half * half


def _prod(z: Array, *, axes: tuple[int, ...]) -> Array:
    for axis in sorted(axes, reverse=True):
        z = lax.index_in_dim(lax.cumprod(z, axis), -1, axis, keepdims=False)
    return z


def _quarter_turn(z: Array, sign: int = 1) -> Array:
    return lax.complex(-sign * z.imag, sign * z.real)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "abs": _abs,
    "sign": lambda z: jnp.where(z == 0, 0, z / _abs(z)),
    "sqrt": _sqrt,
    "rsqrt": lambda z: 1 / _sqrt(z),
    "square": lambda z: z * z,
    "one_minus_square": lambda z: (1 + z) * (1 - z),
    "pow": _pow,
    "exp": lambda z: _turned(lax.exp(z.real), z.imag),
    "expm1": _expm1,
    "log": lambda z: lax.complex(lax.log(_abs(z)), lax.atan2(z.imag, z.real)),
    "log1p": _log1p,
    "logistic": lambda z: 1 / (1 + lax.exp(-z)),
    "sinh": lambda z: lax.complex(
        lax.sinh(z.real) * lax.cos(z.imag), lax.cosh(z.real) * lax.sin(z.imag)
    ),
    "cosh": lambda z: lax.complex(
        lax.cosh(z.real) * lax.cos(z.imag), lax.sinh(z.real) * lax.sin(z.imag)
    ),
    "tanh": _tanh,
    "sin": lambda z: _quarter_turn(lax.sinh(_quarter_turn(z)), -1),
    "cos": lambda z: lax.cosh(_quarter_turn(z)),
    "tan": lambda z: _quarter_turn(_tanh(_quarter_turn(z)), -1),
}

COMPLEX.update(
    {name: expansion(lambda *z, f=f, **_: f(*z)) for name, f in _FUNCTIONS.items()},
    integer_pow=expansion(_integer_pow),
    reduce_prod=expansion(lambda z, axes, **_: _prod(z, axes=axes)),
)
