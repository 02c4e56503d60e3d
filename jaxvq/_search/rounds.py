"""One search as rounds: name a start for each walker, then take in where their solves ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, Scalar, select
from jaxvq._common.layout import Layout
from jaxvq._search import walkers as walking
from jaxvq._search.ends import Ends, agree, merged
from jaxvq._search.pruning import Cutoffs
from jaxvq._search.region import SearchRegion
from jaxvq._search.walkers import Hops, Walkers
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Status
from jaxvq._solvers.result import Result

MOST = np.iinfo(np.int32).max

# Snyman and Fatti (1987): once r independent walks have reached the lowest value, a lower one that
# is no harder to reach has been missed with a chance of about 2^−(r + 1).
_CONFIRMATIONS = 8

# Rounds that are made in any case, so that some walks have hopped.
FEWEST_ROUNDS = 4

# Without confirmation, a search ends after so many idle solves for each variable.
_PATIENCE = 1000


class Limits(NamedTuple):
    solves: Scalar
    """`MOST` leaves the end to the rule."""
    target: Scalar
    """−∞ is none."""


class Tally(NamedTuple):
    solves: Array
    nfev: Array
    found_at: Array
    """The solves that it took to find the lowest minimum."""
    confirmations: Array
    """The walks that have reached it."""

    @classmethod
    def first(cls) -> "Tally":
        return cls(*[jnp.int32(0)] * 4)

    def after(self, solves: Array, nfev: Array, confirmed: Array, is_lower: Array) -> "Tally":
        return Tally(
            solves=self.solves + solves,
            nfev=jnp.minimum(self.nfev, MOST - nfev) + nfev,
            found_at=jnp.where(is_lower, self.solves + solves, self.found_at),
            confirmations=jnp.where(is_lower, 0, self.confirmations) + confirmed,
        )


def is_done(limits: Limits, tally: Tally, kept: Ends, width: int) -> Array:
    since, n = tally.solves - tally.found_at, kept.x.shape[1]
    # Whoever names a target knows that it is there, however many walks agree on something higher.
    confirmed = (tally.confirmations >= _CONFIRMATIONS) & (limits.target == -jnp.inf)
    confirmed &= (tally.solves >= FEWEST_ROUNDS * width) & (_unseen(kept) < 0.5)
    by_rule = (since >= tally.found_at) & (confirmed | (since >= _PATIENCE * n))
    reached = kept.value[0] - kept.error[0] <= limits.target
    return reached | (tally.solves >= limits.solves) | (by_rule & (limits.solves == MOST))


def _unseen(kept: Ends) -> Array:
    """Boender and Rinnooy Kan's (1987) estimate of the minima not seen, while there is room."""
    seen = jnp.sum(jnp.isfinite(kept.value), dtype=kept.value.dtype)
    hits = jnp.sum(kept.hits).astype(seen.dtype)
    estimate = seen * (seen + 1) / jnp.maximum(hits - seen - 2, 0)
    return jnp.where(seen < len(kept.value), estimate, 0)


class SearchPlan(NamedTuple):
    """What is compiled in."""

    layout: Layout
    width: int
    keep: int
    by_value: bool
    has_start: bool


class Search(NamedTuple):
    region: SearchRegion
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


def first_search(plan: SearchPlan, x0: PyTree, bounds: Any, seed: Array, blank: Result) -> Search:
    """`blank` has the shapes of one solve's result."""
    x = plan.layout.flatten(x0)
    region = SearchRegion.of(
        plan.layout, x, None if bounds is None else Box.of(bounds, plan.layout)
    )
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


def propose_round(plan: SearchPlan, limits: Limits, search: Search) -> tuple[Hops, Cutoffs]:
    """A start that is not wanted is NaN, which ends its solve at once."""
    hops = walking.propose(search.region, search.walkers, search.seed, search.tally.solves)
    x = hops.x
    if plan.has_start:
        x = x.at[0].set(jnp.where(search.tally.solves == 0, search.x0, x[0]))
    cutoffs = search.kept.value[-1], hops.taken_below, search.walkers.resolution
    x = jnp.where(_wanted(plan, limits, search)[:, None], x, jnp.nan)
    return hops._replace(x=x), Cutoffs(*jnp.broadcast_arrays(*cutoffs))


def finish_round(
    plan: SearchPlan, limits: Limits, search: Search, hops: Hops, results: Result
) -> Search:
    region, wanted, layout = search.region, _wanted(plan, limits, search), plan.layout
    x = jax.vmap(layout.flatten)(results.x)
    gradient = jax.vmap(layout.flatten_gradient)(results.jac)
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


def _wanted(plan: SearchPlan, limits: Limits, search: Search) -> Array:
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
