"""Hashable stand-ins for the parameters of primitives. Equal ones can replace each other."""

import dataclasses
import dis
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

from jaxvq._common.checks import is_known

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
