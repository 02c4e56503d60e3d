"""All that a function can read, in the plain cases where its code shows that.

Such a function reaches only numbers, arrays, builtin containers, other such functions, and the
mathematics of JAX, NumPy and Python. Anything else may hide state, as objects and files do.

A trace is kept while the snapshot stays equal, which saves the millisecond or two that is most of
a small call. A kept trace is checked against the function like a new one.
"""

import builtins
import dis
import functools
import importlib
import re
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxvq._tracing.structure import Itself

_PURE_MODULES = (
    *("math", "numpy", "numpy.linalg", "scipy.special", "jax.lax", "jax.nn", "jax.numpy"),
    *("jax.numpy.linalg", "jax.scipy.linalg", "jax.scipy.special"),
)
_PURE = (
    *(abs, all, any, bool, complex, dict, divmod, enumerate, float, int, len, list, map, max, min),
    *(pow, range, reversed, round, slice, sorted, sum, tuple, zip, functools.partial),
    *(functools.reduce, jax.grad, jax.hessian, jax.jacfwd, jax.jacrev, jax.vmap),
)

# Names that lead to files, the clock, settings, unset memory or the interpreter's own state.
_IMPURE = re.compile(r"_|load|from|genfrom|memmap|empty|ndarray|datetime|get.|base$|ctypes|random")
_IMPURE_STEPS = "IMPORT_NAME", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_BUILD_CLASS", "STORE_ATTR"

# Beyond so many values, or bytes of an array, a trace is about as cheap as a snapshot.
_MOST_VALUES, _MOST_BYTES = 1000, 2**20


class _Hidden(Exception):
    """Something may hold state that cannot be seen."""


def snapshot(*values: Any) -> list[Any] | None:
    """While this stays equal, a function among `values` does the same. None if that is unknown."""
    walk = _Walk()
    try:
        walk.visit_all(values)
        walk.visit_attributes()
    except (_Hidden, RecursionError):
        return None
    return walk.seen


class _Walk:
    def __init__(self) -> None:
        self.seen: list[Any] = []
        self._places: dict[int, int] = {}
        self._modules: list[dict[str, Any]] = []
        self._names: dict[str, None] = {}

    def visit_all(self, values: Iterable[Any]) -> None:
        for value in values:
            self._visit(value)
        self.seen.append(...)

    def visit_attributes(self) -> None:
        """A module may be handed on, so any name that any of the functions uses may be its."""
        done: set[tuple[int, str]] = set()
        while pending := [
            (scope, name)
            for scope in self._modules
            for name in self._names
            if name in scope and (id(scope), name) not in done
        ]:
            for scope, name in pending:
                done.add((id(scope), name))
                self.visit_all([name, scope[name]])

    def _visit(self, value: Any) -> None:
        kind, seen = type(value), self.seen
        if len(seen) > _MOST_VALUES:
            raise _Hidden
        if value is None or kind in (bool, int, float, complex, str):
            # The text tells 1 from 1.0 and True, and 0.0 from −0.0.
            seen.append(repr(value))
        elif id(value) in _pure() or kind is jax.ShapeDtypeStruct or isinstance(value, np.dtype):
            seen += kind, value
        elif kind is np.ndarray or isinstance(value, np.generic):
            if value.nbytes > _MOST_BYTES or value.dtype.hasobject:
                raise _Hidden
            seen += kind, value.shape, value.dtype, value.tobytes()
        elif isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            seen.append(Itself(value))
        elif kind in (tuple, list, dict):
            seen.append(kind)
            self.visit_all(value.items() if kind is dict else value)
        elif id(value) in self._places:
            seen.append(self._places[id(value)])
        else:
            self._places[id(value)] = len(seen)
            self._visit_code(value)

    def _visit_code(self, value: Any) -> None:
        if type(value) is types.FunctionType:
            self._visit_function(value)
        elif type(value) is functools.partial:
            self.visit_all([value.func, value.args, value.keywords, vars(value)])
        elif type(value) is types.ModuleType:
            is_library = value.__name__.partition(".")[0] in ("jax", "numpy", "scipy")
            if "__getattr__" in vars(value) and not is_library:
                raise _Hidden
            self.seen.append(value)
            self._modules.append(vars(value))
        else:
            raise _Hidden

    def _visit_function(self, fun: types.FunctionType) -> None:
        self.seen.append(code := Itself(fun.__code__))
        if (names := _names(code)) is None:
            raise _Hidden
        read, attributes = names
        self._names.update(attributes)
        try:
            cells = [cell.cell_contents for cell in fun.__closure__ or ()]
        except ValueError:
            raise _Hidden from None
        found = [fun.__globals__.get(name, vars(builtins).get(name)) for name in read]
        self.visit_all([*found, *cells, fun.__defaults__, fun.__kwdefaults__, vars(fun)])


@functools.lru_cache(maxsize=1024)
def _names(key: Itself) -> tuple[list[str], dict[str, None]] | None:
    """The globals and the attributes that some code reads, or None if it may do more than that."""
    code = key.value
    steps = list(dis.get_instructions(code))
    read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    attributes = {
        step.argval: None for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")
    }
    if any(step.opname in _IMPURE_STEPS for step in steps) or any(map(_IMPURE.match, attributes)):
        return None
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if (more := _names(Itself(inner))) is None:
                return None
            read, attributes = read + more[0], attributes | more[1]
    return list(dict.fromkeys(read)), attributes


@functools.cache
def _pure() -> dict[int, Any]:
    """By identity, since a wrapper may bear the name of what it wraps."""
    exported = (
        value
        for module in map(importlib.import_module, _PURE_MODULES)
        for name, value in vars(module).items()
        if callable(value) and not _IMPURE.match(name)
    )
    return {id(value): value for value in (*_PURE, *exported)}
