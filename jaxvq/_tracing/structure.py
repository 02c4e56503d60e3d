"""A jaxpr apart from its constants, so that one compiled program serves all their values."""

import dataclasses
import dis
import functools
import hashlib
import os
import re
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxvq._common.checks import is_known
from jaxvq._common.jaxprs import bind, equations

_RULES = {"custom_jvp_call", "custom_vjp_call"}

# Where JAX defines rules that read nothing but their arguments. One that is missed costs only time.
_LIBRARY = re.compile(
    re.escape(os.path.dirname(jax.__file__)) + r".\w+.(numpy|scipy|nn|lax.other)\b"
)


def has_custom_rules(jaxpr: Any) -> bool:
    """Whether any derivative rule could read the user's state."""
    rules = (equation for equation in equations(jaxpr.eqns) if equation.primitive.name in _RULES)
    return not all(map(_library_rule, rules))


def _library_rule(equation: Any) -> str | None:
    """The name of a rule of one of JAX's mathematical functions, such as `logaddexp`."""
    info = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    source = getattr(info, "func_src_info", None) or ""
    return source if _LIBRARY.search(source) else None


class _Hashed:
    """A long key, whose hash is computed once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._key == other._key


class Structure:
    """Two jaxprs with equal `key` give equal values from equal `constants`.

    That holds for their derivatives too unless `has_custom_rules`, since those are left out.
    Floats and arrays are constants, also inside calls, loops and branches. Integers belong to the
    key, as they count and index. So does all that lies inside any other primitive.
    """

    def __init__(self, jaxpr: Any, consts: Sequence[Any] = (), is_shallow: bool = False) -> None:
        """A shallow key has the constants in it, and knows a jitted call by its identity."""
        self._jaxpr, self._is_shallow = jaxpr, is_shallow
        self._arrays: list[Any] = []
        self._scalars: dict[np.dtype, list[Any]] = {}
        self._places: dict[tuple[int, int], tuple[Any, int]] = {}
        self._seen: dict[tuple[int, bool], int] = {}
        self.key = _Hashed(self._describe(jaxpr, consts, lifts=not is_shallow))
        # Scalars travel together, since each argument of a compiled call costs time.
        self.constants = self._arrays + [np.array(v, dtype) for dtype, v in self._scalars.items()]

    def evaluate(self, constants: Sequence[Any], *inputs: Any) -> list[Any]:
        """The jaxpr's outputs, with `constants` in place of its own."""
        packs = dict(zip(self._scalars, constants[len(self._arrays) :], strict=True))
        lifted = {
            place: constants[i] if dtype is None else lax.index_in_dim(packs[dtype], i, 0, False)
            for place, (dtype, i) in self._places.items()
        }
        return _evaluate(lifted, self._jaxpr, *inputs)

    def _describe(self, jaxpr: Any, consts: Sequence[Any], lifts: bool) -> Hashable:
        if (id(jaxpr), lifts) in self._seen:
            return self._seen[id(jaxpr), lifts]
        self._seen[id(jaxpr), lifts] = len(self._seen)
        body = getattr(jaxpr, "jaxpr", jaxpr)
        numbers: dict[Any, int] = {}

        def define(variables: Sequence[Any]) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(user: Any, atoms: Sequence[Any]) -> Hashable:
            return tuple(
                self._literal(user, i, a, lifts) if isinstance(a, Literal) else numbers[a]
                for i, a in enumerate(atoms)
            )

        parts: list[Hashable] = [define(body.constvars), define(body.invars)]
        for i, const in enumerate(consts):
            parts.append(self._lift(jaxpr, ~i, const) if lifts else fingerprint(const))
        for equation in body.eqns:
            operands = use(equation, equation.invars)
            params = self._params(equation, lifts and can_rebuild(equation))
            parts += equation.primitive, equation.ctx, operands, params, define(equation.outvars)
        return *parts, use(body, body.outvars)

    def _params(self, equation: Any, lifts: bool) -> Hashable:
        def describe(value: Any) -> Hashable:
            if isinstance(value, Jaxpr | ClosedJaxpr):
                if self._is_shallow:
                    return Itself(value)
                return self._describe(value, getattr(value, "consts", ()), lifts)
            if isinstance(value, tuple):
                return type(value), *map(describe, value)
            return fingerprint(value)

        if equation.primitive.name in _RULES:
            return _library_rule(equation), describe(equation.params["call_jaxpr"])
        return tuple((name, describe(value)) for name, value in equation.params.items())

    def _literal(self, user: Any, position: int, literal: Any, lifts: bool) -> Hashable:
        aval, value = literal.aval, literal.val
        if lifts and aval.shape:
            return aval, self._lift(user, position, value)
        inexact = jax.dtypes.issubdtype(aval.dtype, np.inexact)
        if lifts and inexact and not _is_simple_exponent(user, position, value):
            return aval, self._lift(user, position, value, aval.dtype)
        return aval, fingerprint(np.asarray(value))

    def _lift(self, user: Any, position: int, value: Any, dtype: Any = None) -> Hashable:
        """A place is an operand of `user`, or for a negative position a constant of it."""
        if (place := (id(user), position)) not in self._places:
            group = self._arrays if dtype is None else self._scalars.setdefault(dtype, [])
            self._places[place] = dtype, len(group)
            group.append(np.array(value) if isinstance(value, np.ndarray) else value)
        return self._places[place][1]


def _is_simple_exponent(user: Any, position: int, value: Any) -> bool:
    """Compilers turn a power like 2.0 or 0.5 into products and roots, if they can see it."""
    is_power = position == 1 and getattr(user, "primitive", None) is lax.pow_p
    return is_power and (2 * complex(value).real).is_integer()


