"""What a solve evaluates, found by its structure, so that equal structures are compiled once."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.sharding import get_abstract_mesh

from jaxvq._common.arrays import PyTree, setting
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Layout
from jaxvq._tracing.calls import Output
from jaxvq._tracing.fingerprint import fingerprint
from jaxvq._tracing.function import Function, tracing
from jaxvq._tracing.limits import with_limits
from jaxvq._tracing.sign import is_never_negative
from jaxvq._tracing.structure import Structure, equations, has_custom_rules

T = TypeVar("T")

Derive = Callable[[Callable[[Array], list[Output]], str, Array, PyTree, Array], PyTree]
"""`derive(function, mode, x, data, lift)` gives values and derivatives, in the mode that is named.
`data` are what it needs beside the function, and `lift` is a factor on a minimisation's value."""

_MODES = {"auto": ("reverse", "forward"), "reverse": ("reverse",), "forward": ("forward",)}


class Recent(Generic[T]):
    """A cache of compiled things. The least recently used goes first."""

    size = 64

    def __init__(self) -> None:
        self.entries: dict[Hashable, T] = {}
        self._lock = threading.Lock()

    def get(
        self, key: Hashable, make: Callable[[], T], renew: Callable[[T], T] = lambda entry: entry
    ) -> T:
        with self._lock:
            entry = self.entries.pop(key, None)
        entry = make() if entry is None else renew(entry)
        with self._lock:
            self.entries[key] = entry
            if len(self.entries) > self.size:
                del self.entries[next(iter(self.entries))]
        return entry


_OBJECTIVES: Recent["Objective"] = Recent()

