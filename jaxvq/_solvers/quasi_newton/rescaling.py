"""The part of a trip that finds units, and notices where the start misled."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import select
from jaxvq._solvers.quasi_newton import units
from jaxvq._solvers.quasi_newton.judgement import Judgement
from jaxvq._solvers.quasi_newton.lane import SEARCHING, Lane, Machine
from jaxvq._solvers.quasi_newton.settle.limits import MEASURED_N
from jaxvq._solvers.quasi_newton.units import Units

# A trial that changes the slope by less than this share shows that some unit is far too short.
_UNBENT = 0.01


def rescale(
    machine: Machine, lane: Lane, judged: Judgement, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Judgement, Array]:
    """Also whether the units are so rough that a review should measure them."""
    lane, guessed = _give_units(machine, lane, judged.accepted, point, value, gradient)
    searching = lane.phase == SEARCHING
    unreviewed = (lane.review.last.fun == jnp.inf) & ~lane.origin.chosen
    rejected = searching & ~judged.accepted & unreviewed
    lane, mended = _mend_units(lane, rejected & (lane.nit == 0), judged, point, gradient)
    judged = judged._replace(
        search=select(mended, machine.line_search.start(point.dtype), judged.search),
        verdict=judged.verdict._replace(step=jnp.where(mended, lane.step, judged.verdict.step)),
    )
    amiss = (
        rejected
        & (lane.nit > 0)
        & (jnp.abs(judged.after - judged.before) < -_UNBENT * judged.before)
    )
    lane = lane._replace(safe_step=jnp.where(searching, jnp.inf, lane.safe_step))
    return lane, judged, (guessed | amiss) & (point.size <= MEASURED_N)


def _give_units(
    machine: Machine, lane: Lane, accepted: Array, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array]:
    """A variable gets its unit with its first gradient, which for most is at the start."""

    missing = units.is_missing(lane.units, gradient)

    def complete() -> tuple[Units, Array, Array]:
        found = units.complete(lane.units, point, value, gradient, lane.origin.chosen)
        size = jnp.where(lane.origin.size > 0, lane.origin.size, found.x)
        rough = units.are_rough(found) & ~lane.origin.chosen
        return units.skewed(found, missing, gradient) if machine.settles else found, size, rough

    found, size, guessed = lax.cond(
        accepted & jnp.any(missing),
        complete,
        lambda: (lane.units, lane.origin.size, jnp.bool_(False)),
    )
    return lane._replace(units=found, origin=lane.origin._replace(size=size)), guessed


def _mend_units(
    lane: Lane, first_search: Array, judged: Judgement, point: Array, gradient: Array
) -> tuple[Lane, Array]:
    """Shorten the units that a wild trial refutes, while H is still a multiple of the identity."""
    known = lane.units

    def mend() -> tuple[Units, Array, Array]:
        s, y = (point - lane.x) * known.per_x, (gradient - lane.jac) * known.per_gradient
        factor = units.overshoot(known, lane.x, s, y, -judged.before)
        return units.shortened(known, factor), lane.direction / factor, jnp.any(factor > 1)

    found, direction, mended = lax.cond(
        first_search & (judged.after > -units.WILD * judged.before),
        mend,
        lambda: (known, lane.direction, jnp.bool_(False)),
    )
    return lane._replace(units=found, direction=direction), mended
