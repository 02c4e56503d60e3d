"""When a fit ends, and whether it has succeeded.

The measure is the Gauss–Newton step that remains, in standard errors. No change of units alters it,
and it comes from the Jacobian at x, so no learned matrix is believed. Any other end is left to the
certificate, since Gauss–Newton's matrix can be far from the cost's Hessian.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import first_that_holds, max_norm
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.least_squares.lane import RUNNING, Lane, Settings
from jaxvq._solvers.least_squares.linearization import Linearization

# A fit has stalled after this many idle trips, or after one if what remains is rounding. On a
# plateau the damping needs that many to shrink until a step leaves it.
_PATIENCE = 10

# A search takes a stall for a minimum if it is within this many standard errors of one.
_NEAR_ENOUGH = 0.03


def ending(settings: Settings, lane: Lane) -> Array:
    """The `Ending`, or `RUNNING`."""
    here, error = lane.here, standard_error(lane.here)
    converged = here.offset <= max(4 * settings.eps**0.5, 3e-7) * error
    stalled = lane.idle >= jnp.where(here.offset <= here.rounding, 1, _PATIENCE)
    # A start that needs no step may be a hilltop. Rounding as large as the errors may spoil a fit.
    is_sure = jnp.all(here.independent | _is_fixed(settings)) & here.is_regular & (lane.nit > 0)
    is_sure &= (here.rounding <= error) & ~_nears_a_bound(settings, here, error)
    success = converged & is_sure, Ending.SETTLED
    if settings.gtol is not None:
        is_small = max_norm(here.gradient * here.scale) * here.misfit <= settings.gtol
        success, converged = (is_small & is_sure, Ending.SMALL_GRADIENT), is_small
    is_near = converged | (here.offset <= jnp.maximum(_NEAR_ENOUGH * error, here.rounding))
    is_near &= jnp.all(here.scale > 0) | jnp.any(here.held) | (here.rounding > error)
    outcomes = [
        (~jnp.asarray(settings.valid), Ending.BAD_START),
        (here.used < settings.least_points, Ending.TOO_FEW_POINTS),
        (~jnp.isfinite(here.misfit + jnp.sum(0 * here.x)), Ending.BAD_START),
        (~here.is_finite, Ending.BAD_GRADIENT),
        success,
        ((converged | stalled) & is_near, Ending.UNCHECKED),
        (converged | stalled, Ending.STALLED),
        ((lane.nit >= settings.maxiter) | (lane.nfev >= settings.maxfev), Ending.MAX_STEPS),
    ]
    return first_that_holds(
        [(holds, int(outcome)) for holds, outcome in outcomes], jnp.int32(RUNNING)
    )


def standard_error(here: Linearization) -> Array:
    """The offset that a step of one standard error makes."""
    return lax.rsqrt(jnp.maximum(here.used - here.x.size, 1).astype(here.x.dtype))


def _is_fixed(settings: Settings) -> Array | bool:
    return False if settings.box is None else settings.box.lower == settings.box.upper


def _nears_a_bound(settings: Settings, here: Linearization, error: Array) -> Array:
    """Within the error that it would have if the others were known."""
    if settings.box is None:
        return jnp.bool_(False)
    room = jnp.minimum(here.x - settings.box.lower, settings.box.upper - here.x)
    return jnp.any((room * here.scale <= error * here.misfit) & ~_is_fixed(settings))
