"""Primitives that act on each entry."""

import numpy as np

from jaxvq._compiler.codegen.operations import OPERATIONS
from jaxvq._compiler.graph.nodes import BOOL, Node, Unsupported
from jaxvq._compiler.primitives.table import Call, rule


@rule(*OPERATIONS)
def _operation(call: Call, *operands: Node) -> Node:
    """An operation of the code generator that has the primitive's name."""
    if call.name in ("mul", "add", "sub"):
        operands = tuple(call.graph.convert(x, call.dtype) for x in operands)
    return call.graph.map(call.name, *operands, dtype=call.dtype)


@rule(
    *("copy", "copy_p", "stop_gradient", "name", "real", "conj", "optimization_barrier"),
    *("pvary", "pcast", "pbroadcast", "reshard", "mesh_cast", "sharding_constraint", "device_put"),
    *("random_wrap", "random_unwrap", "random_clone", "layout_constraint", "stage"),
    takes_pairs=True,
)
def _unchanged(call: Call, *operands: Node) -> tuple[Node, ...]:
    return operands


@rule("add_any")
def _add_any(call: Call, x: Node, y: Node) -> Node:
    return call.graph.map("add", x, y)


@rule("convert_element_type")
def _convert(call: Call, x: Node) -> Node:
    return call.graph.convert(x, call.dtype)


@rule("bitcast_convert_type")
def _bitcast(call: Call, x: Node) -> Node:
    if x.dtype.itemsize != call.dtype.itemsize:
        raise Unsupported("a bitcast between dtypes of different sizes is not supported")
    return call.graph.map("bitcast", x, dtype=call.dtype)


@rule("select_n")
def _select_n(call: Call, which: Node, chosen: Node, *others: Node) -> Node:
    graph = call.graph
    for k, case in enumerate(others, 1):
        flag = which if which.dtype == BOOL else graph.map("ge", which, k)
        chosen = graph.map("select", flag, case, chosen)
    return chosen


@rule("clamp")
def _clamp(call: Call, low: Node, x: Node, high: Node) -> Node:
    return call.graph.map("min", call.graph.map("max", x, low), high)


@rule("round")
def _round(call: Call, x: Node) -> Node:
    away = int(call.params["rounding_method"]) == 0
    return call.graph.map("round_away" if away else "round_even", x)


@rule("square")
def _square(call: Call, x: Node) -> Node:
    return call.graph.map("mul", x, x)


@rule("one_minus_square")
def _one_minus_square(call: Call, x: Node) -> Node:
    return call.graph.map("mul", call.graph.map("add", 1, x), call.graph.map("sub", 1, x))


@rule("eq_to", "lt_to", "le_to")
def _compare_in_total_order(call: Call, *operands: Node) -> Node:
    """The bits of floats, with those of negative ones flipped, are in order as integers."""
    graph, bits = call.graph, 8 * operands[0].dtype.itemsize

    def rank(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        x = graph.map("bitcast", x, dtype=np.dtype(f"int{bits}"))
        return graph.map(
            "select", graph.map("lt", x, 0), graph.map("xor", x, 2 ** (bits - 1) - 1), x
        )

    return graph.map(call.name[:2], *map(rank, operands))


@rule("rsqrt")
def _rsqrt(call: Call, x: Node) -> Node:
    return call.graph.map("div", 1, call.graph.map("sqrt", x))


@rule("integer_pow")
def _integer_pow(call: Call, x: Node) -> Node:
    graph, exponent = call.graph, call.params["y"]
    power = graph.full(x.shape, 1, x.dtype)
    for bit in f"{abs(exponent):b}":
        power = graph.map("mul", power, power)
        power = graph.map("mul", power, x) if bit == "1" else power
    return graph.map("div", 1, power) if exponent < 0 else power


@rule("pow")
def _pow(call: Call, x: Node, y: Node) -> Node:
    if x.dtype.kind != "f":
        raise Unsupported("`pow` of integers is not supported")
    if y.known in (-2, -1, 0, 1, 2, 3, 4):
        x = call.graph.broadcast(x, call.shape)
        return _integer_pow(call._replace(params={"y": int(y.known)}), x)  # type: ignore[return-value]
    return call.graph.map("pow", x, call.graph.convert(y, x.dtype))


@rule("reduce_precision")
def _reduce_precision(call: Call, x: Node) -> Node:
    info, graph = np.finfo(x.dtype), call.graph
    exponent, mantissa = call.params["exponent_bits"], call.params["mantissa_bits"]
    rounded = x
    if (dropped := info.nmant - mantissa) > 0:
        bits = graph.map("bitcast", x, dtype=np.dtype(f"int{info.bits}"))
        odd = graph.map("and", graph.map("shift_right_logical", bits, dropped), 1)
        bits = graph.map("add", graph.map("add", bits, odd), 2 ** (dropped - 1) - 1)
        rounded = graph.map("bitcast", graph.map("and", bits, -(2**dropped)), dtype=x.dtype)
    if exponent < info.nexp:
        size, limit = graph.map("abs", rounded), 2 ** (exponent - 1)
        for test, edge, factor in (("ge", 2.0**limit, np.inf), ("lt", 2.0 ** (2 - limit), 0)):
            beyond = graph.map(test, size, edge)
            rounded = graph.map("select", beyond, graph.map("mul", x, factor), rounded)
    return graph.map("select", graph.map("ne", x, x), x, rounded)
