"""`find_minima`."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.request import Request, whole
from jaxvq._api.solver import Solver
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._inputs.points import is_plain_list, split_point
from jaxvq._inputs.problems import SINGLE
from jaxvq._search.driver import Driver, find
from jaxvq._search.loose import Loose
from jaxvq._search.minima import Minima
from jaxvq._search.rounds import Plan
from jaxvq._search.stopping import MOST, Limits
from jaxvq._solvers.quasi_newton.options import OPTION_NAMES
from jaxvq._solvers.quasi_newton.program import Minimization
from jaxvq._updates.line_searches.perturbed import as_key

# Walkers times variables. A small problem needs many walkers to outweigh the cost of a round. For
# a large one every further walker delays the others, so it gets just enough to fill the lanes.
_POPULATION, _FEWEST_WALKERS, _MOST_WALKERS = 512, 16, 128


def find_minima(
    fun: Callable[..., Any],
    x0: PyTree = None,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    in_axes: Any = None,
    solves: int | None = None,
    keep: int = 16,
    distinct: str = "x",
    target: Scalar = None,
    seed: Any = 0,
    progress: bool = False,
    has_aux: bool = False,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    **options: Any,
) -> Minima:
    """Search for the lowest minima, by local solves from many starts and hops between minima.

    No search can promise that the lowest that it finds is the lowest of all.

    >>> import jaxvq
    >>> found = jaxvq.find_minima(lambda x: (x**2 - 1) ** 2 + x / 2, bounds=(-2, 2))
    >>> [round(x, 2) for x in found.x[: found.count].tolist()]
    [-1.06, 0.93]

    Args:
        fun: The objective, as for `minimize`.
        x0: The first start, which gives x its structure. Where a bound is missing, its sizes say
            how far to look. It may be left out if all bounds are finite.
        args: More arguments for `fun`.
        bounds: As for `minimize`. A range of many decades is searched by decades too.
        constraints: As for `minimize`.
        in_axes: As for `minimize_batch`, for a search of each problem. By default there is one.
        solves: The most local solves for one problem. By default the search ends once more are
            unlikely to find a lower minimum.
        keep: How many minima to keep.
        distinct: `"x"`, or `"value"` if ends of equal value are one minimum, as under a symmetry.
        target: The search ends at a minimum of this value or below, to eight digits or rounding.
        seed: An integer or a JAX key. The same seed gives the same answer.
        progress: Whether an eager call shows its progress on standard error.
        has_aux: As for `minimize`.
        x_scale: As for `minimize`. By default it follows the length of the hops.
        diff: As for `minimize`.
        engine: As for `minimize`.
        **options: Those of `Solver`, for each local solve.
    """
    if unknown := options.keys() - set(OPTION_NAMES):
        raise TypeError(f"`find_minima` has no option {min(unknown)!r}. See `jaxvq.Solver`.")
    if distinct not in ("x", "value"):
        raise ValueError(f'`distinct` must be "x" or "value", but got {distinct!r}.')
    keep, seed = checks.count("keep", keep, 1), _as_seed(seed)
    point, restore = split_point(_like(bounds) if x0 is None else x0)
    request = Request(
        has_aux, bounds, None, x_scale, False, 0, diff, engine, constraints=constraints
    )
    in_axes = SINGLE if in_axes is None else in_axes
    program, _, batch = request.prepare(Solver(**options), fun, point, args, in_axes, restore)
    if x0 is None:
        _require_a_box(batch)
    layout = program.objective.layout
    plan = Plan(layout, _walkers(layout.size), keep, distinct == "value", x0 is not None)
    loose = Loose(program, layout, descends=isinstance(program, Minimization))
    found = find(
        loose, Driver(plan, engine), batch, _limits(solves, target, layout), seed, progress
    )
    if restore is None:
        return found
    lowest, failure = (whole(each, restore) for each in (found.lowest, found.lowest_failure))
    return found._replace(x=restore(found.x), lowest=lowest, lowest_failure=failure)


def _walkers(n: int) -> int:
    return min(max(2 ** (_POPULATION // n).bit_length() // 2, _FEWEST_WALKERS), _MOST_WALKERS)


def _limits(solves: Any, target: Any, layout: Layout) -> Limits:
    target = -np.inf if target is None else checks.number("target", target)
    if np.ndim(target):
        raise ValueError(f"`target` must be one number, but has shape {np.shape(target)}.")
    checks.require(target == target, "`target` must be a number, but is NaN.")
    most = MOST if solves is None else min(checks.count("solves", solves, 1), MOST - 1)
    xp: Any = np if checks.is_known(target) else jnp
    return Limits(np.int32(most), xp.asarray(target, layout.dtype))


def _as_seed(seed: Any) -> Any:
    """One word of 32 bits."""
    if isinstance(seed, numbers.Integral):
        return np.uint32(int(seed) % (2**32 - 1))
    if getattr(seed, "shape", None) == () and jnp.issubdtype(seed.dtype, jnp.integer):
        return seed.astype(jnp.uint32)
    try:
        return jax.random.bits(as_key(seed), dtype=jnp.uint32)
    except TypeError:
        raise TypeError(f"`seed` must be an integer or a JAX key, but got {seed!r}.") from None


def _like(bounds: Any) -> PyTree:
    """A point of the form that the bounds have."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__"):
        raise ValueError(f"`find_minima` needs `x0` or finite `bounds`, but got {bounds!r}.")
    if len(bounds) != 2:
        return np.zeros(len(bounds))
    sides = [np.zeros(np.shape(side)) if _is_row(side) else side for side in bounds]
    fuller = max(sides, key=lambda side: _size(side) + (not jax.tree_util.all_leaves([side])))
    return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), _float_of(leaf)), fuller)


def _is_row(side: Any) -> bool:
    """Whether it is numbers or None, as SciPy's pairs are, and not a pytree of arrays."""
    return is_plain_list(side) or (type(side) in (list, tuple) and any(a is None for a in side))


def _size(side: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(side))


def _float_of(leaf: Any) -> Any:
    return leaf.dtype if jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating) else float


def _require_a_box(batch: Batch) -> None:
    for side in filter(checks.is_known, jax.tree.leaves(batch.problem.bounds)):
        message = "Without `x0`, `bounds` must be finite, but one side is {}. Pass `x0` too."
        checks.require(np.isfinite(side), message, side)
