"""Private copies of a user's function, which see something else in place of what it closes over."""

import dis
import functools
import itertools
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxvq._common.precision import is_widened

JITTED: type = type(jax.jit(abs))

_ANY_GLOBAL = "STORE_GLOBAL"


_WIDE_TWINS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def private(fun: Any) -> Any:
    """`fun` on its own views of the arrays that it closes over.

    JAX remembers what it made of a NumPy array for as long as any trace holds that, whatever the
    array holds now and whichever dtype is set now. A new view is a new array to it.
    """
    if not isinstance(fun, JITTED) or without_jit(fun) is fun:
        return copy_of(fun, _own)
    if not is_widened():
        return fun
    # The user's own `jit` would keep our float64 for their later calls, or we its float32.
    if fun not in _WIDE_TWINS:
        _WIDE_TWINS[fun] = _twin(weakref.ref(fun))
    return _WIDE_TWINS[fun]


def _twin(jitted: Callable[[], Any]) -> Callable[..., Any]:
    """Another `jit` of the same function. Arguments that are not arrays may be static."""

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def traced(treedef: Any, others: tuple[Any, ...], arrays: list[Any]) -> Any:
        args, kwargs = treedef.unflatten(
            b if a is None else a for a, b in zip(arrays, others, strict=True)
        )
        return private(without_jit(jitted()))(*args, **kwargs)

    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, treedef = jax.tree.flatten((args, kwargs))
        arrays = [a if isinstance(a, jax.Array | np.ndarray) else None for a in leaves]
        others = (b if a is None else None for a, b in zip(arrays, leaves, strict=True))
        return traced(treedef, tuple(others), arrays)

    return call


def _own(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view()
    if type(value) in (dict, list, tuple):
        items = value.values() if type(value) is dict else value
        # JAX's memory of an array shows as a weak reference. Any other container stays itself,
        # since the function may write to it.
        arrays = (item for item in itertools.islice(items, 64) if isinstance(item, np.ndarray))
        if not any(map(weakref.getweakrefcount, arrays)):
            return value
        views = (item.view() if isinstance(item, np.ndarray) else item for item in items)
        return dict(zip(value, views, strict=True)) if type(value) is dict else type(value)(views)
    is_function = isinstance(value, (types.FunctionType, JITTED))
    if not is_function or package(value) in ("jax", "numpy", "scipy"):
        return value

    def helper(*args: Any, **kwargs: Any) -> Any:
        return private(value)(*args, **kwargs)

    # A function may keep its state in its attributes.
    helper.__dict__ = vars(without_jit(value))
    return helper


def copy_of(
    fun: Any, substitute: Callable[[Any], Any], builtins: Mapping[str, Any] | None = None
) -> Any:
    """`fun`, with `substitute(value)` for each global, cell and default that it only reads."""
    again = functools.partial(copy_of, substitute=substitute, builtins=builtins)
    if isinstance(fun, functools.partial):
        keywords = {name: substitute(value) for name, value in fun.keywords.items()}
        return functools.partial(again(fun.func), *map(substitute, fun.args), **keywords)
    if isinstance(fun, types.MethodType):
        return types.MethodType(again(fun.__func__), fun.__self__)
    if not isinstance(fun, types.FunctionType):
        call = getattr(fun, "__call__", None)  # noqa: B004
        return again(call) if isinstance(call, types.MethodType) else fun
    scope, (read, assigned) = fun.__globals__, _variables(fun.__code__)
    if (home := str(scope.get("__name__")).partition(".")[0]) == "jax":
        return fun
    # A variable that the function assigns to, such as a counter, must stay the user's own.
    if _ANY_GLOBAL not in assigned and home != "jaxvq":
        changes = {name: substitute(scope[name]) for name in read if name in scope}
        # A host callback goes by its globals, so they stay the same dict where they can.
        if builtins or any(scope[name] is not value for name, value in changes.items()):
            scope = {**(builtins or {}), **scope, **changes}
    cells = tuple(
        cell if name in assigned else _substituted(cell, substitute)
        for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True)
    )
    defaults = fun.__defaults__ and tuple(map(substitute, fun.__defaults__))
    copy = types.FunctionType(fun.__code__, scope, fun.__name__, defaults, cells)
    copy.__kwdefaults__ = fun.__kwdefaults__
    return copy


def without_jit(fun: Any) -> Any:
    """A user's jitted function as Python, whose globals a copy can then reach."""
    is_theirs = isinstance(fun, JITTED) and package(fun) != "jax"
    return getattr(fun, "__wrapped__", fun) if is_theirs else fun


def package(value: Any) -> str:
    """The library that a module or a function is from. All ufuncs count as NumPy's."""
    if isinstance(value, np.ufunc) or isinstance(getattr(value, "__self__", None), np.ufunc):
        return "numpy"
    is_module = isinstance(value, types.ModuleType)
    return str(getattr(value, "__name__" if is_module else "__module__", "")).partition(".")[0]


def _substituted(cell: types.CellType, substitute: Callable[[Any], Any]) -> types.CellType:
    try:
        value = cell.cell_contents
    except ValueError:
        return cell
    return cell if (found := substitute(value)) is value else types.CellType(found)


@functools.lru_cache(maxsize=1024)
def _variables(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that it reads, and the cells that it assigns, perhaps with `_ANY_GLOBAL`."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    assigned = {step.argval for step in steps if step.opname == "STORE_DEREF"}
    assigned |= {step.opname for step in steps} & {_ANY_GLOBAL}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more_read, more_assigned = _variables(inner)
            read, assigned = read | more_read, assigned | more_assigned
    return read, assigned
