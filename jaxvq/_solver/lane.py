"""The state of one solve, and the settings that it runs under."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import max_norm
from jaxvq._common.checks import Flag
from jaxvq._line_searches import LineSearch
from jaxvq._rules import Rule
from jaxvq._solver.box import Box
from jaxvq._solver.endings import Ending, status_of
from jaxvq._solver.layout import Layout
from jaxvq._solver.region import Everywhere
from jaxvq._solver.result import Result
from jaxvq._storages import Curvature, Storage

# A lane's phase is an `Ending` once it has ended, and before that one of these.
SEARCHING = -1
ANCHORING = -2
"""The next evaluation is at x itself: the start, or a return to it."""
IDLE = -3
"""Steps are accepted but gain nothing. A review is due."""
STUCK = -4
"""The search failed. A review is due."""
PROBING = -5
"""The next evaluation is the review's first probe. Lower phases are its later probes."""


class Machine(NamedTuple):
    """A `Solver`'s options, resolved for one layout."""

    layout: Layout
    rule: Rule
    storage: Storage
    line_search: LineSearch
    gtol: Array
    norm: float
    maxiter: Array
    maxfev: Array

    def identity(self) -> Curvature:
        one = jnp.ones((), self.layout.dtype)
        return self.storage.init(self.layout.size, one, self.rule.uses_log_det)


class Progress(NamedTuple):
    """The lowest value and gradient norm that counted as a gain."""

    fun: Array
    grad_norm: Array


class Review(NamedTuple):
    """What only `review` writes."""

    reach: Array | None
    """How far a probe moves each coordinate."""
    response: Array | None
    """How much each entry of the gradient changes over a probe."""
    noise: Array
    """The measured rounding of the value."""
    last: Progress
    strikes: Array
    """How many reviews in a row found no gain."""
    rest: Array
    """The highest value at which x looked stationary."""


class Lane(NamedTuple):
    """Flat arrays of fixed shape. `x` is the accepted point, and `fun` and `jac` belong to it."""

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
    """The size of the start, as a scale for x. NaN marks a lane that cannot be solved."""
    unscaled: Array
    """Whether H still waits for a gradient to give it a scale."""
    best: Progress
    idle: Array
    """Accepted steps since the last gain."""
    review: Review
    box: Box | None

    @property
    def region(self) -> Box | Everywhere:
        return Everywhere() if self.box is None else self.box

    @property
    def done(self) -> Array:
        return self.phase >= 0

    @property
    def in_review(self) -> Array:
        return self.phase <= IDLE

    def in_phase(self, phase: int, condition: Array) -> "Lane":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))


def start(machine: Machine, x: Array, box: Box | None, hess_inv0: Any, valid: Flag) -> Lane:
    """A lane whose first trip evaluates the start, so that the objective is compiled once."""
    zero, inf, count = (jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype), jnp.int32(0))
    x = x if box is None else box.project(x)
    storage, with_log_det = machine.storage, machine.rule.uses_log_det
    unscaled = hess_inv0 is None and machine.line_search.scale_free
    if unscaled:
        curvature = storage.init(x.size, _first_shape(x), with_log_det)
    elif hess_inv0 is not None and hess_inv0.ndim == 2:
        inverse = jnp.asarray(hess_inv0, x.dtype)
        curvature = storage.init_from_matrix((inverse + inverse.T) / 2, with_log_det)
    else:
        scale = jnp.asarray(1 if hess_inv0 is None else hess_inv0, x.dtype)
        curvature = storage.init(x.size, jnp.full_like(x, scale), with_log_det)
    length = jnp.where(valid & jnp.all(jnp.isfinite(x)), max_norm(x), jnp.nan)
    return Lane(
        x=x,
        fun=zero,
        jac=jnp.zeros_like(x),
        curvature=curvature,
        direction=jnp.zeros_like(x),
        slope=zero,
        step=zero,
        search=machine.line_search.start(x.dtype),
        phase=jnp.int32(ANCHORING),
        nit=count,
        nfev=count,
        first_fun=inf,
        length=jnp.where(length == 0, 1, length),
        unscaled=jnp.bool_(unscaled),
        best=Progress(inf, inf),
        idle=count,
        review=Review(jnp.zeros_like(x), jnp.zeros_like(x), zero, Progress(inf, inf), count, -inf),
        box=box,
    )


def _first_shape(x: Array) -> Array:
    """H₀'s diagonal, up to a factor. A variable that starts far below the others moves less.

    Such a start is the only sign of a variable's units, and a first step of the common length
    would throw a rate of 1e-4 onto a plateau. The damping is mild, as the sign may mislead.
    """
    share = 30 * (jnp.abs(x) / max_norm(x))
    return jnp.where(share > 0, jnp.clip(share, 1e-3, 1), 1)


def ask(machine: Machine, lane: Lane) -> Array:
    """The point to evaluate next."""
    return lane.region.project(machine.layout.snap(lane.x + lane.step * lane.direction))


def result(machine: Machine, lane: Lane, keep_hess_inv: bool) -> Result:
    """The result so far. A lane that has not ended reports `MAX_STEPS`."""
    ending = jnp.where(lane.done, lane.phase, Ending.MAX_STEPS.value)
    return Result(
        x=machine.layout.unflatten(lane.x),
        fun=jnp.where(lane.nfev == 0, jnp.inf, lane.fun),
        jac=machine.layout.unflatten_gradient(lane.jac),
        hess_inv=machine.storage.inverse(lane.curvature) if keep_hess_inv else None,
        nit=lane.nit,
        nfev=lane.nfev,
        status=status_of(ending),
        ending=ending,
    )
