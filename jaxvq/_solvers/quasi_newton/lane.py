"""The state of one solve, and the settings that it runs under."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import max_norm, outer
from jaxvq._common.checks import Flag
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.settle.limits import Limits
from jaxvq._solvers.quasi_newton.settle.point import Point, typical
from jaxvq._solvers.quasi_newton.settle.settling import Settling
from jaxvq._solvers.quasi_newton.settle.survey import Survey
from jaxvq._solvers.quasi_newton.units import AS_GIVEN, Units
from jaxvq._solvers.region import Everywhere
from jaxvq._solvers.result import Result
from jaxvq._solvers.status import status_of
from jaxvq._updates.line_searches import LineSearch
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages import Curvature, Storage

# A lane's phase is an `Ending` once it has ended, and before that one of these.
SEARCHING = -1
ANCHORING = -2
"""The next evaluation is at x itself: the start, or a return to it."""
IDLE = -3
"""Steps are accepted but gain nothing. A review is due."""
STUCK = -4
"""The search failed. A review is due."""
PROBING = -5
"""The next evaluation is one of the review's probes."""

_NONE: Any = None


class Machine(NamedTuple):
    """A `Solver`'s options, resolved for one layout."""

    layout: Layout
    rule: Rule
    storage: Storage
    line_search: LineSearch
    gtol: Array
    settles: bool
    """Whether x must have settled too, as it must unless the user gave `gtol`."""
    norm: float
    maxiter: Array
    maxfev: Array
    doubts_zero: bool = True
    """Whether a start with a value and a gradient of 0 may be a hilltop, and needs a survey."""

    def identity(self) -> Curvature:
        """For a training loop, where limited memory cannot spare a vector for a diagonal."""
        one = jnp.ones((), self.layout.dtype)
        return self.storage.init(self.layout.size, one, self.rule.uses_log_det)

    def curvature(self, inverse: Any) -> Curvature:
        """The curvature whose H is a matrix, or a multiple of the identity."""
        n, inverse = self.layout.size, jnp.asarray(inverse, self.layout.dtype)
        if inverse.ndim == 2:
            return self.storage.init_from_matrix((inverse + inverse.T) / 2, self.rule.uses_log_det)
        return self.storage.init(n, jnp.full(n, inverse), self.rule.uses_log_det)

    def eps(self, value: Array) -> float:
        """The relative spacing of values, in the coarser of their dtype and the working one."""
        return max(float(jnp.finfo(value.dtype).eps), float(jnp.finfo(self.layout.dtype).eps))


class Progress(NamedTuple):
    """The lowest value and gradient norm that counted as a gain."""

    fun: Array
    grad_norm: Array


class Record(NamedTuple):
    """What one review leaves for the next."""

    noise: Array
    """The measured rounding of the value."""
    last: Progress
    strikes: Array
    """How many reviews in a row found no gain."""
    rest: Array
    """The value at the last review that left x in doubt, or −∞ if none did."""


class Origin(NamedTuple):
    x: Array
    size: Array
    """The size of each variable there, or its first unit if it was zero."""
    chosen: Array
    """Whether the user chose the units."""


class Lane(NamedTuple):
    """Flat arrays of fixed shape. `x` is the accepted point, and `fun` and `jac` belong to it.

    Those three are in the user's units, and `curvature`, `direction` and `slope` in `units`.
    """

    x: Array
    fun: Array
    jac: Array
    curvature: Curvature
    direction: Array
    slope: Array
    """`jac`ᵀ`direction`."""
    step: Array
    search: Any
    phase: Array
    nit: Array
    nfev: Array
    first_fun: Array
    length: Array
    """How long the first step may be, in `units`. NaN marks a lane that cannot be solved."""
    unscaled: Array
    """Whether H still waits for a gradient to give it a scale."""
    best: Progress
    idle: Array
    """Accepted steps since the last gain."""
    review: Record
    box: Box | None
    # The lane of a training loop has None for the rest.
    units: Units = _NONE
    settling: Settling = _NONE
    origin: Origin = _NONE
    survey: Survey = _NONE
    safe_step: Array = _NONE
    """After a review, the step to fall back on if the value is no parabola up to Newton's."""

    @property
    def scales(self) -> Units:
        return AS_GIVEN if self.units is None else self.units

    @property
    def size(self) -> Array:
        """Each variable's typical size so far, which is never zero."""
        size = typical(self.x, self.settling.peak)
        return jnp.where(size > 0, size, jnp.where(self.units.x > 0, self.units.x, 1))

    @property
    def region(self) -> Box | Everywhere:
        return Everywhere() if self.box is None else self.box

    @property
    def done(self) -> Array:
        return self.phase >= 0

    @property
    def in_review(self) -> Array:
        return self.phase <= IDLE

    def point(self, per_x: Any, per_gradient: Any, per_value: Any, eps: float) -> Point:
        """What the stopping test sees of x, in the units that these factors give."""
        held = self.region.holds(self.x, self.jac)
        return Point(
            x=self.x * per_x,
            value=self.fun * per_value,
            gradient=jnp.where(held, 0, self.jac) * per_gradient,
            held=held,
            peak=self.settling.peak * per_x,
            travel=(self.x - self.origin.x) * per_x,
            first_value=self.first_fun * per_value,
            limits=Limits(eps),
        )

    def in_phase(self, phase: int, condition: Array) -> "Lane":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))


