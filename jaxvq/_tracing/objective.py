"""What a solve evaluates, found by its structure, so that equal structures are compiled once."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxpr_as_fun
from jax.sharding import get_abstract_mesh

from jaxvq._common.arrays import PyTree, setting
from jaxvq._common.checks import is_known
from jaxvq._common.jaxprs import in_double_precision, wider
from jaxvq._common.layout import Layout
from jaxvq._tracing.calls import Output
from jaxvq._tracing.function import Function, tracing
from jaxvq._tracing.limits import with_limits
from jaxvq._tracing.steps import is_reached
from jaxvq._tracing.structure import Structure, equations, fingerprint, has_custom_rules

T = TypeVar("T")

Derive = Callable[[Callable[[Array], list[Output]], str, Array, PyTree], PyTree]
"""`derive(function, mode, x, data)` gives values and derivatives, in the mode that is named.
`data` are what it needs beside the function."""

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

# Any other primitive is asked for its derivative, which takes a trace.
_DIFFERENTIABLE = {"add", "add_any", "sub", "mul", "div", "neg", "integer_pow", "square", "sqrt"}
_DIFFERENTIABLE |= {"rsqrt", "exp", "log", "sin", "cos", "reduce_sum", "dot_general", "pad"}
_DIFFERENTIABLE |= {"slice", "broadcast_in_dim", "reshape", "squeeze", "concatenate", "split"}
_DIFFERENTIABLE |= {"convert_element_type"}
# An index table up to this size is compiled in, which spares the checks of its range.
_LARGEST_TABLE = 4096
# Beyond so many operations in an evaluation, products with the Hessian take minutes to compile.
_LONGEST_WITH_PRODUCTS = 5000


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
    slope_eps: float | None
    """For a function on the host, the relative precision of its derivatives."""
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What engines have compiled. It lives here so that it is freed with the objective."""

    def evaluate(self, x: Array, inputs: list[Any]) -> PyTree:
        """What `derive` gives. Custom rules are gone from it: differentiate the `Function`."""
        flat = jax.core.eval_jaxpr(
            self.closed.jaxpr, self.closed.consts, x, *jax.tree.leaves(inputs)
        )
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def depends_on(self, variables: Array, x: Array, inputs: list[Any]) -> Array:
        """Whether its first output does, anywhere. That of a function on the host may."""
        if self.slope_eps is not None:
            return variables.any()
        return is_reached(lambda x: jax.tree.leaves(self.evaluate(x, inputs))[0], x, variables)

    @functools.cached_property
    def has_products(self) -> bool:
        """Whether JAX gives the Hessian's products, and they compile in good time."""
        inside = [equation.primitive.name for equation in equations(self.closed.eqns)]
        if self.slope_eps is not None or "while" in inside or len(inside) > _LONGEST_WITH_PRODUCTS:
            return False
        if not _DIFFERENTIABLE.issuperset(inside):
            x, *inputs = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.closed.in_avals)
            try:
                jax.eval_shape(
                    lambda x, a: jax.linearize(lambda x: self.evaluate(x, a), x)[0], x, inputs
                )
            except (ValueError, TypeError, NotImplementedError):
                return False
        return True

    @functools.cached_property
    def has_constant_slope(self) -> bool:
        """Whether its second output, the gradient, is not computed from x."""
        derived = {variable for each in self._from_x() for variable in each.outvars}
        gradient = _variables(self.closed.jaxpr.outvars[1:2])
        return (derived | {self.closed.jaxpr.invars[0]}).isdisjoint(gradient)

    @functools.cached_property
    def widened(self) -> "Objective":
        return Widened(self)  # type: ignore[return-value]

    @functools.cached_property
    def largest_array(self) -> int:
        """The bytes of the largest array that one evaluation derives from x."""
        inside = equations(list(self._from_x()))
        return max((_bytes(v.aval) for each in inside for v in each.outvars), default=0)

    def _from_x(self) -> Iterator[Any]:
        """The equations that depend on x."""
        derived = {self.closed.jaxpr.invars[0]}
        for equation in self.closed.jaxpr.eqns:
            if not derived.isdisjoint(_variables(equation.invars)):
                derived.update(equation.outvars)
                yield equation


