"""The constrained descent: take in an evaluation, solve the subproblem, and name the next trial.

The method is sequential quadratic programming, after Han (1977) and Powell (1978). The quadratic
subproblem at x gives a step, and a line search on a merit function tries it, until the step is
short or the descent stalls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import (
    dot,
    first_that_holds,
    log_det_of_factor,
    matmul,
    matvec,
    max_norm,
    norm,
    select,
)
from jaxvq._solvers.endings import Ending, first_ending
from jaxvq._solvers.sqp import qp, state
from jaxvq._solvers.sqp.state import (
    PERTURBING,
    RAISING,
    RESTARTING,
    RETURNING,
    SEARCHING,
    SOLVING_QP,
    STARTING,
    Change,
    Evaluation,
    MeritSearch,
    Model,
    Progress,
    SqpSettings,
    SqpState,
    Subproblem,
    Units,
    row_spans,
    typical_sizes,
)


def step(
    settings: SqpSettings, lane: SqpState, seen: Evaluation, short: float, width: Array | None
) -> tuple[SqpState, Array]:
    """The state after the evaluation at `lane.trial`, and whether x has moved there.

    It is `STALLED` once a step is `short` beside each variable, or beside its `width` if less.
    """
    before = lane
    lane, has_moved = _take_in(settings, lane, seen)
    wants_plan = lane.phase == SOLVING_QP
    plan = lax.cond(wants_plan, lambda: solve_subproblem(settings, lane), lambda: lane.plan)
    lane, has_plan = lane._replace(plan=plan), wants_plan & is_ready(plan.pivoting)
    lane = lane._replace(search=select(has_plan, _begin_search(lane), lane.search))
    size = state.local_sizes(lane) if width is None else jnp.minimum(state.local_sizes(lane), width)
    phase = jnp.where(has_plan, _next_phase(settings, lane, short * size), lane.phase)

    would_step = (phase == SEARCHING) | (phase == PERTURBING)
    is_over = (would_step & (lane.nit >= settings.maxiter)) | (lane.nfev >= settings.maxfev)
    outcomes = [
        (before.done, before.phase),
        (_is_unbounded(settings, lane), Ending.UNBOUNDED.value),
        (is_over & (phase < 0), Ending.MAX_STEPS.value),
    ]
    lane = lane._replace(phase=first_that_holds(outcomes, phase))
    return _name_trial(settings, lane), has_moved


def _take_in(settings: SqpSettings, lane: SqpState, seen: Evaluation) -> tuple[SqpState, Array]:
    """Move to a trial that is good, and learn from it."""
    starts, searches, s = lane.phase == STARTING, lane.phase == SEARCHING, seen.x - lane.here.x
    y = lagrangian_gradient(seen, lane.plan.multipliers) - lane.plan.gradient
    change = Change(s, y, state.relative_length(lane, s))
    judged = _judge(settings, lane, seen, change)
    steps, fails = searches & judged.is_accepted, searches & judged.has_failed
    moves = steps | (starts & (seen.is_finite | ~lane.progress.was_perturbed))
    here = select(moves, seen, lane.here)
    found = select(moves, state.units_at(settings, lane, here), lane.units)
    # A model is worth nothing for a variable whose size it did not know.
    is_anew = starts | jnp.any((lane.units.size == 0) & (found.size > 0))

    learned = _learned(settings, lane, change, steps)
    model = lax.cond(is_anew, lambda: first_model(settings, found, lane.nfev == 0), lambda: learned)
    progress = _progress(lane.progress, change, judged, steps, fails)
    phases = [(starts, _first_phase(settings, lane, seen)), (steps | fails, SOLVING_QP)]
    after = lane._replace(
        here=here,
        units=found,
        model=model,
        search=select(searches, judged.search, lane.search),
        progress=progress._replace(
            first_value=jnp.where(lane.nfev == 0, seen.value, progress.first_value),
            had_slope=progress.had_slope | (here.gradient != 0),
        ),
        nit=lane.nit + (moves & (lane.nfev > 0)),
        nfev=lane.nfev + (starts | searches),
        phase=first_that_holds(phases, lane.phase),
    )
    feasible = lane.feasible._replace(x=here.x, value=here.value)
    is_safe = moves & _is_feasible(settings, after)
    return after._replace(feasible=select(is_safe, feasible, lane.feasible)), moves


def _learned(settings: SqpSettings, lane: SqpState, change: Change, steps: Array) -> Model:
    p, (s, y, length), model = lane.trial_p, change, lane.model
    learns = steps & is_above_rounding(settings, length)
    model = model._replace(stiffness=jnp.where(learns, _stiffness(model, change), model.stiffness))
    q, sy = _damped(model, p, matvec(model.factor.T, y), dot(s, y))
    updated, is_finite = _updated(settings, model, s, p, q, sy)
    return select(learns & is_finite, updated, model)


def _first_phase(settings: SqpSettings, lane: SqpState, seen: Evaluation) -> Array:
    has_values = jnp.isfinite(0 * seen.value + jnp.sum(0 * seen.x) + jnp.sum(0 * seen.rows))
    was_infeasible = lane.progress.was_perturbed & (lane.feasible.value == jnp.inf)
    outcomes = [
        (was_infeasible & ~seen.is_finite, Ending.INFEASIBLE),
        (~(has_values & settings.valid), Ending.BAD_START),
        (~seen.is_finite, Ending.BAD_GRADIENT),
    ]
    return first_ending(outcomes, SOLVING_QP)


def _name_trial(settings: SqpSettings, lane: SqpState) -> SqpState:
    """The next point of the search. Any other phase evaluates at x."""
    x, plan, alpha = lane.here.x, lane.plan, lane.search.alpha
    aside = alpha**2 * lane.search.correction
    move = jnp.where(on_a_bound(settings, plan.is_held), 0, matvec(lane.model.factor, aside))
    trial = x + (alpha * plan.step + move)
    trial = jnp.where(alpha == 1, landed(settings, plan, trial), trial)
    is_wanted = (lane.phase == SEARCHING) & jnp.isfinite(jnp.sum(0 * trial))
    return lane._replace(
        trial=settings.allowed(jnp.where(is_wanted, trial, x)), trial_p=alpha * plan.p + aside
    )


# Pivots in one step, beside one for each variable. A lane that needs more goes on in the next
# step, so that its neighbours do not wait for it.
_SPARE_PIVOTS = 4

# Pivots for each row and variable, after which rounding must have made the method cycle.
_MOST_PIVOTS = 5


def lagrangian_gradient(point: Evaluation, multipliers: Array) -> Array:
    return point.gradient - matvec(point.jacobian.T, multipliers)


def solve_subproblem(settings: SqpSettings, lane: SqpState) -> Subproblem:
    """The subproblem after this step's pivots. It means nothing until `is_ready`."""
    here, factor, old = lane.here, lane.model.factor, lane.plan.pivoting
    rows, per_row = _rows(settings, lane)
    first = qp.blank(matvec(factor.T, here.gradient), per_row.size)
    pivoting = select(is_ready(old), first, old)
    budget = jnp.int32(here.x.size + _SPARE_PIVOTS)
    pivoting = qp.advance(rows, pivoting, budget, settings.slope_eps**0.7)

    places, m = qp.places(pivoting), here.rows.size
    is_held = jnp.any(places, axis=1)
    held = jnp.sum(jnp.where(places, pivoting.slots.multiplier[None, :], 0), axis=1)
    forces = jnp.where(is_held | (pivoting.pull == 0), held, pivoting.pull * rows.cap) * per_row
    gradient = lagrangian_gradient(here, forces[:m])
    is_pinned = on_a_bound(settings, is_held)
    p = _polished(settings, lane, pivoting, jnp.where(is_pinned, 0, gradient), forces[:m])
    step = matvec(factor, p)
    if settings.box is not None:
        bound = _nearer_bound(settings, here.x + step)
        step = jnp.where(is_pinned, bound - here.x, step)
    linear = here.rows + matvec(here.jacobian, step)
    is_held = jnp.where(is_ready(pivoting), is_held, lane.plan.is_held)
    return Subproblem(pivoting, p, step, forces[:m], gradient, is_held, per_row, linear)