def start(
    machine: Machine, x: Array, box: Box | None, hess_inv0: Any, x_scale: Any, valid: Flag
) -> Lane:
    """A lane whose first trip evaluates the start, so that the objective is compiled once."""
    x = x if box is None else box.project(x)
    lane = bare(machine, x)
    unscaled = hess_inv0 is None and machine.line_search.scale_free
    size = jnp.abs(x) if x_scale is None else x_scale
    # A given H₀, or the identity that `Exact` needs, is in the user's units.
    units = Units.of(jnp.ones_like(x) if x_scale is None or hess_inv0 is not None else size, 1)
    return lane._replace(
        curvature=machine.curvature(1 if hess_inv0 is None else hess_inv0),
        length=jnp.where(valid & jnp.all(jnp.isfinite(x)), jnp.ones_like(lane.length), jnp.nan),
        unscaled=jnp.bool_(unscaled),
        box=box,
        units=Units.unknown(size) if unscaled else units,
        settling=Settling.first(jnp.maximum(size, jnp.abs(x))),
        origin=Origin(x, size, jnp.bool_(x_scale is not None or not unscaled)),
        survey=Survey.blank(x),
        safe_step=jnp.full((), jnp.inf, x.dtype),
    )


def bare(machine: Machine, x: Array) -> Lane:
    """A lane with no units, no stopping test and no probes."""
    zero, inf, count = (jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype), jnp.int32(0))
    length = jnp.where(jnp.all(jnp.isfinite(x)), max_norm(x), jnp.nan)
    return Lane(
        x=x,
        fun=zero,
        jac=jnp.zeros_like(x),
        curvature=machine.identity(),
        direction=jnp.zeros_like(x),
        slope=zero,
        step=zero,
        search=machine.line_search.start(x.dtype),
        phase=jnp.int32(ANCHORING),
        nit=count,
        nfev=count,
        first_fun=inf,
        length=jnp.where(length == 0, 1, length),
        unscaled=jnp.bool_(machine.line_search.scale_free),
        best=Progress(inf, inf),
        idle=count,
        review=Record(zero, Progress(inf, inf), count, -inf),
        box=None,
    )


def ask(machine: Machine, lane: Lane) -> Array:
    """The point to evaluate next."""
    offset = lane.direction * jnp.where(lane.phase == PROBING, 1, lane.step * lane.units.x)
    return lane.region.project(machine.layout.snap(lane.x + offset))


def result(machine: Machine, lane: Lane, keep_hess_inv: bool) -> Result:
    """The result so far. A lane that has not ended reports `MAX_STEPS`."""
    inverse = machine.storage.inverse(lane.curvature) if keep_hess_inv else None
    ending = jnp.where(lane.done, lane.phase, Ending.MAX_STEPS.value)
    return Result(
        x=machine.layout.unflatten(lane.x),
        fun=jnp.where(lane.nfev == 0, jnp.inf, lane.fun),
        jac=machine.layout.unflatten_gradient(lane.jac),
        hess_inv=None if inverse is None else inverse * outer(lane.units.root),
        nit=lane.nit,
        nfev=lane.nfev,
        status=status_of(ending),
        ending=ending,
    )
