"""One trip of a fit: judge the trial, revise the model, and name the next trial.

Steps are damped Gauss–Newton steps while those do well. Where the residuals are large and their
own curvature matters, the model is instead updated from the Gauss–Newton matrix by V-BFGS, much as
in Fletcher and Xu, "Hybrid methods for nonlinear least squares" (1987).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matvec, select
from jaxvq._solvers.least_squares.lane import Lane, Model, Settings, Trial
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.step import damped_trial, secant_update
from jaxvq._solvers.least_squares.stopping import ending
from jaxvq._solvers.least_squares.triangle import reciprocal

# A step that takes a column below this share, beside the residuals, heads for a plateau where that
# variable does nothing. It is refused, but only so often, since the answer may lie there.
_FADING, _MOST_REFUSALS = 0.2, 12

# A variable whose column has shrunk stays damped by its old length, which decays at this rate.
_METRIC_MEMORY = 0.8

# A correction is damped by this multiple of the failed step's curvature. So it moves back to the
# floor of a curved valley, and not along it.
_CORRECTION_DAMPING = 100

# Fletcher and Xu's switch: a step that takes this share off the cost shows small residuals.
_FAST_FALL = 0.2

# Gauss–Newton's error shrinks at each step by the share of the curvature that it misses.
_MISSED_CURVATURE = 0.03


class Step(NamedTuple):
    """From the accepted point to the one just seen, in the units of the former."""

    s: Array
    y: Array
    """The change of the gradient."""
    stretch: Array
    """Each column's new length over its old one."""
    growth: Array
    """The new misfit over the old one."""
    slope: Array
    predicted: Array
    fall: Array
    is_faint: Array
    """Whether the promised fall is below the cost's rounding."""
    is_blurred: Array
    """Whether the change of the cost is too, so that `fall` comes from the gradients."""


def trip(settings: Settings, lane: Lane, seen: Linearization) -> Lane:
    """Take in the linearisation at `lane.trial.x`."""
    first, step = lane.nfev == 0, _measure(lane, seen)
    falls = seen.is_finite & (step.predicted > 0) & (step.fall > 1e-4 * step.predicted)
    fades = lane.here.independent & (step.stretch < _FADING * step.growth)
    refused = falls & jnp.any(fades) & (lane.refusals < _MOST_REFUSALS)
    accepted = first | (falls & ~refused)
    corrects = ~accepted & ~falls & _can_be_corrected(lane, seen, step)

    damping = _next_damping(lane, step, refused | ~seen.is_finite, settings.eps)
    damping = jnp.where(first | corrects, lane.model.damping, damping)
    model = select(accepted, _next_model(settings, lane, seen, step), lane.model)
    model = model._replace(damping=damping)
    here = select(accepted, seen, lane.here)
    # Only records count, or rounding could lead the fit in circles.
    left, (least, shortest) = here.offset * here.misfit, lane.records
    gains = first | (left < shortest / 2) | ((here.misfit < least) & ~step.is_faint)
    after = Lane(
        here=here,
        model=model,
        trial=_next_trial(settings, lane.trial, here, model, seen, step, corrects),
        idle=jnp.where(gains, 0, lane.idle + (step.is_faint | accepted).astype(jnp.int32)),
        records=(
            jnp.where(first, here.misfit, jnp.minimum(least, here.misfit)),
            jnp.where(gains, left, shortest),
        ),
        first=select(first, lane.first._replace(misfit=seen.misfit, rank=seen.rank), lane.first),
        refusals=lane.refusals + refused.astype(jnp.int32),
        nit=lane.nit + (accepted & ~first).astype(jnp.int32),
        nfev=lane.nfev + 1,
        ending=lane.ending,
    )
    return after._replace(ending=ending(settings, after))


def _measure(lane: Lane, seen: Linearization) -> Step:
    here, trial = lane.here, lane.trial
    s = (seen.x - here.x) * here.scale * reciprocal(here.misfit)
    growth, stretch = seen.misfit * reciprocal(here.misfit), seen.scale * reciprocal(here.scale)
    y = seen.gradient * stretch * growth - here.gradient
    slope, image = dot(here.gradient, s), matvec(lane.model.factor, s)
    predicted = jnp.where(trial.is_correction, trial.predicted, -slope - dot(image, image) / 2)
    fall = (1 - growth) * (1 + growth) / 2
    is_faint = ~(jnp.abs(predicted) > here.noise)
    is_blurred = is_faint & (jnp.abs(fall) <= here.noise)
    fall = jnp.where(is_blurred, -slope - dot(s, y) / 2, fall)
    return Step(s, y, stretch, growth, slope, predicted, fall, is_faint, is_blurred)