def is_ready(pivoting: qp.Pivoting) -> Array:
    return pivoting.is_solved | (
        pivoting.pivots >= _MOST_PIVOTS * (pivoting.pull.size + pivoting.point.size)
    )


def on_a_bound(settings: SqpSettings, is_held: Array) -> Array:
    """The variables that are held at a bound."""
    if settings.box is None:
        return jnp.zeros(settings.layout.size, bool)
    return is_held[settings.sides.lower.size :]


def free_gradient(settings: SqpSettings, plan: Subproblem) -> Array:
    """The Lagrangian's gradient, without what the bounds hold."""
    return jnp.where(on_a_bound(settings, plan.is_held), 0, plan.gradient)


def landed(settings: SqpSettings, plan: Subproblem, x: Array) -> Array:
    """`x`, the end of the whole step, with its held variables on their bounds to the last bit."""
    if settings.box is None:
        return x
    return jnp.where(on_a_bound(settings, plan.is_held), _nearer_bound(settings, x), x)


def restoring(plan: Subproblem, misses: Array) -> Array:
    """The shortest p that takes `misses` off the held rows."""
    m = misses.size
    wanted = jnp.where(qp.places(plan.pivoting)[:m], -(misses * plan.per_row[:m])[:, None], 0)
    return matvec(plan.pivoting.basis.T, jnp.sum(wanted, axis=0))


