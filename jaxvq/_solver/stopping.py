"""The last part of a trip: whether the solve has succeeded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, select
from jaxvq._solver import settling
from jaxvq._solver.endings import Ending
from jaxvq._solver.judgement import Judgement
from jaxvq._solver.lane import SEARCHING, Lane, Machine
from jaxvq._storages import Pair

# Trips for which a short step that is not believed may go on to earn that, before a review.
_CALM_TRIPS = 2


class Stop(NamedTuple):
    ends: list[tuple[Array, int]]
    """Conditions, each with the `Ending` that it gives."""
    doubtful: Array
    """Whether x looks settled, but only a review can tell."""


def check_for_the_end(
    machine: Machine, lane: Lane, judged: Judgement, pair: Pair, grad_norm: Array, eps: float
) -> tuple[Lane, Stop]:
    small_gradient = judged.accepted & (grad_norm <= machine.gtol)
    if lane.settling is not None:
        peak = jnp.maximum(lane.settling.peak, jnp.abs(lane.x))
        lane = lane._replace(settling=lane.settling._replace(peak=peak))
    if not machine.settles:
        return lane, Stop([(small_gradient, Ending.SMALL_GRADIENT.value)], jnp.bool_(False))

    held, searching = lane.region.holds(lane.x, lane.jac), lane.phase == SEARCHING
    descent = lane.region.feasible(lane.x, -lane.jac) * lane.units.per_gradient
    state = settling.observe(
        lane.settling, lane.units, pair, lane.x, lane.fun, descent, held, lane.direction, eps
    )
    state = select(judged.stepped, state, lane.settling)

    blurred = state.distance <= settling.ROUNDINGS * eps
    stalled = blurred & (~judged.stepped | (lane.idle > 0))
    # The gradient falls with the distance, so this says that one rounding of x keeps it too large.
    out_of_reach = state.distance <= jnp.clip(
        eps * grad_norm / machine.gtol, eps, settling.last_digits(eps)
    )
    exact = judged.accepted & jnp.all(held | ((lane.jac == 0) & (lane.fun == 0)))
    ends = [
        (exact | (state.settled & small_gradient), Ending.SETTLED.value),
        (state.settled & searching & (stalled | out_of_reach), Ending.ROUNDING.value),
    ]

    calm = (state.distance <= settling.tolerance(eps)) & (small_gradient | blurred)
    if state.shadows is None:
        # A review would see no more of a valley than the steps do, until those are noise.
        steepness = dot(jnp.abs(descent), jnp.abs(lane.x) * lane.units.per_x)
        calm &= (lane.idle > 0) & settling.is_faint(steepness, lane.fun * lane.units.per_value, eps)
    state = state._replace(calm=jnp.where(calm, state.calm + searching.astype(jnp.int32), 0))
    patience = jnp.where(state.explored, _CALM_TRIPS, 0) + lane.review.strikes
    return lane._replace(settling=state), Stop(ends, ~state.settled & (state.calm > patience))
