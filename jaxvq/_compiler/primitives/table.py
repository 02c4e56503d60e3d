"""Reading a jaxpr into a graph, one rule for each primitive."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import Shape
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import Node, Unsupported


class Call(NamedTuple):
    """One use of a primitive. `shape` and `dtype` are those of its first result."""

    graph: Graph
    name: str
    params: dict[str, Any]
    shape: Shape
    dtype: np.dtype
    equation: Any


Rule = Callable[..., Node | Sequence[Node]]
"""`rule(call, *operands)` gives the result or the results."""

RULES: dict[str, Rule] = {}

TAKE_PAIRS: set[str] = set()
"""Primitives whose rules see both words of a key or a complex number. Others see one at a time."""

COMPLEX: dict[str, Rule] = {}
"""The rules for complex numbers, where the two parts act on each other."""

# Primitives that treat the real and the imaginary part alike, and apart.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "select_n", "empty", "empty2"),
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "tile", "pad"),
    *("slice", "split", "unstack", "concatenate", "stack", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "scatter", "scatter-add", "scatter_add", "scatter-sub", "scatter_sub"),
}


def rule(*names: str, takes_pairs: bool = False) -> Callable[[Rule], Rule]:
    def enter(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        TAKE_PAIRS.update(names if takes_pairs else ())
        return function

    return enter


def in_jax(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Enter `function(*arrays, **params)`, which says in simpler JAX what a primitive does."""

    def enter(function: Callable[..., Any]) -> Callable[..., Any]:
        rule(*names, takes_pairs=True)(expansion(function))
        return function

    return enter


def expansion(function: Callable[..., Any]) -> Rule:
    """The rule for `function(*arrays, **params)`. It sees a key as words, but a complex whole."""

    def expand(call: Call, *operands: Node) -> list[Node]:
        pairs = zip(operands, call.equation.invars, strict=True)
        forms = [atom.aval if is_complex(atom.aval) else x for x, atom in pairs]
        return inline(call.graph, functools.partial(function, **call.params), operands, forms)

    return expand