def _can_be_corrected(lane: Lane, seen: Linearization, step: Step) -> Array:
    """Whether a failed trial only left the floor of a valley, by its own linearisation."""
    recovers = step.growth**2 * (1 - seen.offset**2) < 1
    keeps_columns = ~jnp.any(lane.here.independent & (step.stretch < _FADING))
    usable = seen.is_finite & (step.predicted > 0) & ~step.is_faint
    return usable & recovers & keeps_columns & ~lane.trial.is_correction


def _next_damping(lane: Lane, step: Step, is_wild: Array, eps: float) -> Array:
    ratio = step.fall / step.predicted
    overshoot = 2 * (step.slope + step.fall) / step.slope
    # A step too short to change x, or the gradient, says only that it should be longer.
    too_short = step.is_blurred & (jnp.abs(dot(step.s, step.y)) <= -step.slope / 2)
    shrinkage = first_that_holds(
        [
            (is_wild | (step.predicted < 0), 4),
            (too_short, 0.1),
            (ratio > 0.75, jnp.clip(4 * jnp.abs(1 - ratio), 0.01, 0.5)),
            (ratio >= 0.25, 1),
            (overshoot > 2, jnp.minimum(overshoot, 10)),
        ],
        2,
    )
    damping = lane.model.damping
    more = jnp.maximum(damping + (shrinkage - 1) * lane.trial.stiffness, shrinkage * damping)
    return jnp.clip(jnp.where(shrinkage > 1, more, shrinkage * damping), eps**2, eps**-2)


def _next_model(settings: Settings, lane: Lane, seen: Linearization, step: Step) -> Model:
    """The model at the point just seen, in its units."""
    old, back = lane.model, reciprocal(step.stretch)

    def update() -> tuple[Array, Array]:
        base = jnp.where(old.is_secant, old.factor * back[None, :], seen.factor)
        updated = secant_update(settings.rule, base, step.s * step.stretch, step.y * back)
        is_finite = jnp.isfinite(jnp.sum(updated))
        return jnp.where(is_finite, updated, seen.factor), is_finite

    wanted = _wants_secant(lane, seen, step)
    factor, is_secant = lax.cond(wanted, update, lambda: (seen.factor, wanted))
    metric = _METRIC_MEMORY * old.metric * back
    if settings.x_scale is not None:
        effects = seen.scale * settings.x_scale
        metric = jnp.where(jnp.max(effects) > 0, jnp.max(effects) * reciprocal(effects), metric)
    metric = jnp.clip(metric, 1, 1 / settings.eps)
    return Model(factor, is_secant, old.damping, metric)


def _wants_secant(lane: Lane, seen: Linearization, step: Step) -> Array:
    sy, image = dot(step.s, step.y), matvec(seen.factor, step.s * step.stretch)
    missed = jnp.abs(sy - dot(image, image))
    above_rounding = missed > 2 * lane.here.noise * jnp.sqrt(dot(image, image))
    # In a curved valley the cost and the gradient disagree on the curvature, and no quadratic
    # does better than Gauss–Newton's.
    is_quadratic = jnp.abs(2 * (step.fall + step.slope) + sy) < 0.3 * missed
    begins = (missed > _MISSED_CURVATURE * sy) & above_rounding & is_quadratic
    is_slow = (2 * step.fall < _FAST_FALL) & ~lane.trial.is_correction
    same_variables = jnp.all(seen.held == lane.here.held)
    return (lane.model.is_secant | begins) & is_slow & (sy > 0) & same_variables


def _next_trial(
    settings: Settings,
    last: Trial,
    here: Linearization,
    model: Model,
    seen: Linearization,
    step: Step,
    corrects: Array,
) -> Trial:
    """A step from the accepted point, or a correction from the point just seen."""
    weighted = model.metric * step.s
    curvature = -step.slope * reciprocal(dot(weighted, weighted))
    metric = jnp.clip(model.metric * reciprocal(step.stretch), 1, 1 / settings.eps)
    correction = seen, seen.factor, _CORRECTION_DAMPING * curvature, metric
    usual = here, model.factor, model.damping, model.metric
    x, stiffness = damped_trial(settings, *select(corrects, correction, usual))
    return Trial(x, jnp.where(corrects, last.stiffness, stiffness), corrects, step.predicted)
