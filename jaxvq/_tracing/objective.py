"""What a solve evaluates, found by its structure, so that equal structures are compiled once."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.sharding import get_abstract_mesh

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Layout
from jaxvq._tracing.fingerprint import fingerprint
from jaxvq._tracing.function import Function, off_the_mesh
from jaxvq._tracing.limits import with_limits
from jaxvq._tracing.sign import is_never_negative
from jaxvq._tracing.structure import Structure, equations, has_custom_rules

Derive = Callable[[Callable[..., PyTree], str, Array, list[Any], Array], PyTree]
"""`derive(function, mode, x, inputs, lift)` gives values and derivatives, in the mode that is
named. `lift` is a factor on the value of a minimisation."""

_MODES = {"auto": ("reverse", "forward"), "reverse": ("reverse",), "forward": ("forward",)}

# Objectives whose compiled programs are kept, the least recently used going first.
_CACHE_SIZE = 64
_CACHE: dict[Hashable, "Objective"] = {}
_LOCK = threading.Lock()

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
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What engines have compiled. It lives here so that it is freed with the objective."""

    def evaluate(self, x: Array, inputs: list[Any], lift: Array | None = None) -> PyTree:
        """What `derive` gives. Custom rules are gone from it: differentiate the `Function`."""
        factor = np.ones((), x.dtype) if lift is None else lift
        flat = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, x, *inputs, factor)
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


def value_and_gradient(
    function: Callable[..., Any], mode: str, x: Array, inputs: list[Any], lift: Any = 1.0
) -> Any:
    """The value, flat gradient and aux of a function that gives (value, aux).

    `lift` enters where the mode begins, so that it keeps every partial result from underflowing.
    """

    def with_aux(x: Array) -> tuple[Array, PyTree]:
        value, aux = function(x, inputs)
        lifted = value * jnp.asarray(lift).astype(value.dtype)
        return lifted if mode == "reverse" else value, (lifted, aux)

    if mode == "reverse":
        gradient, (value, aux) = jax.grad(with_aux, has_aux=True)(x)
    else:
        # Tangents also pass through the large numbers of a model, so they need room above.
        seed = jnp.minimum(jnp.asarray(lift, x.dtype), 2.0 ** (jnp.finfo(x.dtype).maxexp * 5 / 8))
        from_x = jax.jacfwd(lambda move: with_aux(x + seed * move), has_aux=True)
        gradient, (value, aux) = from_x(jnp.zeros_like(x))
        gradient = gradient.astype(x.dtype) * (lift / seed)
    return value, gradient.astype(x.dtype), aux


def check_diff(diff: Any) -> None:
    if not (isinstance(diff, str) and diff in _MODES):
        raise ValueError(f'`diff` must be "auto", "reverse" or "forward", but got {diff!r}.')


def share(function: Function, derive: Derive, diff: str) -> tuple[Objective, list[Any]]:
    """The objective for `derive(function, ...)`, and the inputs it needs after the function's."""
    check_diff(diff)
    if (derive, diff) not in function.shared:
        find = _by_derivative if has_custom_rules(function.jaxpr) else _by_value
        function.shared[derive, diff] = off_the_mesh(lambda: find(function, derive, diff))
    return function.shared[derive, diff]


def _by_value(function: Function, derive: Derive, diff: str) -> tuple[Objective, list[Any]]:
    """Without custom rules, equal functions have equal derivatives, and one trace of them does."""
    layout, outputs = function.layout, jax.tree.structure(function.outputs)
    structure, count = Structure(function.jaxpr), len(function.input_variables)

    def rebuilt(x: Array, inputs: list[Any]) -> PyTree:
        def at(x: Array) -> list[Any]:
            leaves = jax.tree.leaves(layout.unflatten(x))
            return structure.evaluate(inputs[count:], *leaves, *inputs[:count])

        return jax.tree.unflatten(outputs, with_limits(at, x))

    def build(tables: dict[int, Any]) -> tuple[str, Any, PyTree]:
        def derived(mode: str, x: Array, inputs: list[Any], lift: Array) -> PyTree:
            return derive(rebuilt, mode, x, _with(tables, inputs), lift)

        return _trace_in_a_mode(derived, diff, _shapes(function, structure.constants))

    return _find((structure.key, outputs, derive, diff), function, structure.constants, build)


def _by_derivative(function: Function, derive: Derive, diff: str) -> tuple[Objective, list[Any]]:
    """A custom rule is Python that may read anything, so it is traced at each call too."""
    derived = functools.partial(derive, function)
    mode, closed, outputs = _trace_in_a_mode(derived, diff, _shapes(function, []))
    structure, count = Structure(closed, closed.consts), len(function.input_variables)
    treedef = jax.tree.structure(outputs)

    def build(tables: dict[int, Any]) -> tuple[str, Any, PyTree]:
        def rebuilt(x: Array, inputs: list[Any], lift: Array) -> list[Any]:
            inputs = _with(tables, inputs)
            return structure.evaluate(inputs[count:], x, *inputs[:count], lift)

        return mode, jax.make_jaxpr(rebuilt)(*_shapes(function, structure.constants)), outputs

    return _find((structure.key, treedef, mode), function, structure.constants, build)


def _find(
    key: Hashable, function: Function, constants: list[Any], build: Callable[..., Any]
) -> tuple[Objective, list[Any]]:
    """The cached objective. Its index tables are compiled in until one of them changes."""
    key = key, function.layout, jax.config.read("jax_enable_x64"), get_abstract_mesh()
    tables = _index_tables(function, constants)
    marks = tuple((place, fingerprint(table)) for place, table in tables.items())

    def new(marks: Hashable, tables: dict[int, Any]) -> Objective:
        mode, closed, outputs = build(tables)
        may_be_negative = not is_never_negative(function.jaxpr)
        return Objective(function.layout, marks, mode, closed, outputs, may_be_negative)

    with _LOCK:
        objective = _CACHE.pop(key, None)
    if objective is None:
        objective = new(marks, tables)
    elif objective.tables not in (marks, ()):
        objective = new((), {})
    with _LOCK:
        _CACHE[key] = objective
        if len(_CACHE) > _CACHE_SIZE:
            del _CACHE[next(iter(_CACHE))]
    return objective, constants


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


def _shapes(function: Function, constants: list[Any]) -> tuple[Any, list[Any], Any]:
    """Those of x, the inputs and the lift."""
    size, dtype = function.layout.size, function.layout.dtype
    inputs = [v.aval for v in function.input_variables] + list(map(jax.typeof, constants))
    return jax.ShapeDtypeStruct((size,), dtype), inputs, jax.ShapeDtypeStruct((), dtype)


def _with(tables: dict[int, Any], inputs: list[Any]) -> list[Any]:
    return [
        np.array(tables[place]) if place in tables else value for place, value in enumerate(inputs)
    ]


def _index_tables(function: Function, constants: list[Any]) -> dict[int, Any]:
    """The small captured arrays from which indices are computed, by their place in the inputs."""

    def is_table(array: Any) -> bool:
        whole = isinstance(array.dtype, np.dtype) and array.dtype.kind in "iub"
        return whole and is_known(array) and array.size <= _LARGEST_TABLE

    count = len(function.input_variables)
    known = [*enumerate(function.captured), *enumerate(constants, count)]
    tables = {place: array for place, array in known if is_table(array)}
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
