"""The state of one constrained solve, the units that it is measured in, and its rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, matvec, max_norm
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box
from jaxvq._solvers.sqp import qp
from jaxvq._updates.rules import Rule

# What the next evaluation is for. A solve that has ended has its `Ending` for a phase.
STARTING, SEARCHING, EXAMINING = -1, -2, -3

# It ignores evaluations while it pivots, and while it waits for one of these in a slow step.
SOLVING_QP, RAISING, RESTARTING, PERTURBING, RETURNING = -4, -5, -6, -7, -8

_ROUNDINGS = 16

# A variable that has come to zero keeps this share of its size as a term.
_AT_ZERO = 0.01


class SqpSettings(NamedTuple):
    layout: Layout
    rule: Rule
    box: Box | None
    sides: Box
    """The range of each row. A row is one entry of one constraint."""
    eps: float
    """The relative rounding of x and of the values."""
    slope_eps: float
    """That of the derivatives, which is larger if they come from differences."""
    gtol: Array | None
    norm: float
    maxiter: Array
    maxfev: Array
    hess_inv0: Array | None
    x_scale: Array | None
    valid: Array | bool
    """False if something that was traced is out of range."""
    is_linear: bool = False
    """Whether the objective is, or else if it is on the host, may be."""

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)

    def allowed(self, x: Array) -> Array:
        """The nearest point at which the functions may be evaluated."""
        return self.project(self.layout.snap(x))

    def violations(self, rows: Array) -> Array:
        return jnp.abs(self.sides.project(rows) - rows)

    def allowance(self, point: "Evaluation", size: Array) -> Array:
        """The violation with which a row still holds: some roundings of its terms."""
        terms = jnp.abs(point.rows) + matvec(
            jnp.abs(point.jacobian), jnp.abs(point.x) + _AT_ZERO * size
        )
        return _ROUNDINGS * self.eps * terms


class Evaluation(NamedTuple):
    """One evaluation, in the user's units."""

    x: Array
    value: Array
    gradient: Array
    rows: Array
    jacobian: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(sum(jnp.sum(0 * field) for field in self))


class Change(NamedTuple):
    """From x to the point just seen."""

    s: Array
    y: Array
    """That of the Lagrangian's gradient, at the subproblem's multipliers."""
    length: Array


class Units(NamedTuple):
    size: Array
    """Each variable's typical size, or 0 while nothing has told it."""
    visited: Array
    """The largest that each has been."""
    origin: Array
    horizon: Array
    """A variable that passes this has run away."""
    value_scale: Array
    """The most that the objective has been seen to change over those sizes."""
    spans: Array
    """The like for each row, at x."""
    penalty: Array
    """What a violation of a whole span costs at most, in `value_scale`s."""


class Model(NamedTuple):
    factor: Array
    """J, with JJᵀ for the inverse Hessian of the Lagrangian. A move of x is J·p."""
    log_det: Array
    is_fresh: Array
    """Whether it has learned nothing yet."""
    stiffness: Array
    """The change of the Lagrangian's gradient, as seen nearby, if x moved by its own size."""


class Subproblem(NamedTuple):
    """The solution of the quadratic model at x."""

    pivoting: qp.Pivoting
    p: Array
    step: Array
    """J·p."""
    multipliers: Array
    gradient: Array
    """The Lagrangian's, with those multipliers."""
    is_held: Array
    """For each row, and then for each variable if there are bounds."""
    per_row: Array
    """The factor from each of those to the units of `pivoting`."""
    rows: Array
    """The rows after the step, were they linear."""

    @property
    def is_elastic(self) -> Array:
        return jnp.any(self.pivoting.pull != 0)


class MeritSearch(NamedTuple):
    """Trials lie on the arc α·p + α²·correction."""

    weights: Array
    """The merit function's penalty for each row's violation."""
    alpha: Array
    correction: Array
    trials: Array


class Progress(NamedTuple):
    shortest: Array
    """The shortest step since the merit last fell by more than its rounding."""
    excess: Array
    """How far the merit has risen above its record, over steps that only gradients judged."""
    idle: Array
    """Steps since that fall, or since that record was last halved."""
    restarts: Array
    was_perturbed: Array
    """Whether the solve has begun again from beside a point that seemed infeasible."""
    first_value: Array
    had_slope: Array
    """The variables on which the objective has ever depended."""


