"""The point nearest to a given one, under elastic linear constraints.

    minimise ½‖p‖² + gradientᵀp + Σᵢ capᵢ·(the distance of normalᵢᵀp from [lowerᵢ, upperᵢ])

This is the dual active-set method of Goldfarb and Idnani (1983), in which a price on a violation is
merely a cap on the row's multiplier. A row whose multiplier reaches its cap is given up, and pulls
with that force from then on. So there is always a solution, and no slack variables are needed.

One n × n `basis` stands for the method's factors. Each of its rows is a slot. The free slots are an
orthonormal basis of the moves that leave the held rows alone. The slot of a held row is the
shortest move that raises it by 1, and leaves the others alone. A pivot changes one slot's role.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, matvec, select

NONE = -1

# Rows that were held last time enter first, which spares most of the pivots that drop a row.
_FAVOUR = 1e3


class Rows(NamedTuple):
    normals: Array
    """Of length 1 or 0."""
    lower: Array
    upper: Array
    cap: Array
    slack: Array
    """A violation up to this is rounding."""
    is_favoured: Array


class ActiveRow(NamedTuple):
    """A row that is held at one of its sides, or is on its way there. Or one for each slot."""

    row: Array
    side: Array
    slack: Array
    multiplier: Array
    least: Array
    most: Array
    """The multiplier's range, at an end of which the row is let go."""


class Pivoting(NamedTuple):
    point: Array
    basis: Array
    slots: ActiveRow
    entering: ActiveRow
    """Its row is `NONE` once the point is the solution."""
    gap: Array
    """What the entering row lacks of its side."""
    pull: Array
    """For each row, ±1 if it is given up below or above its range, and otherwise 0."""
    is_met: Array
    """The rows that are held, and those that follow from them."""
    pivots: Array

    @property
    def is_solved(self) -> Array:
        return self.entering.row == NONE

    @property
    def is_free(self) -> Array:
        return self.slots.row == NONE


def blank(gradient: Array, rows: int) -> Pivoting:
    """The minimum without any constraint."""
    zeros, none = jnp.zeros_like(gradient), jnp.full(gradient.shape, NONE, jnp.int32)
    slots = ActiveRow(none, *[zeros] * 5)
    return Pivoting(
        point=-gradient,
        basis=jnp.eye(gradient.size, dtype=gradient.dtype),
        slots=slots,
        entering=ActiveRow(*(field[0] for field in slots)),
        gap=zeros[0],
        pull=jnp.zeros(rows, gradient.dtype),
        is_met=jnp.zeros(rows, bool),
        pivots=jnp.int32(0),
    )


def advance(rows: Rows, state: Pivoting, budget: Array, cutoff: float) -> Pivoting:
    """Up to `budget` more pivots. A normal within `cutoff` of the held rows' span is in it."""
    last = state.pivots + budget
    return lax.while_loop(
        lambda state: ~state.is_solved & (state.pivots < last),
        lambda state: _choose(rows, _pivot(rows, state, cutoff)),
        _choose(rows, state),
    )


def places(state: Pivoting) -> Array:
    """Whether each row is held in each slot."""
    return indices(state.pull)[:, None] == state.slots.row[None, :]


def _choose(rows: Rows, state: Pivoting) -> Pivoting:
    """Name the row that is most out of place, unless one is still on its way in."""
    values, pull = matvec(rows.normals, state.point), state.pull
    # A row that is given up belongs beyond the side that it pulls toward.
    low = jnp.where(pull > 0, -jnp.inf, jnp.where(pull < 0, rows.upper, rows.lower))
    high = jnp.where(pull < 0, jnp.inf, jnp.where(pull > 0, rows.lower, rows.upper))
    gaps = jnp.where(values < low, low, jnp.where(values > high, high, values)) - values
    urgency = jnp.where(jnp.abs(gaps) > rows.slack, jnp.abs(gaps), 0)
    urgency = jnp.where(rows.is_favoured, _FAVOUR * urgency, urgency)
    urgency = jnp.where(state.is_met, 0, jnp.where(low == high, jnp.inf, urgency))
    urgency, row = largest(urgency)

    fields = gaps, pull, rows.lower, rows.upper, rows.cap, rows.slack
    gap, pull, lower, upper, cap, slack = (at(field, row) for field in fields)
    from_below = jnp.where(pull == 0, gap > 0, pull > 0)
    entering = ActiveRow(
        row=jnp.where(urgency > 0, row, NONE),
        side=jnp.where(from_below, lower, upper),
        slack=slack,
        multiplier=jnp.where(pull == 0, 0, pull * cap),
        least=jnp.where(from_below & (lower < upper), 0, -cap),
        most=jnp.where(~from_below & (lower < upper), 0, cap),
    )
    entering, gap = select(state.is_solved, (entering, gap), (state.entering, state.gap))
    return state._replace(entering=entering, gap=gap)


