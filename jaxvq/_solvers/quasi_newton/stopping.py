"""The last part of a trip: whether the solve has succeeded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import max_norm
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.judgement import Judgement
from jaxvq._solvers.quasi_newton.lane import SEARCHING, Lane, Machine
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL, ROUNDINGS
from jaxvq._solvers.quasi_newton.settle.point import Point, typical
from jaxvq._solvers.quasi_newton.settle.settling import observe
from jaxvq._updates.storages import Pair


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

    units, searching, trusted = lane.units, lane.phase == SEARCHING, lane.review.rest == -jnp.inf
    point = lane.point(units.per_x, units.per_gradient, units.per_value, eps)
    state, final = observe(
        lane.settling, point, pair, lane.direction, units.per_value, judged.stepped, trusted
    )

    stalled = (state.distance <= ROUNDINGS * eps) & (~judged.stepped | (lane.idle > 0))
    # The gradient falls with the distance, so this says that one rounding of x keeps it too large.
    out_of_reach = state.distance <= jnp.clip(
        eps * grad_norm / machine.gtol, eps, point.limits.last_digits
    )
    spent = searching & (stalled | out_of_reach)
    already_there = (lane.nfev == 1) & (lane.fun == 0) & (lane.jac == 0) & (not machine.doubts_zero)
    exact = judged.accepted & jnp.all(point.held | already_there)
    is_bottom, is_tail = _at_underflow(lane, point, pair)
    ends = [
        (
            exact | ((state.settled | (judged.stepped & is_bottom)) & small_gradient),
            Ending.SETTLED.value,
        ),
        (state.settled & spent, Ending.ROUNDING.value),
        (judged.stepped & is_tail, Ending.PLATEAU.value),
    ]
    # A search that ends as steep as it began has closed on a jump of the value, which may be noise.
    jump = (judged.after < (1 - LOCAL) * judged.before) & (abs(point.value) <= point.cancelled)
    # Once a review has followed no gain, the steps go on to the last digits before the next.
    final &= small_gradient & (lane.review.strikes == 0)
    doubtful = spent | (judged.stepped & (final | jump))
    return lane._replace(settling=state), Stop(ends, doubtful)


def _at_underflow(lane: Lane, point: Point, pair: Pair) -> tuple[Array, Array]:
    """Whether the value is about to vanish at a flat bottom, or on a tail that x goes out along.

    Either would then seem level, and no probe could tell them apart.
    """
    eps, tiny = point.limits.eps, jnp.finfo(lane.fun.dtype).tiny
    is_faint = (lane.fun > 0) & (lane.fun < jnp.minimum(tiny / eps, eps**2 * lane.first_fun))

    def which() -> tuple[Array, Array]:
        stride = jnp.maximum(jnp.abs(pair.s), jnp.abs(lane.direction))
        is_short = jnp.all(stride <= point.limits.reach * typical(point.x, point.peak))
        return is_short, ~is_short & (max_norm(point.x) == max_norm(point.peak))

    return lax.cond(is_faint, which, lambda: (jnp.bool_(False), jnp.bool_(False)))
