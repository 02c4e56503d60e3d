"""One evaluation of a fit: judge the trial, revise the model, and name the next trial.

Steps are damped Gauss–Newton steps while those do well. Where the residuals are large and their
own curvature matters, the model is instead updated from the Gauss–Newton matrix by V-BFGS, much as
in Fletcher and Xu, "Hybrid methods for nonlinear least squares" (1987).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matvec, max_norm, select
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Ending, first_ending
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.triangle import reciprocal, solve_upper, triangle
from jaxvq._updates.rules import Rule

RUNNING = -1

# Little enough that a good start takes Gauss–Newton steps from the first.
_FIRST_DAMPING = 1e-4

MANY = 24
"""With more parameters than this, as in a network, most are nearly redundant."""


class FitSettings(NamedTuple):
    rule: Rule
    box: Box | None
    eps: float
    """The relative spacing of the coarsest parameter's dtype."""
    gtol: Array | None
    maxiter: Array
    maxfev: Array
    x_scale: Array | None
    least_points: Array | int
    """With fewer points than this, the fit fails."""
    valid: Array | bool
    """False if an option that was traced is out of range."""
    in_kernel: bool
    """A native kernel skips a branch that no lane takes, and has no library's QR."""


class FitModel(NamedTuple):
    """The quadratic model that steps come from, and how far it is trusted."""

    factor: Array
    is_secant: Array
    """Whether `factor` comes from secant updates, and not from the Jacobian alone."""
    damping: Array
    metric: Array
    """Each variable's share of the damping. It is above 1 where a column has lately shrunk."""


class FitTrial(NamedTuple):
    x: Array
    stiffness: Array
    """The extra damping that would halve the step."""
    is_correction: Array
    """Whether it goes on from a trial that failed, whose `stiffness` it keeps."""
    predicted: Array
    """The fall of the cost that the model promised, if this is a correction."""


class First(NamedTuple):
    """What is the same at every x, or is kept from the start."""

    misfit: Array
    rank: Array
    used: Array
    """The points that are not gaps."""
    data: Array
    """The typical length of the weighted data."""


class FitState(NamedTuple):
    here: Linearization
    """At the last accepted point."""
    model: FitModel
    trial: FitTrial
    idle: Array
    """Steps, and trials that promised less than rounding, since the last record."""
    records: tuple[Array, Array]
    """The least misfit, and the step that remained at the last gain."""
    first: First
    refusals: Array
    """Steps that were refused only because they led toward a plateau."""
    nit: Array
    nfev: Array
    ending: Array


def first_state(x: Array) -> FitState:
    here, count = Linearization.blank(x), jnp.int32(0)
    zero, no = here.misfit, jnp.zeros((), bool)
    # Redundant parameters let a bold step fit by luck, in a place that is hard to leave.
    damping = min(_FIRST_DAMPING * max(x.size / MANY, 1) ** 3, 1)
    return FitState(
        here=here,
        model=FitModel(here.factor, no, zero + damping, jnp.ones_like(x)),
        trial=FitTrial(x, zero, no, zero),
        idle=count,
        records=(zero, zero),
        first=First(zero, count, count, zero),
        refusals=count,
        nit=count,
        nfev=count,
        ending=jnp.int32(RUNNING),
    )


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


class Move(NamedTuple):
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
    promises_little: Array
    """Whether the promised fall is below the cost's rounding."""
    below_rounding: Array
    """Whether the change of the cost is too, so that `fall` comes from the gradients."""