def _pivot(rows: Rows, state: Pivoting, cutoff: float) -> Pivoting:
    """Move the entering row's multiplier until that row is met, or some row must be let go."""
    slots, entering, free = state.slots, state.entering, state.is_free
    parts = matvec(state.basis, at(rows.normals, entering.row))
    across, along = jnp.where(free, parts, 0), jnp.where(free, 0, parts)
    move, square = matvec(state.basis.T, across), dot(across, across)
    is_dependent = square <= cutoff**2 * (1 + dot(along, along))

    def implied() -> tuple[Array, Array]:
        """The held rows fix the value of a dependent one, more exactly than the point tells it."""
        doubt = dot(jnp.abs(along), slots.slack + cutoff * jnp.abs(slots.side))
        return entering.side - dot(along, slots.side), entering.slack + doubt

    gap, doubt = lax.cond(is_dependent, implied, lambda: (state.gap, entering.slack))
    sign = jnp.where(gap > 0, 1, -jnp.ones_like(gap))

    rates = -sign * along
    ends = jnp.where(rates > 0, slots.most, slots.least)
    rooms = jnp.where(rates == 0, jnp.inf, (ends - slots.multiplier) / rates)
    overshoot, leaving = largest(-rooms)
    own_end = jnp.where(gap > 0, entering.most, entering.least)
    to_drop, to_give_up = jnp.maximum(-overshoot, 0), jnp.abs(own_end - entering.multiplier)
    to_meet = jnp.where(is_dependent, jnp.inf, jnp.abs(gap) / square)
    length = jnp.minimum(to_meet, jnp.minimum(to_drop, to_give_up))

    cap = jnp.maximum(entering.most, -entering.least)
    has_moved = (entering.multiplier != 0) & (jnp.abs(entering.multiplier) < cap)
    follows = (is_dependent & (jnp.abs(gap) <= doubt) & ~has_moved) | ~(length < jnp.inf)
    adds = ~follows & (to_meet == length)
    drops = ~follows & ~adds & (to_drop < to_give_up)
    length = jnp.where(follows, 0, length)
    stride = jnp.where(is_dependent, 0, sign * length)
    slots = slots._replace(multiplier=slots.multiplier + length * rates)
    entering = entering._replace(multiplier=entering.multiplier + sign * length)

    # The largest part keeps the reflection from mixing in slots that the row has no share in.
    slot = jnp.where(adds, largest(jnp.abs(across))[1], leaving)
    here = (indices(parts) == slot) & (adds | drops)
    changed = indices(state.pull) == jnp.where(drops, at(slots.row, slot), entering.row)
    pull = jnp.sign(jnp.where(adds, 0, jnp.where(drops, at(ends, slot), own_end)))
    is_met = jnp.where(changed, adds | follows, state.is_met)
    slots = select(here, entering._replace(row=jnp.where(adds, entering.row, NONE)), slots)
    after = Pivoting(
        point=state.point + stride * move,
        basis=_turn(state.basis, free, slot, parts, move, square, adds, drops),
        slots=slots,
        entering=entering._replace(row=jnp.where(drops, entering.row, NONE)),
        gap=gap - stride * square,
        pull=jnp.where(changed & ~follows, pull, state.pull),
        is_met=is_met,
        pivots=state.pivots + 1,
    )
    # What followed from the row that has gone may no longer do so.
    return after._replace(
        is_met=lax.cond(drops, lambda: jnp.any(places(after), axis=1), lambda: is_met)
    )


def _turn(
    basis: Array,
    free: Array,
    slot: Array,
    parts: Array,
    move: Array,
    square: Array,
    adds: Array,
    drops: Array,
) -> Array:
    """The basis after `slot` takes the entering row, or is freed, or neither."""
    old, part, length = at(basis, slot), at(parts, slot), jnp.sqrt(square)
    # Householder's reflection of the free slots, which turns `slot` into the direction of `move`.
    weight = jnp.where(adds, 1 / (square + length * jnp.abs(part)), 0)
    mirror = weight * (move + jnp.where(part < 0, -length, length) * old)
    freed = lax.cond(drops, lambda: old * lax.rsqrt(dot(old, old)), lambda: jnp.zeros_like(old))
    new = freed + jnp.where(adds, 1 / square, 0) * move
    shares = lax.cond(drops, lambda: matvec(basis, new), lambda: parts)
    here = (indices(parts) == slot) & (adds | drops)
    kept = jnp.where(here, 0, jnp.ones_like(parts))
    of_mirror = jnp.where(free & ~here, parts, 0)
    of_new = jnp.where(here, -1, jnp.where(free, 0, shares))
    return kept[:, None] * basis - of_mirror[:, None] * mirror[None] - of_new[:, None] * new[None]


# Up to this length, looking at every entry is faster than a gather.
_SHORT = 24


def indices(array: Array) -> Array:
    return jnp.arange(len(array), dtype=jnp.int32)


def at(array: Array, place: Array) -> Array:
    """`array[place]`. A place out of range gives something finite."""
    if len(array) > _SHORT:
        return lax.dynamic_index_in_dim(array, place, 0, False, allow_negative_indices=False)
    is_it = (indices(array) == place).reshape(-1, *[1] * (array.ndim - 1))
    return jnp.sum(jnp.where(is_it, array, 0), 0, array.dtype)


def largest(vector: Array) -> tuple[Array, Array]:
    """The first largest entry and its place. A knockout waits on fewer comparisons than a scan."""
    if len(vector) > _SHORT:
        return jnp.max(vector), lax.argmax(vector, 0, jnp.int32)

    def between(first: int, last: int) -> tuple[Array, Array]:
        if last - first == 1:
            return lax.index_in_dim(vector, first, 0, False), jnp.int32(first)
        (a, i), (b, j) = between(first, (first + last) // 2), between((first + last) // 2, last)
        return lax.select(b > a, b, a), lax.select(b > a, j, i)

    return between(0, len(vector))