def inline(
    graph: Graph, function: Callable[..., Any], operands: Sequence[Node], forms: Sequence[Any] = ()
) -> list[Node]:
    """The results of a JAX function of nodes, which it sees with the types of `forms`."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in forms or operands]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return translate(graph, jax.make_jaxpr(function)(*shapes), operands)


def translate(graph: Graph, closed: Any, operands: Sequence[Node]) -> list[Node]:
    """The results of a jaxpr, open or closed."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if getattr(jaxpr, "is_high", False):
        return translate(graph, _expanded(jaxpr, consts), operands)
    constants = [_constant(graph, c, v.aval) for c, v in zip(consts, jaxpr.constvars, strict=False)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(atom: Any) -> Node:
        return _constant(graph, atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in _needed(jaxpr):
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def layout(aval: Any) -> tuple[Shape, np.dtype]:
    """The shape and dtype with which a kernel holds such an array."""
    if not hasattr(aval, "dtype") or not all(isinstance(size, int) for size in aval.shape):
        raise Unsupported(f"a value of type {aval} is not an array of fixed shape")
    if is_key(aval):
        if str(aval.dtype) != "key<fry>":
            raise Unsupported(f"random keys of type {aval.dtype} are not supported")
        return (*aval.shape, 2), np.dtype("uint32")
    dtype = aval.dtype
    if is_complex(aval):
        return (*aval.shape, 2), np.finfo(dtype).dtype
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfd":
        raise Unsupported(f"the dtype {dtype} is not supported")
    return tuple(aval.shape), dtype


def _expanded(jaxpr: Any, consts: Sequence[Any]) -> Any:
    """Recent JAX keeps some functions as high-level primitives until it lowers a program."""
    shapes = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in jaxpr.invars
    ]
    traced: Any = jax.jit(lambda *arrays: jax.core.eval_jaxpr(jaxpr, consts, *arrays)).trace(
        *shapes
    )
    return traced.lojax.jaxpr


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on."""
    if jaxpr.effects and (effects := [e for e in jaxpr.effects if "NamedAxis" not in repr(e)]):
        raise Unsupported(f"it has a side effect ({type(effects[0]).__name__})")
    live, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def _apply(graph: Graph, equation: Any, operands: list[Node]) -> Sequence[Node]:
    name, aval = equation.primitive.name, equation.outvars[0].aval
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    has_complex = any(is_complex(each) for each in avals if hasattr(each, "dtype"))
    apply = (has_complex and COMPLEX.get(name)) or RULES.get(name)
    if apply is None:
        raise Unsupported(f"the primitive `{name}` is not supported")
    layouts = [layout(variable.aval) for variable in equation.outvars]
    call = Call(graph, name, equation.params, *layouts[0], equation)
    if all(0 in shape for shape, _ in layouts):
        return [graph.full(shape, 0, dtype) for shape, dtype in layouts]
    if name not in TAKE_PAIRS and apply is RULES.get(name) and (has_complex or is_key(aval)):
        if has_complex and name not in _LINEAR:
            raise Unsupported(f"the primitive `{name}` is not supported for complex numbers")
        apply = _word_by_word
    results = _as_list(apply(call, *operands))
    if [(x.shape, x.dtype) for x in results] != layouts:
        raise Unsupported(f"this form of the primitive `{name}` is not supported")
    return results


def _word_by_word(call: Call, *operands: Node) -> list[Node]:
    """Apply a rule to the first words of all pairs, and then to the second."""
    graph, words = call.graph, []
    for k, part in enumerate((np.real, np.imag)):
        given = [
            word(graph, x, k) if len(x.shape) > atom.aval.ndim else x
            for x, atom in zip(operands, call.equation.invars, strict=True)
        ]
        params = dict(call.params)
        if isinstance(params.get("fill_value"), int | float | complex | np.inexact):
            params["fill_value"] = part(params["fill_value"])
        one = call._replace(shape=call.shape[:-1], params=params)
        words.append(_as_list(RULES[call.name](one, *given)))
    return [paired(graph, *pair) for pair in zip(*words, strict=True)]


def _as_list(results: Node | Sequence[Node]) -> Sequence[Node]:
    return [results] if isinstance(results, Node) else results


def _constant(graph: Graph, value: Any, aval: Any) -> Node:
    if isinstance(value, jax.core.Tracer):
        raise Unsupported("a function closes over a traced value")
    dtype = layout(aval)[1]
    if is_key(aval):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    elif is_complex(aval):
        return paired(
            graph, *(graph.constant(part(np.asarray(value)), dtype) for part in (np.real, np.imag))
        )
    return graph.constant(value, dtype)


def is_key(aval: Any) -> bool:
    return not isinstance(aval.dtype, np.dtype) and str(aval.dtype).startswith("key<")


def is_complex(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind == "c"


def as_words(array: Any) -> Any:
    """An array as a kernel takes it."""
    if is_key(aval := jax.typeof(array)):
        return jax.random.key_data(array)
    return jnp.stack([jnp.real(array), jnp.imag(array)], -1) if is_complex(aval) else array


def from_words(words: Array, like: Any) -> Array:
    """An array of the dtype of `like`, from what a kernel gave."""
    if is_key(like):
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    return lax.complex(words[..., 0], words[..., 1]) if is_complex(like) else words


def word(graph: Graph, pair: Node, k: int) -> Node:
    return graph.view(pair, pair.shape[:-1], [*affine.identity(pair.shape[:-1]), k])


def paired(graph: Graph, first: Node, second: Node) -> Node:
    """This costs nothing where it is only taken apart again."""
    shape = np.broadcast_shapes(first.shape, second.shape)
    words = [graph.broadcast(graph.broadcast(x, shape), (*shape, 1)) for x in (first, second)]
    corners = [(*[0] * len(shape), k) for k in range(2)]
    return graph.assemble((*shape, 2), list(zip(words, corners, strict=True)))