def _rows(settings: SqpSettings, lane: SqpState) -> tuple[qp.Rows, Array]:
    """The constraints and bounds on p, and the factor that took each from the user's units."""
    here, units, factor = lane.here, lane.units, lane.model.factor
    spans, values, (lower, upper) = row_spans(units), here.rows, settings.sides
    normals = matmul(here.jacobian / spans[:, None], factor)
    cap, slack = units.penalty * units.value_scale / spans, state.row_rounding(settings, here)
    if settings.box is not None:
        size = typical_sizes(units)
        normals = jnp.concatenate([normals, factor / size[:, None]])
        spans, values = jnp.append(spans, size), jnp.append(values, here.x)
        lower, upper = map(jnp.append, settings.sides, settings.box)
        cap = jnp.append(cap, jnp.full_like(size, jnp.inf))
        slack = jnp.append(slack, settings.eps * jnp.abs(here.x))
    squares = jnp.sum(normals**2, axis=1)
    shrink = jnp.where(squares > 0, lax.rsqrt(squares), 1)
    per_row = shrink / spans
    rows = qp.Rows(
        normals=normals * shrink[:, None],
        lower=(lower - values) * per_row,
        upper=(upper - values) * per_row,
        cap=cap / per_row,
        slack=slack * per_row,
        is_favoured=lane.plan.is_held,
    )
    return rows, per_row


def _polished(
    settings: SqpSettings,
    lane: SqpState,
    pivoting: qp.Pivoting,
    gradient: Array,
    multipliers: Array,
) -> Array:
    """p afresh from the final basis, and from the Lagrangian's gradient.

    The pivots began at the unconstrained minimum, and so carry the rounding of that long step.
    """
    factor, basis = lane.model.factor, pivoting.basis
    downhill = -matvec(basis, matvec(factor.T, gradient))

    def above_rounding() -> Array:
        """Rows that contradict each other pull with great forces, which cancel."""
        noise = state.gradient_rounding(settings, lane.here, multipliers)
        noise = matvec(jnp.abs(basis), matvec(jnp.abs(factor).T, noise))
        return jnp.where(jnp.abs(downhill) > noise, downhill, 0)

    downhill = lax.cond(jnp.any(pivoting.pull != 0), above_rounding, lambda: downhill)
    return matvec(basis.T, jnp.where(pivoting.is_free, downhill, pivoting.slots.side))


def _nearer_bound(settings: SqpSettings, x: Array) -> Array:
    assert settings.box is not None
    lower, upper = settings.box
    return jnp.where(x - lower <= upper - x, lower, upper)


# The search along the subproblem's step, on the merit function f + Σ weightᵢ·violationᵢ.
#
# Curved constraints can make the merit refuse a good step (the Maratos effect). So a trial that
# fails only for its violations is bent back onto the held rows, by a second-order correction.

# The share of the promised fall that a step must bring.
_SUFFICIENT = 1e-4

# A weight above the multiplier makes the merit's minimum a sharp one.
_MARGIN = 1.1

# No trial changes a variable by more than this multiple of its size.
_LONGEST = 10

# Nor does it add more than this multiple of a row's span to its violation.
_WILDEST = 10

