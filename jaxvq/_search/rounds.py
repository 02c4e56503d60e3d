"""One search as rounds: name a start for each walker, then take in where their solves ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, select
from jaxvq._common.layout import Layout
from jaxvq._search import walkers as walking
from jaxvq._search.ends import Ends, agree, merged
from jaxvq._search.loose import Stakes
from jaxvq._search.region import Region
from jaxvq._search.stopping import Limits, Tally, is_done
from jaxvq._search.walkers import Hops, Walkers
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Status
from jaxvq._solvers.result import Result


class Plan(NamedTuple):
    """What is compiled in."""

    layout: Layout
    width: int
    keep: int
    by_value: bool
    has_start: bool


class Search(NamedTuple):
    region: Region
    x0: Array
    seed: Array
    walkers: Walkers
    kept: Ends
    confirms: Array
    """The walkers whose present walk has reached the lowest minimum."""
    tally: Tally
    lowest: Result
    lowest_failure: Result
    done: Array


def start(plan: Plan, x0: PyTree, bounds: Any, seed: Array, blank: Result) -> Search:
    """`blank` has the shapes of one solve's result."""
    x = plan.layout.flatten(x0)
    region = Region.of(plan.layout, x, None if bounds is None else Box.of(bounds, plan.layout))
    none = blank._replace(fun=blank.fun + jnp.inf, status=blank.status + Status.NOT_FINITE.value)
    return Search(
        region=region,
        x0=x,
        seed=seed,
        walkers=Walkers.first(plan.width, x),
        kept=Ends.none(plan.keep, x),
        confirms=jnp.zeros(plan.width, bool),
        tally=Tally.first(),
        lowest=none,
        lowest_failure=none._replace(fun=none.fun * jnp.nan),
        done=jnp.bool_(False),
    )


def ask(plan: Plan, limits: Limits, search: Search) -> tuple[Hops, Stakes]:
    """A start that is not wanted is NaN, which ends its solve at once."""
    hops = walking.propose(search.region, search.walkers, search.seed, search.tally.solves)
    x = hops.x
    if plan.has_start:
        x = x.at[0].set(jnp.where(search.tally.solves == 0, search.x0, x[0]))
    stakes = search.kept.value[-1], hops.taken_below, search.walkers.resolution
    x = jnp.where(_wanted(plan, limits, search)[:, None], x, jnp.nan)
    return hops._replace(x=x), Stakes(*jnp.broadcast_arrays(*stakes))


def tell(plan: Plan, limits: Limits, search: Search, hops: Hops, results: Result) -> Search:
    region, wanted, layout = search.region, _wanted(plan, limits, search), plan.layout
    x, gradient = (
        jax.vmap(layout.flatten)(results.x),
        jax.vmap(layout.flatten_gradient)(results.jac),
    )
    ends = Ends.of(region, x, results, gradient)
    minima = ends.only(results.success & wanted)
    # A walk may pass through a kink or a plateau, though neither is a minimum.
    lost = [results.status == each.value for each in (Status.UNBOUNDED, Status.NOT_FINITE)]
    passable = ~(lost[0] | lost[1]) & (results.success | (results.maxcv is None))
    walkers = walking.advance(search.walkers, hops, ends.only(passable & wanted))

    kept = merged(search.kept, minima, plan.by_value)
    before, lowest = search.kept.rows(slice(1)), kept.rows(slice(1))
    is_lower = (lowest.value < before.value)[0] & ~agree(lowest, before)[0]
    counted = search.confirms & ~is_lower & ~search.walkers.is_new
    confirms = counted | agree(minima, lowest)
    tally = search.tally.after(
        solves=jnp.sum(wanted, dtype=jnp.int32),
        nfev=jnp.sum(jnp.where(wanted, results.nfev, 0), dtype=jnp.int32),
        confirmed=jnp.sum(confirms & ~counted, dtype=jnp.int32),
        is_lower=is_lower,
    )
    failed = wanted & ~results.success & (results.status != Status.STOPPED.value)
    return search._replace(
        walkers=walkers,
        kept=kept,
        confirms=confirms,
        tally=tally,
        lowest=_lowest(search.lowest, results, wanted & results.success),
        lowest_failure=_lowest(search.lowest_failure, results, failed),
        done=is_done(limits, tally, kept, plan.width),
    )


def _wanted(plan: Plan, limits: Limits, search: Search) -> Array:
    left = limits.solves - search.tally.solves
    return (jnp.arange(plan.width, dtype=jnp.int32) < left) & ~search.done


def _lowest(so_far: Result, results: Result, eligible: Array) -> Result:
    """A value of NaN counts as the highest."""
    ranks = jnp.where(
        eligible, jnp.nan_to_num(results.fun, nan=jnp.finfo(results.fun).max), jnp.inf
    )
    row = jnp.argmin(ranks)
    is_lower = eligible[row] & ((results.fun[row] < so_far.fun) | jnp.isnan(so_far.fun))
    return select(is_lower, jax.tree.map(lambda field: field[row], results), so_far)