# An index table up to this size is compiled in, which spares the checks of its range.
_LARGEST_TABLE = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A function with its derivatives. It holds none of the user's data."""

    layout: Layout
    tables: Hashable
    """The index tables that are compiled in, if any."""
    mode: str
    closed: Any
    outputs: PyTree
    """The shapes of what `evaluate` gives."""
    may_be_negative: bool
    slope_eps: float | None
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What engines have compiled. It lives here so that it is freed with the objective."""

    def evaluate(self, x: Array, inputs: list[Any], lift: Array | None = None) -> PyTree:
        """What `derive` gives. Custom rules are gone from it: differentiate the `Function`."""
        factor = np.ones((), x.dtype) if lift is None else lift
        leaves = jax.tree.leaves(inputs)
        flat = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, x, *leaves, factor)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    @functools.cached_property
    def largest_array(self) -> int:
        """The bytes of the largest array that one evaluation derives from x."""
        derived, largest = {self.closed.jaxpr.invars[0]}, 0
        for equation in self.closed.jaxpr.eqns:
            if not derived.isdisjoint(_variables(equation.invars)):
                derived.update(equation.outvars)
                inside = equations([equation])
                largest = max([largest, *(_bytes(v.aval) for e in inside for v in e.outvars)])
        return largest


def check_diff(diff: Any) -> None:
    if not (isinstance(diff, str) and diff in _MODES):
        raise ValueError(f'`diff` must be "auto", "reverse" or "forward", but got {diff!r}.')


def share(
    function: Function, captured: list[Any], derive: Derive, diff: str, data: PyTree = None
) -> tuple[Objective, list[Any]]:
    """The objective for `derive(function, ...)`, and its constants.

    Its inputs are the function's, then those constants, and last `data`, of these shapes.
    """
    check_diff(diff)
    shapes, treedef = jax.tree.flatten(data)
    tables = tuple(fingerprint(a) for a in captured if _is_table(a))
    if (key := (derive, diff, treedef, *shapes, tables)) not in function.shared:
        find = _by_derivative if has_custom_rules(function.jaxpr) else _by_value
        structure, rest, build = tracing(lambda: find(function, derive, diff, data))
        objective = tracing(
            lambda: _find((structure.key, rest, key[:-1]), function, captured, structure, build)
        )
        function.shared[key] = objective, structure.constants
    return function.shared[key]


def _by_value(function: Function, derive: Derive, diff: str, data: PyTree) -> Any:
    """Without custom rules, equal functions have equal derivatives, and one trace of them does."""
    layout, outputs = function.layout, jax.tree.structure(function.outputs)
    structure, count = function.structure, len(function.input_variables)

    def build(tables: dict[int, Any]) -> tuple[str, Any, PyTree]:
        def derived(mode: str, x: Array, inputs: list[Any], lift: Array) -> PyTree:
            *inputs, data = _with(tables, inputs)

            def at(x: Array) -> list[Any]:
                leaves = jax.tree.leaves(layout.unflatten(x))
                return structure.evaluate(inputs[count:], *leaves, *inputs[:count])

            return derive(lambda x: outputs.unflatten(with_limits(at, x)), mode, x, data, lift)

        return _trace_in_a_mode(derived, diff, _shapes(function, structure.constants, data))

    return structure, outputs, build


def _by_derivative(function: Function, derive: Derive, diff: str, data: PyTree) -> Any:
    """A custom rule is Python that may read anything, so it is traced at each call too."""
    derived = functools.partial(derivatives, function, derive)
    mode, closed, outputs = _trace_in_a_mode(derived, diff, _shapes(function, [], data))
    structure, count = Structure(closed, closed.consts), len(function.input_variables)

    def build(tables: dict[int, Any]) -> tuple[str, Any, PyTree]:
        def rebuilt(x: Array, inputs: list[Any], lift: Array) -> list[Any]:
            *inputs, data = _with(tables, inputs)
            return structure.evaluate(
                inputs[count:], x, *inputs[:count], *jax.tree.leaves(data), lift
            )

        return mode, jax.make_jaxpr(rebuilt)(*_shapes(function, structure.constants, data)), outputs

    return structure, (jax.tree.structure(outputs), mode), build


def derivatives(
    function: Function, derive: Derive, mode: str, x: Array, inputs: list[Any], lift: Any = 1.0
) -> PyTree:
    """What the objective's `evaluate` gives, with the function's custom rules still in place."""
    return derive(lambda x: function(x, inputs), mode, x, inputs[-1], lift)


def _find(
    key: Hashable, function: Function, captured: list[Any], structure: Structure, build: Any
) -> Objective:
    """The cached objective. Its index tables are compiled in until one of them changes."""
    key = key, function.layout, function.slope_eps, setting("jax_enable_x64"), get_abstract_mesh()
    tables = _index_tables(function, captured, structure.constants)
    marks = tuple((place, fingerprint(table)) for place, table in tables.items())

    def new(marks: Hashable, tables: dict[int, Any]) -> Objective:
        may_be_negative = not is_never_negative(function.jaxpr)
        return Objective(
            function.layout, marks, *build(tables), may_be_negative, function.slope_eps
        )

    return _OBJECTIVES.get(
        key,
        lambda: new(marks, tables),
        lambda old: old if old.tables in (marks, ()) else new((), {}),
    )


def _trace_in_a_mode(
    derived: Callable[..., Any], diff: str, shapes: Any
) -> tuple[str, Any, PyTree]:
    errors = []
    for mode in _MODES[diff]:
        try:
            return mode, *jax.make_jaxpr(functools.partial(derived, mode), return_shape=True)(
                *shapes
            )
        except (ValueError, TypeError, NotImplementedError, RuntimeError) as error:
            errors.append(error)
    hint = "Neither mode works." if diff == "auto" else 'Try `diff="auto"`.'
    errors[0].add_note(f"JAX could not differentiate `fun` with `diff={diff!r}`. {hint}")
    raise errors[0]


def _shapes(function: Function, constants: list[Any], data: PyTree) -> tuple[Any, ...]:
    """Those of x, the inputs and the lift."""
    size, dtype = function.layout.size, function.layout.dtype
    inputs = [v.aval for v in function.input_variables] + list(map(jax.typeof, constants))
    return jax.ShapeDtypeStruct((size,), dtype), [*inputs, data], jax.ShapeDtypeStruct((), dtype)


def _with(tables: dict[int, Any], inputs: list[Any]) -> list[Any]:
    return [
        np.array(tables[place]) if place in tables else value for place, value in enumerate(inputs)
    ]


def _is_table(array: Any) -> bool:
    is_whole = isinstance(array.dtype, np.dtype) and array.dtype.kind in "iub"
    return is_whole and is_known(array) and array.size <= _LARGEST_TABLE


def _index_tables(function: Function, captured: list[Any], constants: list[Any]) -> dict[int, Any]:
    """The small captured arrays from which indices are computed, by their place in the inputs."""
    known = [*enumerate(captured), *enumerate(constants, len(function.input_variables))]
    tables = {place: array for place, array in known if _is_table(array)}
    indices = {(v.aval.dtype, v.aval.shape) for v in _indices(function.jaxpr)} if tables else ()
    return {place: a for place, a in tables.items() if (a.dtype, a.shape) in indices}


def _indices(jaxpr: Any) -> set[Any]:
    """The variables that are indices, or that an index is computed from."""
    found: set[Any] = set()
    for equation in reversed(list(equations(jaxpr.eqns))):
        if equation.primitive.name.startswith(("gather", "scatter")):
            found.update(_variables(equation.invars[1:2]))
        elif not found.isdisjoint(equation.outvars):
            found.update(_variables(equation.invars))
    return found


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