_MOST_TRIALS = 30


class Judgement(NamedTuple):
    is_accepted: Array
    fall: Array
    noise_bound: Array
    """What rounding may have added to that fall of the merit."""
    has_failed: Array
    search: MeritSearch
    """For the next trial, if there is to be one."""


def _begin_search(lane: SqpState) -> MeritSearch:
    """Powell's weights follow the multipliers up at once, and down by halves."""
    plan, old = lane.plan, lane.search.weights
    needed = jnp.abs(plan.multipliers)
    is_given_up = plan.pivoting.pull[: needed.size] != 0
    margin = jnp.where(plan.is_elastic, 1, jnp.full_like(needed, _MARGIN))
    weights = jnp.maximum(margin * needed, (old + needed) / 2)
    # Rows that pull against each other must keep their balance.
    weights = jnp.where(is_given_up, needed, weights)
    share = max_norm(plan.step / jnp.maximum(state.typical_sizes(lane.units), lane.units.visited))
    weights = jnp.maximum(weights, lane.feasible.weights)
    return MeritSearch(
        weights, jnp.minimum(1, _LONGEST / share), jnp.zeros_like(plan.p), jnp.int32(0)
    )


def _predicted_fall(settings: SqpSettings, lane: SqpState) -> Array:
    """The merit's fall over the whole step, were everything linear."""
    here, plan = lane.here, lane.plan
    cured = settings.violations(here.rows) - settings.violations(plan.rows)
    return dot(lane.search.weights, cured) - dot(here.gradient, plan.step)


def _judge(settings: SqpSettings, lane: SqpState, seen: Evaluation, change: Change) -> Judgement:
    here, plan, search = lane.here, lane.plan, lane.search
    alpha, s, noise = search.alpha, change.s, state.merit_rounding(settings, lane)
    violations = settings.violations(here.rows)

    def fall_to(value: Array, rows: Array) -> Array:
        return here.value - value + dot(search.weights, violations - settings.violations(rows))

    promised = alpha * _predicted_fall(settings, lane)
    fall = fall_to(seen.value, seen.rows)
    enough = _SUFFICIENT * jnp.maximum(promised, 0)
    # Where the values cannot show a fall, the gradients still tell whether the step overshot.
    noise_bound = noise + state.hidden_in_merit(settings, lane)
    below_rounding = (promised <= 4 * noise_bound) & (fall >= -4 * noise_bound)
    # They do for a short step too, whose values may hold more noise than can be foreseen.
    below_rounding |= (change.length <= state.short_length(settings)) & (
        fall >= -noise_bound / settings.eps**0.5
    )
    is_sound = dot(s, change.y) * alpha < 2 * dot(lane.trial_p, lane.trial_p)
    # A row without a weight yet could otherwise be violated beyond repair.
    growth = settings.violations(seen.rows) - violations
    is_too_far = jnp.any((growth > _WILDEST * lane.units.spans) & (lane.units.spans > 0))
    is_accepted = seen.is_finite & ~is_too_far & ((fall > enough) | (below_rounding & is_sound))

    def retry() -> MeritSearch:
        linear = here.rows + alpha * (plan.rows - here.rows)
        is_held = plan.is_held[: linear.size]
        misses = jnp.where(is_held, seen.rows - linear, 0)
        restoration = restoring(plan, misses)
        hoped = fall_to(seen.value - dot(plan.multipliers, misses), seen.rows - misses)
        is_small = dot(restoration, restoration) < alpha**2 * dot(plan.p, plan.p)
        is_small &= seen.is_finite
        is_new = jnp.all(search.correction == 0) & jnp.any(restoration != 0)
        corrects = is_small & is_new & (hoped > jnp.maximum(enough, promised / 10))
        best = jnp.where(is_small, jnp.maximum(hoped, fall), fall)
        shorter = jnp.where(corrects, 1, _shrinkage(lane, seen, promised, best))
        correction = search.correction + jnp.where(is_small, restoration / alpha**2, 0)
        return MeritSearch(search.weights, alpha * shorter, correction, search.trials + 1)

    following = lax.cond(is_accepted, lambda: search, retry)
    is_spent = jnp.all(s == 0)
    has_failed = ~is_accepted & (is_spent | (following.trials >= _MOST_TRIALS))
    return Judgement(is_accepted, fall, noise_bound, has_failed, following)