class LastFeasible(NamedTuple):
    """The last feasible point."""

    x: Array
    value: Array
    """Infinity if there was none."""
    weights: Array
    """The least of the merit function. They keep the solve from where it was trapped."""
    returns: Array


class SqpState(NamedTuple):
    here: Evaluation
    """The last accepted point."""
    trial: Array
    trial_p: Array
    units: Units
    model: Model
    plan: Subproblem
    search: MeritSearch
    feasible: LastFeasible
    progress: Progress
    nit: Array
    nfev: Array
    phase: Array

    @property
    def done(self) -> Array:
        return self.phase >= 0

    @property
    def is_waiting(self) -> Array:
        return self.phase <= RAISING

    def in_phase(self, phase: int, condition: Array) -> "SqpState":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))


def first_state(settings: SqpSettings, x0: Array) -> SqpState:
    x, m = settings.project(x0), settings.sides.lower.size
    every = m + (0 if settings.box is None else x.size)
    zeros, rows, count = jnp.zeros_like(x), jnp.zeros_like(x, shape=m), jnp.int32(0)
    zero, no, none_held = zeros[0], jnp.zeros((), bool), jnp.zeros(every, bool)
    per_row, factor = jnp.ones_like(x, shape=every), jnp.eye(x.size, dtype=x.dtype)
    return SqpState(
        here=Evaluation(x, zero + jnp.nan, zeros, rows, jnp.zeros_like(x, shape=(m, x.size))),
        trial=x,
        trial_p=zeros,
        units=Units(zeros, zeros, x, zeros, zero, rows, zero),
        model=Model(factor, zero, ~no, zeros),
        plan=Subproblem(
            qp.blank(zeros, every), zeros, zeros, rows, zeros, none_held, per_row, rows
        ),
        search=MeritSearch(rows, zero, zeros, count),
        feasible=LastFeasible(x, zero + jnp.inf, rows, count),
        progress=Progress(zero + jnp.inf, zero, count, count, no, zero, x != x),
        nit=count,
        nfev=count,
        phase=jnp.int32(STARTING),
    )


# A variable near zero is measured against this share of its typical size.
_LEAST_REACH = 0.01

# At the start, a variable's size is at least this share of the move that would make it matter.
_LEAST_SIZE = 0.01

# Low enough to keep a step short where the linearised rows barely have a solution.
FIRST_PENALTY = 100.0


def highest_penalty(settings: SqpSettings) -> float:
    """Beside this penalty, the objective is lost in rounding."""
    return FIRST_PENALTY / settings.eps


def short_length(settings: SqpSettings) -> float:
    """Over a step of this `length`, any smooth function is as good as quadratic."""
    return min(settings.eps**0.25, 4e-3)


def typical_sizes(units: Units) -> Array:
    return jnp.where(units.size > 0, units.size, 1)


def row_spans(units: Units) -> Array:
    return jnp.where(units.spans > 0, units.spans, 1)


def local_sizes(lane: SqpState) -> Array:
    """The size of each variable at x."""
    return jnp.maximum(jnp.abs(lane.here.x), _LEAST_REACH * typical_sizes(lane.units))


def relative_length(lane: SqpState, move: Array) -> Array:
    """The largest share of its reach by which `move` changes a variable."""
    return max_norm(move / local_sizes(lane))


def units_at(settings: SqpSettings, lane: SqpState, point: Evaluation) -> Units:
    """The units if x moves to `point`."""
    old, x, starts = lane.units, jnp.abs(point.x), lane.phase == STARTING
    if settings.x_scale is None:
        # A variable that comes to rest far below its size was only started far away.
        is_at_rest = jnp.abs(point.x - lane.here.x) < x / 10
        known = jnp.maximum(jnp.where(is_at_rest, old.size / 2, old.size), x)
        known = lax.cond(starts, lambda: _enlarged(settings, known, point), lambda: known)
        size = lax.cond(jnp.all(known > 0), lambda: known, lambda: _guess(settings, known, point))
    else:
        size = jnp.maximum(settings.x_scale, x)
    value_scale = jnp.maximum(old.value_scale, dot(jnp.abs(point.gradient), size))
    spans = matvec(jnp.abs(point.jacobian), size) + _distances(settings, point)
    # While rows are given up, their penalties must stay in proportion.
    keeps_spans = (lane.plan.is_elastic & ~starts) | (spans == 0)
    return Units(
        size=size,
        visited=jnp.maximum(old.visited, x),
        origin=jnp.where(starts, point.x, old.origin),
        horizon=jnp.where(old.size > 0, old.horizon, size / settings.eps**2),
        value_scale=jnp.where(
            value_scale > 0, value_scale, jnp.where(point.value == 0, 1, jnp.abs(point.value))
        ),
        spans=jnp.where(keeps_spans, old.spans, spans),
        penalty=jnp.maximum(old.penalty, FIRST_PENALTY),
    )