def step(settings: FitSettings, lane: FitState, seen: Linearization) -> FitState:
    """Take in the linearisation at `lane.trial.x`."""
    first, move = lane.nfev == 0, _measure(lane, seen)
    falls = seen.is_finite & (move.predicted > 0) & (move.fall > 1e-4 * move.predicted)
    fades = lane.here.independent & (move.stretch < _FADING * move.growth)
    refused = falls & jnp.any(fades) & (lane.refusals < _MOST_REFUSALS)
    accepted = first | (falls & ~refused)
    corrects = ~accepted & ~falls & _can_be_corrected(lane, seen, move)

    damping = _next_damping(lane, move, refused | ~seen.is_finite, settings.eps)
    damping = jnp.where(first | corrects, lane.model.damping, damping)
    model = select(accepted, _next_model(settings, lane, seen, move), lane.model)
    model = model._replace(damping=damping)
    here = select(accepted, seen, lane.here)
    # Only a new best counts as progress, or rounding could lead the fit in circles.
    left, (least, shortest) = here.offset * here.misfit, lane.records
    gains = first | (left < shortest / 2) | ((here.misfit < least) & ~move.promises_little)
    after = FitState(
        here=here,
        model=model,
        trial=_next_trial(settings, lane.trial, here, model, seen, move, corrects),
        idle=jnp.where(gains, 0, lane.idle + (move.promises_little | accepted).astype(jnp.int32)),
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
    return after._replace(ending=_ending(settings, after))


def _measure(lane: FitState, seen: Linearization) -> Move:
    here, trial = lane.here, lane.trial
    s = (seen.x - here.x) * here.scale * reciprocal(here.misfit)
    growth, stretch = seen.misfit * reciprocal(here.misfit), seen.scale * reciprocal(here.scale)
    y = seen.gradient * stretch * growth - here.gradient
    slope, image = dot(here.gradient, s), matvec(lane.model.factor, s)
    predicted = jnp.where(trial.is_correction, trial.predicted, -slope - dot(image, image) / 2)
    fall = (1 - growth) * (1 + growth) / 2
    promises_little = ~(jnp.abs(predicted) > here.noise)
    below_rounding = promises_little & (jnp.abs(fall) <= here.noise)
    fall = jnp.where(below_rounding, -slope - dot(s, y) / 2, fall)
    return Move(s, y, stretch, growth, slope, predicted, fall, promises_little, below_rounding)


def _can_be_corrected(lane: FitState, seen: Linearization, move: Move) -> Array:
    """Whether a failed trial only left the floor of a valley, by its own linearisation."""
    recovers = move.growth**2 * (1 - seen.offset**2) < 1
    keeps_columns = ~jnp.any(lane.here.independent & (move.stretch < _FADING))
    usable = seen.is_finite & (move.predicted > 0) & ~move.promises_little
    return usable & recovers & keeps_columns & ~lane.trial.is_correction


def _next_damping(lane: FitState, move: Move, is_unusable: Array, eps: float) -> Array:
    ratio = move.fall / move.predicted
    overshoot = 2 * (move.slope + move.fall) / move.slope
    # A step too short to change x, or the gradient, says only that it should be longer.
    too_short = move.below_rounding & (jnp.abs(dot(move.s, move.y)) <= -move.slope / 2)
    shrinkage = first_that_holds(
        [
            (is_unusable | (move.predicted < 0), 4),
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


def _next_model(settings: FitSettings, lane: FitState, seen: Linearization, move: Move) -> FitModel:
    """The model at the point just seen, in its units."""
    old, back = lane.model, reciprocal(move.stretch)

    def update() -> tuple[Array, Array]:
        base = jnp.where(old.is_secant, old.factor * back[None, :], seen.factor)
        updated = secant_update(settings.rule, base, move.s * move.stretch, move.y * back)
        is_finite = jnp.isfinite(jnp.sum(updated))
        return jnp.where(is_finite, updated, seen.factor), is_finite

    wanted = _wants_secant(lane, seen, move)
    factor, is_secant = lax.cond(wanted, update, lambda: (seen.factor, wanted))
    metric = _METRIC_MEMORY * old.metric * back
    if settings.x_scale is not None:
        effects = seen.scale * settings.x_scale
        metric = jnp.where(jnp.max(effects) > 0, jnp.max(effects) * reciprocal(effects), metric)
    metric = jnp.clip(metric, 1, 1 / settings.eps)
    return FitModel(factor, is_secant, old.damping, metric)


def _wants_secant(lane: FitState, seen: Linearization, move: Move) -> Array:
    sy, image = dot(move.s, move.y), matvec(seen.factor, move.s * move.stretch)
    missed = jnp.abs(sy - dot(image, image))
    above_rounding = missed > 2 * lane.here.noise * jnp.sqrt(dot(image, image))
    # In a curved valley the cost and the gradient disagree on the curvature, and no quadratic
    # does better than Gauss–Newton's.
    is_quadratic = jnp.abs(2 * (move.fall + move.slope) + sy) < 0.3 * missed
    begins = (missed > _MISSED_CURVATURE * sy) & above_rounding & is_quadratic
    is_slow = (2 * move.fall < _FAST_FALL) & ~lane.trial.is_correction
    same_variables = jnp.all(seen.held == lane.here.held)
    return (lane.model.is_secant | begins) & is_slow & (sy > 0) & same_variables


def _next_trial(
    settings: FitSettings,
    last: FitTrial,
    here: Linearization,
    model: FitModel,
    seen: Linearization,
    move: Move,
    corrects: Array,
) -> FitTrial:
    """A step from the accepted point, or a correction from the point just seen."""
    weighted = model.metric * move.s
    curvature = -move.slope * reciprocal(dot(weighted, weighted))
    metric = jnp.clip(model.metric * reciprocal(move.stretch), 1, 1 / settings.eps)
    correction = seen, seen.factor, _CORRECTION_DAMPING * curvature, metric
    usual = here, model.factor, model.damping, model.metric
    x, stiffness = damped_trial(settings, *select(corrects, correction, usual))
    return FitTrial(x, jnp.where(corrects, last.stiffness, stiffness), corrects, move.predicted)


# The next trial of a fit: a damped step of a quadratic model, and that model's secant update.
#
# The model's matrix is B = FᵀF, in the units of a `Linearization`. Only F is ever formed.


def damped_trial(
    settings: FitSettings, origin: Linearization, factor: Array, damping: Array, metric: Array
) -> tuple[Array, Array]:
    """Levenberg and Marquardt's trial, and the extra damping that would halve its step.

    The step u minimises the model plus ½·damping·‖metric∘u‖².
    """
    unit, box = origin.misfit * reciprocal(origin.scale), settings.box
    diagonal, movable = jnp.sqrt(damping) * metric, origin.independent
    if metric.size > MANY:
        # Otherwise the first variables that span the residuals would have to do all the work.
        diagonal = jnp.where(movable, diagonal, jnp.maximum(diagonal, settings.eps**0.25))
        movable = ~origin.held & (origin.scale > 0)

    def solve(gradient: Array, still: Array) -> tuple[Array, Array]:
        upper = _damped_factor(factor, diagonal, still, settings.in_kernel)
        half = solve_upper(upper, jnp.where(still, 0, gradient), transposed=True)
        step = -solve_upper(upper, half)
        # From the derivative of the step's length by the damping (Moré 1978).
        weighted = metric * step
        change = solve_upper(upper, metric * weighted, transposed=True)
        return origin.x + unit * step, dot(weighted, weighted) * reciprocal(dot(change, change))

    if box is None:
        return solve(origin.gradient, ~movable)

    # Merely cutting a step off at the box spoils it wherever variables are correlated. So those
    # that cross a bound are pinned there, and the others are found again.
    def pin_and_solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, stiffness, pinned = carry
        moved = (trial - origin.x) * origin.scale * reciprocal(origin.misfit)
        pull = matvec(factor.T, matvec(factor, jnp.where(pinned, moved, 0)))
        wanted, found = solve(origin.gradient + pull, pinned)
        trial = box.project(jnp.where(pinned, trial, wanted))
        return trial, jnp.where(stiffness > 0, stiffness, found), pinned | (trial != wanted)

    def unless_inside(turn: Array, carry: Any) -> Any:
        is_due = (turn == 0) | jnp.any(carry[2] & movable)
        return lax.cond(is_due, pin_and_solve, lambda carry: carry, carry)

    start = origin.x, jnp.zeros_like(damping), ~movable
    return lax.fori_loop(0, 2, unless_inside, start)[:2]


def secant_update(rule: Rule, factor: Array, s: Array, y: Array) -> Array:
    """F₊, with F₊ᵀF₊ = τ·(B − BssᵀB/sᵀBs) + yyᵀ/sᵀy for the τ of `rule`. It needs sᵀy > 0."""
    image, sy = matvec(factor, s), dot(s, y)
    b = dot(image, image) / sy
    # The units change with x, so a determinant is measured from that of the old matrix.
    root = jnp.sqrt(rule.choose(b, 1 / b, None, s.size).tau)
    along = image * lax.rsqrt(dot(image, image))
    change = y * lax.rsqrt(sy) - root * matvec(factor.T, along)
    return root * factor + along[:, None] * change[None, :]


def _damped_factor(factor: Array, diagonal: Array, still: Array, in_kernel: bool) -> Array:
    """The triangular factor of FᵀF + diag(diagonal)², with the identity for what is `still`."""
    n = diagonal.size
    below = jnp.where(jnp.eye(n, dtype=bool), jnp.where(still, 1, diagonal)[:, None], 0)
    columns = jnp.concatenate([jnp.where(still[:, None], 0, factor.T), below], axis=1)
    if n > MANY and not in_kernel:
        return jnp.linalg.qr(columns.T, mode="r")
    return triangle(columns, jnp.zeros_like(diagonal))


# When a fit ends, and whether it has succeeded.
#
# The measure is the Gauss–Newton step that remains, in standard errors. No change of units alters
# it, and it comes from the Jacobian at x, so no learned matrix is believed. Any other end is left
# to the certificate, since Gauss–Newton's matrix can be far from the cost's Hessian.

# A fit has stalled after this many idle evaluations, or after one if what remains is rounding. On a
# plateau the damping needs that many to shrink until a step leaves it.
_PATIENCE = 10

# A search takes a stall for a minimum if it is within this many standard errors of one.
_NEAR_ENOUGH = 0.03


def _ending(settings: FitSettings, lane: FitState) -> Array:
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
    return first_ending(outcomes, RUNNING)


def standard_error(here: Linearization) -> Array:
    """The offset that a step of one standard error makes."""
    return lax.rsqrt(jnp.maximum(here.used - here.x.size, 1).astype(here.x.dtype))


def _is_fixed(settings: FitSettings) -> Array | bool:
    return False if settings.box is None else settings.box.lower == settings.box.upper


def _nears_a_bound(settings: FitSettings, here: Linearization, error: Array) -> Array:
    """Within the error that it would have if the others were known."""
    if settings.box is None:
        return jnp.bool_(False)
    room = jnp.minimum(here.x - settings.box.lower, settings.box.upper - here.x)
    return jnp.any((room * here.scale <= error * here.misfit) & ~_is_fixed(settings))