def _shrinkage(lane: SqpState, seen: Evaluation, promised: Array, fall: Array) -> Array:
    """Toward the minimum of a parabola. Trials that keep failing allow ever bolder cuts."""
    trials = lane.search.trials.astype(fall.dtype)
    least = 0.1 ** jnp.clip(trials, 1, 4)
    parabola = promised / (2 * (promised - fall))
    # A function is often undefined on a bound alone, like p·log p, so stop just short of it.
    was_whole = (lane.search.alpha == 1) & jnp.any(lane.plan.is_held[seen.rows.size :])
    return first_that_holds(
        [
            (~seen.is_finite, jnp.where(was_whole, 0.9, jnp.minimum(2 * least, 0.5))),
            (fall > 0, jnp.clip(2.5 * least, 0.03, 0.25)),
            (parabola > least, jnp.minimum(parabola, 0.5)),
        ],
        least,
    )


# The Lagrangian's inverse Hessian, as a square factor J that any rule can update.
#
# JJᵀ is positive definite whatever the rounding, and J has only the root of its condition number.
# With s = Jp and q = Jᵀy, the rules' formula for H₊ (`_updates/formulas.py`) has the factor
#
#     J₊ = (J − J·(q/qᵀq + √ψ·v)·qᵀ)/√τ + s·wᵀ/√(sᵀy·wᵀw)
#     v = p/sᵀy − q/qᵀq        w = q/qᵀq + √ψ·v
#
# since the bracket maps w to zero. For BFGS, ψ = 1 and w lies along p.

# Powell's damping: a step leaves at least this share of the curvature that was along it.
_LEAST_CURVATURE = 0.2

# A model that has learned nothing has little curvature worth keeping.
_LEAST_FIRST_CURVATURE = 1e-3


def diagonal_model(units: Units) -> Model:
    """A model that knows the units and nothing else. Its step changes x by about its size."""
    factor = jnp.diag(typical_sizes(units) * lax.rsqrt(units.value_scale))
    return Model(
        factor, jnp.zeros_like(units.value_scale), jnp.ones((), bool), jnp.zeros_like(units.size)
    )


def first_model(settings: SqpSettings, units: Units, is_at_x0: Array) -> Model:
    """That of `hess_inv0`, if there is one."""
    model = diagonal_model(units)

    def given() -> Model:
        matrix = jnp.asarray(settings.hess_inv0, model.factor.dtype)
        if matrix.ndim == 0:
            factor = jnp.diag(jnp.full_like(units.size, jnp.sqrt(matrix)))
        else:
            factor = jnp.linalg.cholesky(matrix)
        log_det = log_det_of_factor(model.factor) - log_det_of_factor(factor)
        return Model(factor, log_det, ~model.is_fresh, model.stiffness)

    return model if settings.hess_inv0 is None else lax.cond(is_at_x0, given, lambda: model)


def is_above_rounding(settings: SqpSettings, length: Array) -> Array:
    """Whether a move is long enough that y is more than rounding."""
    return length > 100 * settings.slope_eps


def _stiffness(model: Model, change: Change) -> Array:
    """What was seen before a long step says nothing of the new place."""
    kept = model.stiffness * jnp.maximum(1 - 4 * change.length, 0)
    return jnp.maximum(kept, jnp.abs(change.y) / change.length)


def _damped(model: Model, p: Array, q: Array, sy: Array) -> tuple[Array, Array]:
    """q and sᵀy with enough curvature. Even next to a minimum, a step may meet a negative one."""
    square = dot(p, p)
    least = jnp.where(
        model.is_fresh & (sy > 0), _LEAST_FIRST_CURVATURE * square, _LEAST_CURVATURE * square
    )
    share = jnp.where(sy >= least, 1, (square - least) / (square - sy))
    return share * q + (1 - share) * p, jnp.maximum(sy, least)


