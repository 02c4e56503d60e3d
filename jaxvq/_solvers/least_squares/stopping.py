"""When a fit ends, and whether it has succeeded.

The measure is the Gauss–Newton step that remains, in standard errors. No change of units alters it,
and it comes from the Jacobian at x, so no learned matrix is believed.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import first_that_holds, max_norm
from jaxvq._solvers.least_squares.endings import FitEnding
from jaxvq._solvers.least_squares.lane import RUNNING, Lane, Progress, Settings
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.triangle import reciprocal

# A fit has stalled after this many idle trips.
_PATIENCE = 8

# Residuals may hide more rounding than can be foreseen, so a stall is a success if it is within
# this many standard errors of the minimum.
_NEAR_ENOUGH = 0.03

# In standard errors. Noise alone promises a few along any direction.
_SIGNIFICANT = 5

# A metric this large shows a column that has shrunk by as much in the last few steps.
_VANISHING = 100


def note_progress(lane: Lane, here: Linearization, is_faint: Array, unfelt: Array) -> Progress:
    """`lane.progress`, after a trip that leaves the fit at `here`.

    `unfelt` is the fall that the trial promised if it changed nothing, and otherwise 0.
    """
    old = lane.progress
    fell = (lane.nfev == 0) | (here.misfit < old.misfit * (1 - lane.here.noise))
    sizes = jnp.stack([here.offset, max_norm(here.gradient)]) * here.misfit
    records = fell | (sizes < old.records / 2)
    magnitude = here.misfit * here.rounding / jnp.finfo(here.x.dtype).eps
    redundant = jnp.sum(~(here.independent | here.held) & (here.scale > 0), dtype=jnp.int32)
    promised = here.misfit * jnp.sqrt(jnp.maximum(1 - here.offset**2, 0))
    # The more points there are, the smaller is a step that moves none of them. By chance, one
    # may also be very near its next rounding.
    is_unfelt = unfelt > here.offset**2 * standard_error(here) / 1000
    return Progress(
        misfit=jnp.where(fell, here.misfit, old.misfit),
        records=jnp.where(records, sizes, old.records),
        idle=jnp.where(jnp.any(records), 0, old.idle + is_faint.astype(jnp.int32)),
        is_unfelt=(old.is_unfelt | is_unfelt) & ~fell,
        magnitude=jnp.minimum(magnitude, old.magnitude),
        has_mattered=old.has_mattered | (here.scale > 0),
        redundant=jnp.minimum(redundant, old.redundant),
        promised=jnp.where(redundant <= old.redundant, promised, old.promised),
    )


def ending(settings: Settings, before: Linearization, lane: Lane) -> Array:
    """The `FitEnding` of a lane whose last trip began at `before`, or `RUNNING`."""
    here, eps = lane.here, settings.eps
    if settings.gtol is None:
        converged, success = here.offset <= _tolerance(here, eps), FitEnding.SETTLED
    else:
        converged = max_norm(here.gradient * here.scale) * here.misfit <= settings.gtol
        success = FitEnding.SMALL_GRADIENT
    stalled = lane.progress.idle >= _PATIENCE
    limited = _is_rounded(before, lane, eps) | (stalled & _stall_is_a_minimum(lane, eps))
    outcomes = [
        (~jnp.asarray(settings.valid), FitEnding.BAD_START),
        (here.used < settings.least_points, FitEnding.TOO_FEW_POINTS),
        (~jnp.isfinite(here.misfit) | ~jnp.all(jnp.isfinite(here.x)), FitEnding.BAD_START),
        (~here.is_finite, FitEnding.BAD_JACOBIAN),
        ((converged | limited | stalled) & _is_on_a_plateau(lane), FitEnding.PLATEAU),
        ((converged | limited) & _has_lost_a_direction(lane), FitEnding.BEYOND_THE_DTYPE),
        (converged, success),
        (limited, FitEnding.ROUNDING),
        (stalled & (jnp.max(lane.model.metric) > _VANISHING), FitEnding.PLATEAU),
        (stalled & _is_ill_conditioned(here, eps), FitEnding.BEYOND_THE_DTYPE),
        (stalled, FitEnding.NO_DESCENT),
        ((lane.nit >= settings.maxiter) | (lane.nfev >= settings.maxfev), FitEnding.MAX_STEPS),
    ]
    codes = [(holds, jnp.int32(outcome.value)) for holds, outcome in outcomes]
    return first_that_holds(codes, jnp.int32(RUNNING))


def standard_error(here: Linearization) -> Array:
    """The offset that a step of one standard error makes."""
    return lax.rsqrt(jnp.maximum(here.used - here.x.size, 1).astype(here.x.dtype))


def _tolerance(here: Linearization, eps: float) -> Array:
    return 4 * eps**0.5 * standard_error(here)


def _is_rounded(before: Linearization, lane: Lane, eps: float) -> Array:
    """Whether what remains may be rounding, and has stopped shrinking."""
    here = lane.here
    stays = (here.offset * here.misfit >= before.offset * before.misfit / 2) & (lane.nfev > 1)
    # Huge parameters that cancel each other make everything rounding, at any distance.
    is_slight = here.offset * here.misfit <= eps**0.4 * lane.progress.magnitude
    is_near = (here.offset <= standard_error(here)) | is_slight
    return (here.offset <= here.rounding) & stays & is_near


def _stall_is_a_minimum(lane: Lane, eps: float) -> Array:
    here = lane.here
    is_near = here.offset <= _NEAR_ENOUGH * standard_error(here)
    # Where the Jacobian is singular at the minimum, the offset stays large as the gradient goes.
    is_flat = lane.model.is_secant & (max_norm(here.gradient) <= _tolerance(here, eps) + here.noise)
    return is_near | is_flat | (lane.progress.is_unfelt & ~_is_ill_conditioned(here, eps))


def _has_lost_a_direction(lane: Lane) -> Array:
    """Whether rounding has swallowed a direction that still promised a significant fall."""
    here = lane.here
    forgone = 1 - (lane.progress.promised * reciprocal(here.misfit)) ** 2 - here.offset**2
    return (forgone > (_SIGNIFICANT * standard_error(here)) ** 2) & ~is_exact(here)


def is_exact(here: Linearization) -> Array:
    """Whether the residuals are 0, or as good as that."""
    return (here.rounding > 0.1) | (here.misfit < jnp.finfo(here.x.dtype).tiny ** 0.8)


def _is_on_a_plateau(lane: Lane) -> Array:
    """A column may also vanish because the data are met exactly, or an amplitude is on a bound."""
    here = lane.here
    lost = jnp.any(lane.progress.has_mattered & (here.scale == 0))
    lost &= ~jnp.any(here.held & (here.scale > 0))
    inert = jnp.all(here.scale == 0) & ~jnp.all(here.held)
    return (lost | inert) & ~is_exact(here)


def _is_ill_conditioned(here: Linearization, eps: float) -> Array:
    pivots = jnp.where(here.independent, here.pivots, 1)
    return (jnp.min(pivots) < 10 * eps**0.5) | (here.offset <= here.rounding)
