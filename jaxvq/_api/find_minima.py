"""`find_minima`."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.call import Pose, Solved, carry_out, engine_for
from jaxvq._api.request import Request, whole
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._inputs.bounds import point_like
from jaxvq._inputs.constraints import as_constraints
from jaxvq._inputs.points import is_wide_call
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._search.driver import find
from jaxvq._search.minima import Minima
from jaxvq._search.pruning import Pruned
from jaxvq._search.rounds import MOST, Limits, SearchPlan
from jaxvq._solvers.quasi_newton.descent import OPTION_NAMES, Options
from jaxvq._solvers.quasi_newton.program import Minimization
from jaxvq._tracing.choose import Callee, callee_for
from jaxvq._updates.line_searches import as_key

# Walkers times variables. A small problem needs many walkers to outweigh the cost of a round. For
# a large one every further walker delays the others, so it gets just enough to fill the lanes.
_POPULATION, _FEWEST_WALKERS, _MOST_WALKERS = 512, 16, 128

# A search makes at least so many solves.
_MANY_SOLVES = 64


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
    start = point_like(bounds) if x0 is None else x0
    in_axes = SINGLE if in_axes is None else in_axes
    posing = Options(**options), has_aux, bounds, as_constraints(constraints), None, x_scale
    request = Request(*posing, keep_hess_inv=True, diff=diff, engine=engine)

    def pose(problems: Problems, callee: Callee) -> Callable[[], Solved]:
        program, _, batch = request.prepare(problems, callee)
        if x0 is None:
            _require_a_box(batch)
        layout, restore = program.layout, problems.calls.restore
        plan = SearchPlan(layout, _walkers(layout.size), keep, distinct == "value", x0 is not None)
        loose = Pruned(program) if isinstance(program, Minimization) else program
        limits, chosen = _limits(solves, target, layout), engine_for(callee, engine)

        def finish() -> Solved:
            found = find(loose, plan, chosen, batch, limits, seed, progress)
            lowest, failure = (whole(a, restore) for a in (found.lowest, found.lowest_failure))
            x = found.x if restore is None else restore(found.x)
            minima = found._replace(x=x, lowest=lowest, lowest_failure=failure)
            return Solved(minima, found.lowest.x, found.lowest.success)

        return finish

    def read() -> tuple[Callee, Pose]:
        problems = request.read(fun, start, args, in_axes)
        return callee_for(problems.calls, _MANY_SOLVES), functools.partial(pose, problems)

    given = start, args, bounds, options, x_scale, target, seed
    return carry_out(read, is_wide_call(start, args), given)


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


def _require_a_box(batch: Batch) -> None:
    for side in filter(checks.is_known, jax.tree.leaves(batch.problem.bounds)):
        message = "Without `x0`, `bounds` must be finite, but one side is {}. Pass `x0` too."
        checks.require(np.isfinite(side), message, side)