def _updated(
    settings: SqpSettings, model: Model, s: Array, p: Array, q: Array, sy: Array
) -> tuple[Model, Array]:
    """The model with H₊y = s, and whether it is finite."""
    b, h = dot(p, p) / sy, dot(q, q) / sy
    choice = settings.rule.choose(b, h, model.log_det, s.size)
    # The first step sets the scale of every direction, as Oren and Luenberger's update does.
    tau = jnp.where(model.is_fresh, 1 / b, choice.tau)
    if isinstance(choice.psi, float) and choice.psi == 1:
        w, image, sigma = p / sy, s / sy, jnp.ones_like(sy)
    else:
        # This form cannot go beyond DFP, at ψ = 0.
        psi = jnp.maximum(choice.psi, 0)
        w = jnp.sqrt(psi) * p / sy + (1 - jnp.sqrt(psi)) * q / dot(q, q)
        image, sigma = matvec(model.factor, w), (1 + choice.a) / (1 + choice.a * psi)
    shrink, new = lax.rsqrt(tau), w * lax.rsqrt(dot(w, w)) * lax.rsqrt(sy)
    factor = shrink * (model.factor - image[:, None] * q[None, :]) + s[:, None] * new[None, :]
    log_det = model.log_det + (s.size - 1) * jnp.log(tau) + jnp.log(sigma / b)
    is_finite = jnp.isfinite(0 * shrink + 0 * h + dot(0 * new, image)) & (sy > 0) & (b > 0)
    return Model(factor, log_det, jnp.zeros((), bool), model.stiffness), is_finite


# A solve has stalled after this many idle steps.
_PATIENCE = 3

# Times that a solve forgets its model, or goes back to a feasible point, before it gives up.
_MOST_RESTARTS = 3

# The least share of their sizes by which variables are moved off a point that seems infeasible.
_PERTURBATION = 0.05


def _progress(
    old: Progress, change: Change, judged: Judgement, steps: Array, fails: Array
) -> Progress:
    """A search that fails is a stall at once."""
    has_fallen = judged.fall - old.excess > judged.noise_bound
    is_record = steps & (has_fallen | (change.length < old.shortest / 2))
    return old._replace(
        shortest=jnp.where(is_record, change.length, old.shortest),
        excess=jnp.where(steps, jnp.maximum(old.excess - judged.fall, 0), old.excess),
        idle=jnp.where(fails, _PATIENCE, jnp.where(is_record, 0, old.idle + steps)),
    )


def _is_feasible(settings: SqpSettings, lane: SqpState) -> Array:
    return jnp.all(
        settings.violations(lane.here.rows) <= settings.allowance(lane.here, lane.units.size)
    )


def _next_phase(settings: SqpSettings, lane: SqpState, resolution: Array) -> Array:
    """The next phase, or the ending. A step within `resolution` is short."""
    plan, holds = lane.plan, _is_feasible(settings, lane)
    is_short = jnp.all(jnp.abs(plan.step) <= resolution)
    is_stalled = (lane.progress.idle >= _PATIENCE) | ~plan.pivoting.is_solved
    is_spent = lane.progress.restarts >= _MOST_RESTARTS
    # Where the linearised rows cannot be met, the violations may be at their least.
    is_elastic = plan.is_elastic & ~holds
    is_least = is_elastic & (is_short | is_stalled) & (_is_balanced(settings, lane) | is_spent)
    was_feasible = lane.feasible.value < jnp.inf
    outcomes = [
        (~plan.pivoting.is_solved & ~is_spent, RESTARTING),
        (is_least & was_feasible & (lane.feasible.returns >= _MOST_RESTARTS), Ending.NO_DESCENT),
        (is_least & (lane.units.penalty < state.highest_penalty(settings)), RAISING),
        (is_least & was_feasible, RETURNING),
        (is_least & ~lane.progress.was_perturbed, PERTURBING),
        (is_least, Ending.INFEASIBLE),
        (is_elastic & is_stalled, RESTARTING),
        (~is_elastic & (is_short | is_stalled), Ending.STALLED),
    ]
    if settings.gtol is not None:
        is_small = holds & _is_within(settings, lane, settings.gtol)
        outcomes.insert(1, (is_small, Ending.SMALL_GRADIENT))
    return first_ending(outcomes, SEARCHING)


