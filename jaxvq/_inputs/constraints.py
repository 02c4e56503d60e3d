"""`Constraint`, SciPy's forms of it, and their sides as the range of each row."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.checks import is_known, warn
from jaxvq._common.layout import Layout, Struct
from jaxvq._inputs.points import as_floats
from jaxvq._solvers.box import Box
from jaxvq._solvers.sqp.program import Shapes
from jaxvq._tracing.calls import Part
from jaxvq._updates.line_searches import Exact, Perturbed
from jaxvq._updates.storages import LimitedMemory

# A step costs about n²·(n + m) operations, on dense matrices.
MAX_VARIABLES, MAX_ROWS = 500, 2000


class Constraint(Struct):
    """The demand that `lower ≤ fun(x, *args) ≤ upper`, with the objective's own `args`.

    >>> import jax.numpy as jnp, jaxvq
    >>> whole = jaxvq.Constraint(jnp.sum, 1, 1)
    >>> result = jaxvq.minimize(lambda x: jnp.sum(x**2), [0, 0], constraints=whole)
    >>> result.x.round(3).tolist(), round(float(result.multipliers[0]), 3)
    ([0.5, 0.5], 1.0)

    Attributes:
        fun: Returns a real scalar or array.
        lower: None for no limit, a scalar, or an array like `fun`'s. With the batch axis in front,
            it gives each problem its own.
        upper: Likewise. Equal sides make an equality.
    """

    _static: ClassVar[tuple[str, ...]] = ("fun",)

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A `Constraint` takes a function `fun(x, *args)`, but got {self.fun!r}."
            )
        if self.lower is None and self.upper is None:
            warn("A `Constraint` without `lower` or `upper` demands nothing. Give it a side.")


class AnyConstraint(NamedTuple):
    """A constraint in any of its forms."""

    part: Part
    lower: Any
    upper: Any

    @property
    def name(self) -> str:
        return self.part.name


def as_constraints(constraints: Any) -> tuple[AnyConstraint, ...]:
    """One constraint needs no list."""
    if constraints is None:
        return ()
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return tuple(_as_constraint(f"constraints[{k}]", each) for k, each in enumerate(constraints))


def check_variables(demands: Sequence[AnyConstraint], layout: Layout) -> None:
    _check_size(layout.size * bool(demands), MAX_VARIABLES, "variables")
    for part, *_ in demands:
        if part.matrix is not None and part.matrix.shape[1] != layout.size:
            raise ValueError(
                f"The matrix of `{part.name}` needs a column for each of {layout.size} variables, "
                f"but has shape {part.matrix.shape}."
            )


def check_rows(shapes: Shapes) -> None:
    _check_size(sum(map(math.prod, shapes)), MAX_ROWS, "constraints")


def _check_size(count: int, most: int, things: str) -> None:
    if count > most:
        raise ValueError(
            f"`constraints` are for small dense problems, of at most {MAX_VARIABLES} variables and "
            f"{MAX_ROWS} constraints, but this one has {count} {things}. Give limits on single "
            "variables as `bounds`, which have no such limit, or use a sparse solver like IPOPT."
        )


def check_solver(solver: Any) -> None:
    if isinstance(solver.storage, LimitedMemory):
        raise ValueError(
            "`constraints` need a dense matrix, not limited memory. Leave `storage` out."
        )
    if isinstance(solver.line_search, Exact | Perturbed):
        raise ValueError(
            f"`constraints` bring a search of their own, and cannot use {solver.line_search}. "
            "Leave `line_search` out."
        )


def as_sides(
    demands: Sequence[AnyConstraint], shapes: Shapes, dtype: Any, batch: tuple[int, ...]
) -> Box:
    """Each side as a vector of rows, with `batch` in front if any problem has its own."""
    lowers, uppers = [], []
    for demand, shape in zip(demands, shapes, strict=True):
        lowers.append(_side(demand, "lower", shape, batch))
        uppers.append(_side(demand, "upper", shape, batch))
        _check_order(demand, lowers[-1], uppers[-1])
    if not any(map(math.prod, shapes)):
        # The machine needs a row, so `linearize` makes one up.
        return Box(*np.array([[-np.inf], [np.inf]], dtype))
    return Box(_joined(lowers, dtype), _joined(uppers, dtype))


def _as_constraint(name: str, given: Any) -> AnyConstraint:
    if isinstance(given, Constraint):
        return AnyConstraint(
            Part(name, given.fun, functools.partial(_as_rows, name)), given.lower, given.upper
        )
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"`{name}` must be a `jaxvq.Constraint(fun, lower, upper)`, or SciPy's dict, "
            f"`LinearConstraint` or `NonlinearConstraint`, but is {given!r}."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        warn(f"`keep_feasible` of `{name}` is ignored. Only `bounds` hold at every evaluation.")
    if hasattr(given, "fun"):
        return AnyConstraint(_of_scipy(name, given.fun, given.jac, ()), given.lb, given.ub)
    matrix = np.asarray(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
    return AnyConstraint(Part(name, None, np.asarray, matrix=matrix), given.lb, given.ub)


def _from_dict(name: str, given: Mapping[str, Any]) -> AnyConstraint:
    kind, fun, jac = given.get("type"), given.get("fun"), given.get("jac")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise ValueError(f'The "type" of `{name}` must be "eq" or "ineq", but is {kind!r}.')
    if not callable(fun):
        raise ValueError(f'The "fun" of `{name}` must be a function, but is {fun!r}.')
    upper = 0.0 if kind.lower() == "eq" else None
    return AnyConstraint(_of_scipy(name, fun, jac, given.get("args", ())), 0.0, upper)


def _of_scipy(name: str, fun: Any, jac: Any, own: Any) -> Part:
    """SciPy's constraints get their `own` arguments, and not the objective's."""
    read, call = functools.partial(_as_rows, name), functools.partial(_with_own, own)
    return Part(name, fun, read, jac if callable(jac) else None, call=call)


def _with_own(own: Any, function: Callable[..., Any], x: Any, _: Any) -> Any:
    return function(x, *own)


def _as_rows(name: str, output: Any) -> Any:
    dense = output.toarray() if hasattr(output, "toarray") else output
    is_a_test = isinstance(dense, bool) or getattr(dense, "dtype", None) == np.bool_
    if is_a_test or (array := as_floats(dense)) is None or array.dtype.kind == "c":
        raise TypeError(
            f"`{name}` must return a real scalar or array, but returned {output!r}. Return the "
            "quantity itself, and give its limit as a side."
        )
    return array


def _side(demand: AnyConstraint, which: str, shape: tuple[int, ...], batch: tuple[int, ...]) -> Any:
    """As (rows,), or as (problems, rows)."""
    given, none = getattr(demand, which), -np.inf if which == "lower" else np.inf
    each = f", with {batch} in front if each problem has its own" * bool(batch)
    wanted = f"The {which} side of `{demand.name}` must be None, a number or of shape {shape}{each}"
    filled = jax.tree.map(lambda a: none if a is None else a, given, is_leaf=lambda a: a is None)
    xp: Any = np if all(map(is_known, jax.tree.leaves(filled))) else jnp
    try:
        side = np.asarray(filled, float) if xp is np else jnp.asarray(filled)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, but is {given!r}.") from None
    size = math.prod(shape)
    # SciPy keeps a number as an array of one entry.
    if side.shape in ((), shape) or (side.size == 1 and batch != (1,)):
        return xp.broadcast_to(side.reshape(-1), (size,))
    if batch and side.shape in (batch + shape, batch, batch + (1,) * len(shape)):
        width = size if side.shape == batch + shape else 1
        return xp.broadcast_to(side.reshape(*batch, width), (*batch, size))
    raise ValueError(f"{wanted}, but has shape {side.shape}.")


def _check_order(demand: AnyConstraint, lower: Any, upper: Any) -> None:
    """A NaN that is one problem's own is a gap in its data, and ends only that problem."""
    if not (is_known(lower) and is_known(upper)):
        return
    wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    for side in lower, upper:
        wrong = wrong | (np.isnan(side) & (side.ndim == 1))
    if wrong.any():
        *problem, entry = place = tuple(np.argwhere(wrong)[0])
        low, high = (np.broadcast_to(side, wrong.shape)[place] for side in (lower, upper))
        where = f" at entry {entry}" * (wrong.shape[-1] > 1) + "".join(
            f" in problem {k}" for k in problem
        )
        raise ValueError(
            f"`{demand.name}` needs lower <= upper, a finite value between, and no NaN, but has "
            f"lower = {low} and upper = {high}{where}."
        )


def _joined(sides: list[Any], dtype: Any) -> Any:
    xp: Any = np if all(map(is_known, sides)) else jnp
    batch = max((side.shape[:-1] for side in sides), key=len)
    with np.errstate(over="ignore"):
        parts = [xp.broadcast_to(a.astype(dtype), (*batch, a.shape[-1])) for a in sides]
    return xp.concatenate(parts, axis=-1)
