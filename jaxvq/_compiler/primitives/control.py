"""Calls, branches and loops, and the primitives of Equinox."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvq._common import triangle
from jaxvq._compiler.codegen.routines import ROUTINES
from jaxvq._compiler.graph import affine, build
from jaxvq._compiler.graph.build import Graph
from jaxvq._compiler.graph.nodes import BOOL, Node, Unsupported
from jaxvq._compiler.primitives.table import Call, inline, layout, rule, translate

# A branch of no more operations than this, all on single numbers, costs less than the jump.
_CHEAP_BRANCH = 4


@rule(
    *("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call"),
    *("custom_jvp_call_jaxpr", "eval_jaxpr", "composite"),
    takes_pairs=True,
)
def _call(call: Call, *operands: Node) -> Sequence[Node]:
    if (name := call.params.get("name")) in ROUTINES and _is_ours(call.params["jaxpr"].jaxpr):
        packed, vector, *update = operands
        product = call.graph.blank(vector.shape, vector.dtype)
        if update:
            return call.graph.routine(name, [packed, product], [vector, *update])
        return call.graph.routine(name, [product], operands)
    names = [name for name in ("jaxpr", "call_jaxpr", "fun_jaxpr", "call") if name in call.params]
    if not names:
        raise Unsupported(f"this form of the primitive `{call.name}` is not supported")
    return translate(call.graph, call.params[names[0]], operands)


@rule("custom_linear_solve", takes_pairs=True)
def _custom_linear_solve(call: Call, *operands: Node) -> Sequence[Node]:
    lengths = call.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
    return translate(call.graph, call.params["jaxprs"].solve, given)


@rule("platform_index")
def _platform_index(call: Call) -> Node:
    platforms = call.params["platforms"]
    found = [k for k, names in enumerate(platforms) if names is None or "cpu" in names]
    return call.graph.full((), found[0] if found else len(platforms), call.dtype)


@rule("cond", takes_pairs=True)
def _cond(call: Call, which: Node, *operands: Node) -> Sequence[Node]:
    graph, branches = call.graph, call.params["branches"]
    if which.known is not None:
        return translate(
            graph, branches[min(max(int(which.known), 0), len(branches) - 1)], operands
        )
    # The results start as those of a branch that costs nothing, if there is one.
    free = next((branch for branch in branches if _is_cheap(branch.jaxpr)), None)
    if free is None:
        results = [
            graph.full(shape, 0, dtype) for shape, dtype in map(layout, branches[0].out_avals)
        ]
    else:
        results = translate(graph, free, operands)
    for k, branch in enumerate(branches):
        if branch is free:
            continue
        flag = graph.map("le" if k == 0 else "ge" if k == len(branches) - 1 else "eq", which, k)
        run = functools.partial(translate, graph, branch)
        if _is_cheap(branch.jaxpr):
            pairs = zip(run(operands), results, strict=True)
            results = [graph.map("select", flag, new, old) for new, old in pairs]
        else:
            results = build.when(graph, flag, results, operands, run)
    return results


@rule("while", takes_pairs=True)
def _while(call: Call, *operands: Node) -> Sequence[Node]:
    graph, params = call.graph, call.params
    for_test, for_body, first = _cut(operands, params["cond_nconsts"], params["body_nconsts"])

    def test(carries: list[Node]) -> Node:
        return translate(graph, params["cond_jaxpr"], [*for_test, *carries])[0]

    def step(carries: list[Node]) -> Sequence[Node]:
        return translate(graph, params["body_jaxpr"], [*for_body, *carries])

    if params["cond_jaxpr"].out_avals[0].shape:
        return _batched_while(graph, first, test, step)
    return build.repeat_while(graph, first, test, step)


@rule("scan", takes_pairs=True)
def _scan(call: Call, *operands: Node) -> Sequence[Node]:
    graph, body, length = call.graph, call.params["jaxpr"], call.params["length"]
    consts, first, inputs = _cut(operands, *_scan_counts(call.params))
    layouts = [
        ((length, *shape), dtype) for shape, dtype in map(layout, body.out_avals[len(first) :])
    ]
    if length == 0:
        return [*first, *(graph.full(shape, 0, dtype) for shape, dtype in layouts)]

    def step(counter: Node, carries: list[Node]) -> list[Node]:
        row = {0: graph.map("sub", length - 1, counter) if call.params["reverse"] else counter}
        rows = [graph.take(x, x.shape[1:], (0, *affine.identity(x.shape[1:])), row) for x in inputs]
        results = translate(graph, body, [*consts, *carries[: len(first)], *rows])
        always = graph.full((), True, BOOL)
        for k in range(len(first), len(results)):
            mapping = (0, *affine.identity(results[k].shape))
            results[k] = graph.put(carries[k], results[k], always, mapping, row)
        return results

    outputs = [graph.blank(*pair) for pair in layouts]
    return build.repeat(graph, length, [*first, *outputs], step, any(x.varying for x in operands))


def _is_ours(jaxpr: Any) -> bool:
    """Whether a function with a routine's name is the routine's reference, and not a user's."""
    return triangle.__file__ in jaxpr.debug_info.func_src_info


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands are constants, and how many are carries."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carries, _ = params["ft_in"].unpack()
    return len(consts), len(carries)


def _batched_while(graph: Graph, first: Sequence[Node], test: Any, step: build.Step) -> list[Node]:
    """What `vmap` makes of a `while`: a test for each row, and rows that have ended stay."""

    def any_row(carries: list[Node]) -> Node:
        going = test(carries)
        return graph.reduce("or", going, range(len(going.shape)))

    def step_rows(carries: list[Node]) -> list[Node]:
        going, pairs = test(carries), zip(step(carries), carries, strict=True)
        return [graph.map("select", graph.broadcast(going, x.shape), x, old) for x, old in pairs]

    return build.repeat_while(graph, first, any_row, step_rows)


def _cut(operands: Sequence[Node], first: int, second: int) -> list[Sequence[Node]]:
    return [operands[:first], operands[first : first + second], operands[first + second :]]


def _is_cheap(jaxpr: Any) -> bool:
    work = [e for e in jaxpr.eqns if e.primitive.name not in ("broadcast_in_dim", "pvary")]
    return len(work) <= _CHEAP_BRANCH and all(
        e.outvars and not e.params and all(v.aval.shape == () for v in e.invars) for e in work
    )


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