def try_again(settings: SqpSettings, lane: SqpState) -> SqpState:
    """Raise the penalty, forget the model, or begin again elsewhere, as the phase asks."""
    raises, restarts, perturbs, returns = (
        lane.phase == each for each in (RAISING, RESTARTING, PERTURBING, RETURNING)
    )
    feasible, progress, begins = lane.feasible, lane.progress, perturbs | returns
    raised = jnp.minimum(lane.units.penalty**2, state.highest_penalty(settings))
    penalty = first_that_holds(
        [(raises, raised), (begins, state.FIRST_PENALTY)], lane.units.penalty
    )
    # At these weights the infeasible point is far worse than the last feasible one.
    violations = settings.violations(lane.here.rows)
    gain = jnp.maximum(
        feasible.value - lane.here.value, lane.units.value_scale / state.FIRST_PENALTY
    )
    weights = jnp.where(
        violations > 0, 10 * (feasible.weights + gain / violations), feasible.weights
    )
    return lane._replace(
        trial=first_that_holds(
            [(perturbs, _perturbed(settings, lane)), (returns, feasible.x)], lane.trial
        ),
        units=lane.units._replace(penalty=penalty),
        model=select(restarts, diagonal_model(lane.units), lane.model),
        search=lane.search._replace(weights=jnp.where(restarts | begins, 0, lane.search.weights)),
        feasible=select(
            returns, feasible._replace(weights=weights, returns=feasible.returns + 1), feasible
        ),
        progress=progress._replace(
            idle=jnp.where(lane.is_waiting, 0, progress.idle),
            restarts=progress.restarts + restarts,
            was_perturbed=progress.was_perturbed | perturbs,
        ),
        phase=first_that_holds([(begins, STARTING), (lane.is_waiting, SOLVING_QP)], lane.phase),
    )


def _perturbed(settings: SqpSettings, lane: SqpState) -> Array:
    """A point near x in no special place. No derivative shows that x₁x₂x₃ rises from 0."""
    x = lane.here.x
    uneven = 1 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    move = _PERTURBATION * uneven.astype(x.dtype) * state.typical_sizes(lane.units)
    if settings.box is not None:
        width = settings.box.upper - settings.box.lower
        move = settings.box.inward(x, jnp.minimum(move, width / 3))
    return settings.allowed(x + move)


def _is_unbounded(settings: SqpSettings, lane: SqpState) -> Array:
    here = lane.here
    has_run_away = jnp.any((jnp.abs(here.x) > lane.units.horizon) & (lane.units.size > 0))
    is_bottomless = here.value < -(float(jnp.finfo(here.value.dtype).max) ** 0.9)
    holds = jnp.all(settings.violations(here.rows) <= settings.eps**0.25 * _row_sizes(lane))
    return (has_run_away | is_bottomless) & holds


def _is_balanced(settings: SqpSettings, lane: SqpState) -> Array:
    """Whether the Lagrangian's gradient is small beside its terms. This trusts no model."""
    here, plan, reach = lane.here, lane.plan, state.local_sizes(lane)
    slopes = plan.gradient
    if settings.box is not None:
        end = landed(settings, plan, here.x + plan.step)
        slopes = settings.box.feasible(end, -slopes)
    # Multipliers of 0 serve too, unless they stand for violations.
    alone = jnp.where(plan.is_elastic, jnp.inf, dot(jnp.abs(here.gradient), reach))
    terms = state.gradient_terms(here, plan.multipliers) + lane.model.stiffness
    left = jnp.minimum(dot(jnp.abs(slopes), reach), alone)
    return plan.pivoting.is_solved & (left <= settings.eps**0.25 * dot(terms, reach))


def _row_sizes(lane: SqpState) -> Array:
    return jnp.abs(lane.here.rows) + matvec(jnp.abs(lane.here.jacobian), state.local_sizes(lane))


def _is_within(settings: SqpSettings, lane: SqpState, gtol: Array) -> Array:
    """The multipliers count only if their rows and bounds are met at x, and not after the step."""
    here, plan = lane.here, lane.plan
    is_pinned = on_a_bound(settings, plan.is_held)
    moves = jnp.where(plan.multipliers == 0, 0, jnp.abs(plan.rows - here.rows))
    is_there = jnp.all(moves <= settings.eps**0.5 * _row_sizes(lane))
    is_there &= jnp.all(
        ~is_pinned | (jnp.abs(plan.step) <= settings.eps**0.5 * state.local_sizes(lane))
    )
    slopes = free_gradient(settings, plan)
    return is_there & plan.pivoting.is_solved & (norm(slopes, settings.norm) <= gtol)
