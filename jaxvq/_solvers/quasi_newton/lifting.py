"""Lifting an objective whose value is so small that its gradient would underflow.

A sum of squares of fluxes near 1e-16 is near 1e-32, and its slope along a wavelength is then zero
in float32. So the value is multiplied by a power of two before it is differentiated. That rounds
nothing, and the solver, which is free of units, never knows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import dot
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.lane import ANCHORING, Lane, Machine
from jaxvq._solvers.quasi_newton.trip import trip as plain_trip

# One lift spans this share of the dtype's positive exponents, and so many lifts may be made.
_STEP, _MOST_STEPS = 5 / 16, 3

# A value is faint below this share of the negative exponents: 4e-15 in float32.
_FAINT = 3 / 8

# The value itself is lifted only once it is summed, and may have lost this many terms by then.
_LOST_TERMS = 256


def trip(
    machine: Machine, lane: Lane, lift: Array, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array, Array]:
    """The solver's trip, and the next lift. A faint start is not taken in, but evaluated again."""
    # A given H₀ is in the units of the value as it was.
    at_the_start = (lane.phase == ANCHORING) & lane.unscaled & (lane.nfev + 1 < machine.maxfev)
    factor = lax.cond(
        at_the_start, lambda: _next_factor(lane, lift, value, gradient), lambda: jnp.ones_like(lift)
    )
    again = factor > 1
    # A trip leaves an ended lane as it is.
    paused = lane.in_phase(Ending.STOPPED, again)
    lane, accepted = plain_trip(machine, paused, point, value, gradient)
    underflow = _LOST_TERMS * jnp.finfo(lift.dtype).tiny * (lift - 1)
    lane = lane.in_phase(ANCHORING, again)._replace(
        review=lane.review._replace(noise=jnp.maximum(lane.review.noise, underflow)),
        nfev=lane.nfev + again.astype(jnp.int32),
        first_fun=jnp.where(again, factor * value.astype(lift.dtype), lane.first_fun),
    )
    return lane, accepted, lift * factor


def lowered(lane: Lane, lift: Array | None) -> Lane:
    """The lane with the value, gradient and H of the objective as it was given."""
    if lift is None:
        return lane
    units = lane.units._replace(x=lane.units.x * jnp.sqrt(lift))
    return lane._replace(fun=lane.fun / lift, jac=lane.jac / lift, units=units)


def _next_factor(lane: Lane, lift: Array, value: Array, gradient: Array) -> Array:
    exponents = min(jnp.finfo(value.dtype).maxexp, jnp.finfo(lift.dtype).maxexp)
    if exponents < np.finfo(np.float32).maxexp:
        return jnp.ones_like(lift)
    step, least = 2.0 ** (exponents * _STEP), 2.0 ** (-exponents * _FAINT)
    pull = jnp.abs(gradient)
    # Where x and the value are both zero, the value may be the square of an amplitude's slope.
    size = jnp.where((lane.x == 0) & (value == 0), pull / lift, jnp.abs(lane.x))
    level = jnp.abs(value).astype(lift.dtype) + dot(pull, size)
    faint = (level < least) & ((value != 0) | (jnp.max(pull) > 0))
    has_room = (lift < step**_MOST_STEPS) & (jnp.max(pull) < step)
    return jnp.where(faint & has_room, step, jnp.ones_like(lift))