def can_rebuild(equation: Any) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        shardings = *params["in_shardings"], *params["out_shardings"]
        return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    if name == "cond":
        return params.get("branches_platforms") is None
    if name == "while":
        # `vmap` gives a loop a test for each row, which `lax.while_loop` does not take.
        return params["cond_jaxpr"].out_avals[0].shape == ()
    if name == "remat2":
        return isinstance(params["prevent_cse"], bool)
    return name in REBUILD and not _library_rule(equation)


def _evaluate(lifted: dict[tuple[int, int], Any], jaxpr: Any, *inputs: Any) -> list[Any]:
    body = getattr(jaxpr, "jaxpr", jaxpr)
    known = {variable: lifted[id(jaxpr), ~i] for i, variable in enumerate(body.constvars)}
    known.update(zip(body.invars, inputs, strict=True))

    def read(user: Any, atoms: Sequence[Any]) -> list[Any]:
        return [
            lifted.get((id(user), i), atom.val) if isinstance(atom, Literal) else known[atom]
            for i, atom in enumerate(atoms)
        ]

    for equation in body.eqns:
        operands = read(equation, equation.invars)
        with equation.ctx.manager:
            if can_rebuild(equation):
                run = functools.partial(_evaluate, lifted)
                outputs = REBUILD[equation.primitive.name](run, equation, *operands)
            else:
                outputs = bind(equation, *operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(body, body.outvars)


def _call(run: Any, equation: Any, *operands: Any) -> Sequence[Any]:
    return run(equation.params.get("jaxpr", equation.params.get("call_jaxpr")), *operands)


def _checkpoint(run: Any, equation: Any, *operands: Any) -> Sequence[Any]:
    traced = jax.make_jaxpr(functools.partial(run, equation.params["jaxpr"]))(*operands)
    body = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)
    return equation.primitive.bind(*traced.consts, *operands, **equation.params | {"jaxpr": body})


def _cond(run: Any, equation: Any, index: Any, *operands: Any) -> Sequence[Any]:
    branches = [functools.partial(run, branch) for branch in equation.params["branches"]]
    return lax.switch(index, branches, *operands)


def _while(run: Any, equation: Any, *operands: Any) -> Sequence[Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: run(params["cond_jaxpr"], *operands[:first], *carry)[0],
        lambda carry: run(params["body_jaxpr"], *operands[first:second], *carry),
        list(operands[second:]),
    )


def _scan(run: Any, equation: Any, *operands: Any) -> Sequence[Any]:
    # Versions of JAX name the counts differently. What is scanned over has one more axis outside.
    body = equation.params["jaxpr"]
    whole, carried = (
        sum(outer.aval.ndim == inner.ndim for outer, inner in zip(*sides, strict=True))
        for sides in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )

    def step(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(body, *operands[: whole - carried], *carry, *row)
        return outputs[:carried], outputs[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, [*operands[whole - carried : whole]], operands[whole:], **options)
    return carry + rows


REBUILD: dict[str, Any] = {"cond": _cond, "while": _while, "scan": _scan, "remat2": _checkpoint}
REBUILD |= dict.fromkeys(["jit", "closed_call", *_RULES], _call)


# A function may refer to itself, so its parts are followed only this far.
_DEPTH = 8


class Itself:
    """Equal only for the very same object, which it keeps alive so that no other takes its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Itself) and other.value is self.value


class _Cell:
    """A variable that a function reads when it runs, so that its value now is what counts."""

    def __init__(self, cell: types.CellType, depth: int, frozen: bool) -> None:
        self.cell, self.depth, self.frozen = cell, depth, frozen

    def now(self) -> Any:
        empty = self.cell == types.CellType()
        return empty or _of_object(self.cell.cell_contents, self.depth, self.frozen)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Cell) and (self.cell is other.cell or self.now() == other.now())


def fingerprint(value: Any) -> Any:
    if value is None or isinstance(value, int | str | np.dtype):
        return type(value), value
    if hasattr(value, "__array__") and not isinstance(value, type) and _is_readable(value):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return _of_object(value, _DEPTH)


def _is_readable(array: Any) -> bool:
    return is_known(array) and isinstance(getattr(array, "dtype", None), np.dtype)


def _of_object(value: Any, depth: int, frozen: bool = False) -> Any:
    """A host callback is a new function at each trace, so it goes by its code and what it holds.

    It reads lists and dicts when it runs, so those go by identity, unless they are `frozen`
    because JAX made them.
    """

    def each(*parts: Any, frozen: bool = frozen) -> Any:
        return type(value), *(_of_object(part, depth - 1, frozen) for part in parts)

    if depth == 0:
        return Itself(value)
    if isinstance(value, float | complex):
        return type(value), repr(value)
    if isinstance(value, tuple):
        return each(*value)
    if frozen and isinstance(value, dict):
        return each(*value.items(), frozen=False)
    if isinstance(value, types.FunctionType):
        defaults = each(value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return value.__code__, Itself(value.__globals__), defaults, *_cells(value, depth - 1)
    if isinstance(value, functools.partial):
        return each(
            value.func, value.args, *value.keywords.items(), frozen=_is_from_jax(value.func)
        )
    if callable(value) and _is_from_jax(type(value)) and dataclasses.is_dataclass(value):
        return each(*(getattr(value, field.name) for field in dataclasses.fields(value)))
    try:
        hash(value)
    except TypeError:
        return Itself(value)
    return type(value), value


def _cells(function: types.FunctionType, depth: int) -> list[Any]:
    """A variable that the function assigns to, such as a counter, can stand for no other."""
    code = function.__code__
    assigned = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    return [
        Itself(cell) if name in assigned else _Cell(cell, depth, _is_from_jax(function))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    ]


def _is_from_jax(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith(f"{jax.__name__}.")
