"""The state of one constrained solve, and the settings that it runs under."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import matvec
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box
from jaxvq._solvers.sqp import qp
from jaxvq._updates.rules import Rule

# What the next evaluation is for. A solve that has ended has its `Ending` for a phase.
STARTING, SEARCHING, EXAMINING = -1, -2, -3

# It ignores evaluations while it pivots, and while it waits for one of these in a review.
PLANNING, REPRICING, RESTARTING, SHAKING, RETURNING = -4, -5, -6, -7, -8

_ROUNDINGS = 16

# A variable that has come to zero keeps this share of its size as a term.
_AT_ZERO = 0.01


class Settings(NamedTuple):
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

    def allowance(self, point: "Point", size: Array) -> Array:
        """The violation with which a row still holds: some roundings of its terms."""
        terms = jnp.abs(point.rows) + matvec(
            jnp.abs(point.jacobian), jnp.abs(point.x) + _AT_ZERO * size
        )
        return _ROUNDINGS * self.eps * terms


class Point(NamedTuple):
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
    """That of the Lagrangian's gradient, at the plan's multipliers."""
    length: Array


class Units(NamedTuple):
    size: Array
    """Each variable's typical size, or 0 while nothing has told it."""
    visited: Array
    """The largest that each has been."""
    origin: Array
    horizon: Array
    """A variable that passes this has run away."""
    worth: Array
    """The most that the objective has been seen to change over those sizes."""
    spans: Array
    """The like for each row, at x."""
    price: Array
    """What a violation of a whole span costs at most, in `worth`s."""


class Model(NamedTuple):
    factor: Array
    """J, with JJᵀ for the inverse Hessian of the Lagrangian. A move of x is J·p."""
    log_det: Array
    is_fresh: Array
    """Whether it has learned nothing yet."""
    stiffness: Array
    """The change of the Lagrangian's gradient, as seen nearby, if x moved by its own size."""


class Plan(NamedTuple):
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


class Search(NamedTuple):
    """Trials lie on the arc α·p + α²·correction."""

    weights: Array
    """The merit function's price for each row's violation."""
    alpha: Array
    correction: Array
    trials: Array


class Progress(NamedTuple):
    shortest: Array
    """The shortest step since the merit last fell by more than its rounding."""
    debt: Array
    """How far the merit has risen above its record, over steps that only gradients judged."""
    idle: Array
    """Steps since that fall, or since that record was last halved."""
    restarts: Array
    was_shaken: Array
    """Whether the solve has begun again from beside a point that seemed infeasible."""
    first_value: Array
    had_slope: Array
    """The variables on which the objective has ever depended."""


class Haven(NamedTuple):
    """The last feasible point."""

    x: Array
    value: Array
    """Infinity if there was none."""
    weights: Array
    """The least of the merit function. They keep the solve from where it was trapped."""
    returns: Array


class Lane(NamedTuple):
    here: Point
    """The last accepted point."""
    trial: Array
    trial_p: Array
    units: Units
    model: Model
    plan: Plan
    search: Search
    haven: Haven
    progress: Progress
    nit: Array
    nfev: Array
    phase: Array

    @property
    def done(self) -> Array:
        return self.phase >= 0

    @property
    def in_review(self) -> Array:
        return self.phase <= REPRICING

    def in_phase(self, phase: int, condition: Array) -> "Lane":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))


def start(settings: Settings, x0: Array) -> Lane:
    x, m = settings.project(x0), settings.sides.lower.size
    every = m + (0 if settings.box is None else x.size)
    zeros, rows, count = jnp.zeros_like(x), jnp.zeros_like(x, shape=m), jnp.int32(0)
    zero, no, none_held = zeros[0], jnp.zeros((), bool), jnp.zeros(every, bool)
    per_row, factor = jnp.ones_like(x, shape=every), jnp.eye(x.size, dtype=x.dtype)
    return Lane(
        here=Point(x, zero + jnp.nan, zeros, rows, jnp.zeros_like(x, shape=(m, x.size))),
        trial=x,
        trial_p=zeros,
        units=Units(zeros, zeros, x, zeros, zero, rows, zero),
        model=Model(factor, zero, ~no, zeros),
        plan=Plan(qp.blank(zeros, every), zeros, zeros, rows, zeros, none_held, per_row, rows),
        search=Search(rows, zero, zeros, count),
        haven=Haven(x, zero + jnp.inf, rows, count),
        progress=Progress(zero + jnp.inf, zero, count, count, no, zero, x != x),
        nit=count,
        nfev=count,
        phase=jnp.int32(STARTING),
    )
