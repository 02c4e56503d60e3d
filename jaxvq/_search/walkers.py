"""Basin hopping with a population of walkers, which finds its own settings.

A walk begins at a start of its own, and hops from minimum to minimum until it has gone stale.
Lengths are in sides of the region, and values in the typical gap between neighbouring minima.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import select
from jaxvq._search.ends import Ends, agree
from jaxvq._search.region import SearchRegion, at_random, derive, evenly

# The hop grows or shrinks until this share of hops leave their basin.
_ESCAPES = 0.6
_FIRST_HOP, _SHORTEST_HOP, _LONGEST_HOP = 0.1, 1e-4, 0.5

# A solve's first trial is a tenth of its scale, and so about half a hop.
_SCALE_IN_HOPS = 6

# The temperature of the warmest walker. Half of them have none: a funnel is best descended
# greedily, and only a barrier needs heat.
_WARMTH = 0.6

# Values that are closer than this are the same to a walker.
_RESOLUTION = 0.02

# A walk is stale once its idle hops, times this, outnumber those that its best took, and the
# variables. Short walks waste little in a wrong funnel.
_HASTE = 2

# But it first gets two hops for each variable, up to this many, so that chance alone ends none.
_FEWEST_IDLE = 32

# Settings follow about so many recent hops.
_MEMORY = 100

# The least and greatest share of walkers that move one variable at a time. Each keeps to its kind,
# but for a few hops, since a walk that mixes them goes stale before the better kind has paid.
_SHARES, _OFF_KIND = (0.25, 0.85), 0.05

# A hop of one variable seldom leaves a funnel, so that kind must gain this many times more.
_HANDICAP = 3


class Walkers(NamedTuple):
    at: Ends
    """A walker that is at none begins a new walk."""
    best: Array
    """The lowest value of its walk."""
    age: Array
    best_age: Array
    walks: Array
    """How many have begun."""
    hop: Array
    gap: Array
    """The typical fall of a hop that ends lower, or 0. Rises are too loosely known for this."""
    gains: Array
    """What a hop of all variables, and one of a single variable, takes off a walk's best."""

    @classmethod
    def first(cls, count: int, like: Array) -> "Walkers":
        at, zero = Ends.none(count, like), jnp.zeros((), like.dtype)
        gains = jnp.full(2, 0.1, like.dtype)
        return cls(at, at.value, at.hits, at.hits, jnp.int32(0), zero + _FIRST_HOP, zero, gains)

    @property
    def is_new(self) -> Array:
        return ~jnp.isfinite(self.at.value)

    @property
    def resolution(self) -> Array:
        return _RESOLUTION * self.gap


class Hops(NamedTuple):
    x: Array
    scale: Array
    taken_below: Array
    """Metropolis's test, drawn in advance so that a hopeless solve can be given up."""
    is_single: Array


def propose(region: SearchRegion, walkers: Walkers, seed: Array, number: Array) -> Hops:
    """A start for each walker. `number` is new for each round."""
    (count, n), dtype, is_new = walkers.at.x.shape, walkers.hop.dtype, walkers.is_new
    draws = at_random(derive(~seed, number), (count, n + 5), dtype)
    noise, (kind, which, length, geometry, heat) = 2 * draws[:, :n] - 1, draws[:, n:].T
    by_decades = (geometry < 0.5)[:, None]

    share = jnp.clip(1 - _HANDICAP * walkers.gains[0] / walkers.gains[1], *_SHARES)
    is_single = (jnp.arange(count, dtype=dtype) < share * count) ^ (kind < _OFF_KIND)
    # One variable goes any distance: as often one of a few hops as one across the region.
    distance = jnp.where(length < 0.5, walkers.hop * 4 * length, 2 * length - 1)
    chosen = jnp.arange(n, dtype=jnp.int32) == (which * n).astype(jnp.int32)[:, None]
    single = jnp.where(chosen, jnp.sign(noise) * distance[:, None], 0)
    move = jnp.where(is_single[:, None], single, walkers.hop * noise)
    fresh = evenly(seed, walkers.walks + jnp.cumsum(is_new, dtype=jnp.int32) - 1, n, dtype)
    origin, step = select(is_new[:, None], (region.lower, fresh), (walkers.at.x, move))
    x = region.moved(origin, step, by_decades)

    temperature = walkers.gap * jnp.linspace(-_WARMTH, _WARMTH, count, dtype=dtype).clip(0)
    taken_below = walkers.at.value - temperature * jnp.log1p(-heat)
    sides = jnp.where(is_new, _LONGEST_HOP, _SCALE_IN_HOPS * walkers.hop)
    return Hops(x, region.side(x, by_decades) * sides[:, None], taken_below, is_single)


def advance(walkers: Walkers, hops: Hops, ends: Ends) -> Walkers:
    """Move each walker or not, and follow what the hops say of the settings."""
    old, hopped, resolution = walkers.at, ~walkers.is_new, walkers.resolution
    fall, gain = old.value - ends.value, walkers.best - ends.value
    stayed = agree(ends, old) | (jnp.abs(fall) <= resolution)
    gained = hopped & ~stayed & (gain > resolution + ends.error)
    age = jnp.where(hopped, walkers.age + 1, 0)
    best_age = jnp.where(gained | ~hopped, age, walkers.best_age)
    n, idle = old.x.shape[1], age - best_age
    is_stale = (_HASTE * idle > jnp.maximum(best_age, n)) & (idle > min(2 * n, _FEWEST_IDLE))

    wide, single = hopped & ~hops.is_single, hopped & hops.is_single
    hop = walkers.hop * jnp.exp(_pull(wide, stayed.astype(fall.dtype) - (1 - _ESCAPES)))
    fell = hopped & ~stayed & (fall > 0)
    gap = jnp.where(walkers.gap > 0, walkers.gap, jnp.min(jnp.where(fell, fall, jnp.inf)))
    gap *= jnp.exp(_pull(fell, jnp.clip(jnp.log(fall / gap), -2, 2)))
    paid = jnp.where(gained, jnp.minimum(gain / gap, 8), 0)
    # Any hop improves on a poor minimum, so only walks that are ahead of the mean count.
    ahead = walkers.best <= jnp.mean(walkers.best, where=hopped)
    pulls = [_pull(kind & ahead, paid - walkers.gains[k]) for k, kind in enumerate((wide, single))]
    return Walkers(
        at=jax.vmap(select)(ends.value < hops.taken_below, ends, old).only(~is_stale),
        best=jnp.where(is_stale, jnp.inf, jnp.minimum(walkers.best, ends.value)),
        age=age,
        best_age=best_age,
        walks=walkers.walks + jnp.sum(~hopped, dtype=jnp.int32),
        hop=jnp.clip(hop, _SHORTEST_HOP, _LONGEST_HOP),
        gap=jnp.where(jnp.isfinite(gap), gap, 0),
        # Gains are rare, so they are remembered for longer.
        gains=jnp.maximum(walkers.gains + jnp.stack(pulls) / 4, 1e-4),
    )


def _pull(counts: Array, errors: Array) -> Array:
    """How far a running mean moves for the errors that count."""
    total = jnp.sum(jnp.where(counts, errors, 0))
    return total / (jnp.sum(counts, dtype=total.dtype) + _MEMORY)