def _enlarged(settings: SqpSettings, size: Array, point: Evaluation) -> Array:
    """A start like 1e-8 often stands for 0, and says as little of the variable's size."""
    effects, distances = _effects(settings, point)
    needed = _to_matter(settings, effects, matvec(effects, size) + distances)
    return jnp.where(size > 0, jnp.maximum(size, _LEAST_SIZE * needed), 0)


def _guess(settings: SqpSettings, known: Array, point: Evaluation) -> Array:
    """Sizes for variables that have only been 0.

    A variable without any effect so far is left at 0. It will not move before it has one.
    """
    (effects, distances), width = _effects(settings, point), _width(settings)

    def better(stage: Array, size: Array) -> Array:
        # The value may hold any constant, so it counts only where all else has failed. After
        # that, only the ratios of the sizes can be known.
        size = jnp.where((stage == 1) & (size == 0) & (width < jnp.inf), width, size)
        spans = matvec(effects, size) + distances
        is_value = jnp.arange(spans.size) == 0
        spans = jnp.where((stage == 2) & is_value & (spans == 0), jnp.abs(point.value), spans)
        spans = jnp.where((stage == 3) & (spans == 0), jnp.max(effects, axis=1), spans)
        return jnp.where(size == 0, _to_matter(settings, effects, spans), size)

    return lax.fori_loop(jnp.int32(0), jnp.int32(4), better, known)


def _to_matter(settings: SqpSettings, effects: Array, spans: Array) -> Array:
    """How far each variable must go to change some function by its span, or 0 if none tells."""
    tells = (effects > 0) & (spans > 0)[:, None]
    least = jnp.min(jnp.where(tells, spans[:, None] / effects, jnp.inf), axis=0)
    return jnp.where(least < jnp.inf, jnp.minimum(least, _width(settings)), 0)


def _effects(settings: SqpSettings, point: Evaluation) -> tuple[Array, Array]:
    """The sizes of the derivatives, and the distances to the sides, with the objective's first."""
    effects = jnp.abs(jnp.concatenate([point.gradient[None], point.jacobian]))
    return effects, jnp.append(jnp.zeros_like(point.value), _distances(settings, point))


def _distances(settings: SqpSettings, point: Evaluation) -> Array:
    """From each row to its nearer side, or 0 if it has none."""
    distances = jnp.minimum(*(jnp.abs(point.rows - side) for side in settings.sides))
    return jnp.where(distances < jnp.inf, distances, 0)


def _width(settings: SqpSettings) -> Array | float:
    return jnp.inf if settings.box is None else settings.box.upper - settings.box.lower


# In units of the last place, for a sum of a few terms.
_ULPS = 2


def row_terms(point: Evaluation) -> Array:
    """The size of the numbers that each row is made of."""
    return jnp.abs(point.rows) + matvec(jnp.abs(point.jacobian), jnp.abs(point.x))


def row_rounding(settings: SqpSettings, point: Evaluation) -> Array:
    return _ULPS * settings.eps * row_terms(point)


def merit_rounding(settings: SqpSettings, lane: SqpState) -> Array:
    here = lane.here
    terms = jnp.abs(here.value) + dot(jnp.abs(here.gradient), jnp.abs(here.x))
    return _ULPS * settings.eps * (terms + dot(lane.search.weights, row_terms(here)))


def hidden_in_merit(settings: SqpSettings, lane: SqpState) -> Array:
    """What terms that cancel may add, as those of x² − 2x + 1 do at 1."""
    return _ULPS * settings.eps * dot(lane.model.stiffness, jnp.abs(lane.here.x))


def gradient_terms(point: Evaluation, multipliers: Array) -> Array:
    return jnp.abs(point.gradient) + matvec(jnp.abs(point.jacobian).T, jnp.abs(multipliers))


def gradient_rounding(settings: SqpSettings, point: Evaluation, multipliers: Array) -> Array:
    return _ULPS * settings.slope_eps * gradient_terms(point, multipliers)