class Widened:
    """An objective with all its arithmetic in float64. That must be enabled to evaluate it."""

    def __init__(self, narrow: Objective) -> None:
        # Not `narrow` itself, which holds this.
        self.closed, self.slope_eps, self.has_products = narrow.closed, None, narrow.has_products
        self.layout = dataclasses.replace(
            narrow.layout, dtypes=tuple(map(wider, narrow.layout.dtypes))
        )
        self.outputs = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, wider(a.dtype)), narrow.outputs
        )
        self.has_constant_slope = narrow.has_constant_slope
        self.largest_array = 2 * narrow.largest_array
        self.programs: dict[Hashable, Any] = {}

    def depends_on(self, variables: Array, x: Array, inputs: list[Any]) -> Array:
        leaves = jax.tree.leaves(inputs)
        return is_reached(lambda x: in_double_precision(self.closed, x, *leaves)[0], x, variables)

    def evaluate(self, x: Array, inputs: list[Any]) -> PyTree:
        closed, leaves = self.closed, jax.tree.leaves(inputs)
        at = jax.custom_jvp(functools.partial(in_double_precision, closed))

        @at.defjvp
        def along(primals: Any, tangents: Any) -> Any:
            """Promotion drops the rules of functions such as `logaddexp`, so it comes second."""

            def narrow(v: Array, x: Array, *rest: Any) -> Any:
                return jax.jvp(lambda x: jaxpr_as_fun(closed)(x, *rest), (x,), (v,))

            traced, shapes = jax.make_jaxpr(narrow, return_shape=True)(
                closed.in_avals[0], *closed.in_avals
            )
            flat = in_double_precision(traced, tangents[0], *primals)
            return jax.tree.unflatten(jax.tree.structure(shapes), flat)

        return jax.tree.unflatten(jax.tree.structure(self.outputs), at(x, *leaves))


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
        def derived(mode: str, x: Array, inputs: list[Any]) -> PyTree:
            *inputs, data = _with(tables, inputs)

            def at(x: Array) -> list[Any]:
                leaves = jax.tree.leaves(layout.unflatten(x))
                return structure.evaluate(inputs[count:], *leaves, *inputs[:count])

            return derive(lambda x: jax.tree.unflatten(outputs, with_limits(at, x)), mode, x, data)

        return _trace_in_a_mode(derived, diff, _shapes(function, structure.constants, data))

    return structure, outputs, build


def _by_derivative(function: Function, derive: Derive, diff: str, data: PyTree) -> Any:
    """A custom rule is Python that may read anything, so it is traced at each call too."""
    derived = functools.partial(derivatives, function, derive)
    mode, closed, outputs = _trace_in_a_mode(derived, diff, _shapes(function, [], data))
    structure, count = Structure(closed, closed.consts), len(function.input_variables)

    def build(tables: dict[int, Any]) -> tuple[str, Any, PyTree]:
        def rebuilt(x: Array, inputs: list[Any]) -> list[Any]:
            *inputs, data = _with(tables, inputs)
            return structure.evaluate(inputs[count:], x, *inputs[:count], *jax.tree.leaves(data))

        return mode, jax.make_jaxpr(rebuilt)(*_shapes(function, structure.constants, data)), outputs

    return structure, (jax.tree.structure(outputs), mode), build


def derivatives(
    function: Function, derive: Derive, mode: str, x: Array, inputs: list[Any]
) -> PyTree:
    """What the objective's `evaluate` gives, with the function's custom rules still in place."""
    return derive(lambda x: function(x, inputs), mode, x, inputs[-1])


def _find(
    key: Hashable, function: Function, captured: list[Any], structure: Structure, build: Any
) -> Objective:
    """The cached objective. Its index tables are compiled in until one of them changes."""
    key = key, function.layout, function.slope_eps, setting("jax_enable_x64"), get_abstract_mesh()
    tables = _index_tables(function, captured, structure.constants)
    marks = tuple((place, fingerprint(table)) for place, table in tables.items())

    def new(marks: Hashable, tables: dict[int, Any]) -> Objective:
        mode, closed, outputs = build(tables)
        return Objective(function.layout, marks, mode, closed, outputs, function.slope_eps)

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
    """Those of x and the inputs."""
    size, dtype = function.layout.size, function.layout.dtype
    inputs = [v.aval for v in function.input_variables] + list(map(jax.typeof, constants))
    return jax.ShapeDtypeStruct((size,), dtype), [*inputs, data]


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
