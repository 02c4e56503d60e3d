"""The descent: the loop of `docs/algorithm.md` turned inside out, one evaluation at a time.

It goes on until its step is short or it stalls. Whether that is a minimum is the certificate's
question.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common import checks
from jaxvq._common.arrays import (
    ArrayOrNone,
    PyTree,
    Scalar,
    cast_floats,
    dot,
    first_that_holds,
    max_norm,
    norm,
    promoting,
    select,
)
from jaxvq._common.checks import Flag, number, require
from jaxvq._common.layout import Layout, Struct
from jaxvq._solvers.box import Box, Everywhere, Region, check_bounds
from jaxvq._solvers.certificate.site import NEAR_ZERO
from jaxvq._solvers.endings import Ending
from jaxvq._updates.line_searches import DEFAULT_SEARCH, LineSearch, Trial, check_search
from jaxvq._updates.rules import NAMED_RULES, Rule, as_rule
from jaxvq._updates.storages import Curvature, Pair, Storage, as_storage

# A phase is an `Ending`, or before the end one of these.
SEARCHING = -1
EVALUATING_X = -2
"""The next evaluation is at x itself: the start, or a return to it."""

FIRST_TRIAL = 0.1
"""A first H that is too large costs less than one that is too small, as updates shrink it faster
than they grow it. So a full step would be as long as x, and the first trial takes this share."""

# Variables whose sizes may lie within this factor of the largest share its unit. A guess from one
# gradient is rough, so equal units are the better bet wherever they are plausible.
_ALIKE = 30.0


class Machine(NamedTuple):
    """A solver's options, resolved for one layout."""

    layout: Layout
    rule: Rule
    storage: Storage
    line_search: LineSearch
    gtol: Array | None
    norm: float
    maxiter: Array
    maxfev: Array
    is_patient: bool = True
    """Whether to go on by slopes once the values are lost in rounding."""

    def identity(self) -> Curvature:
        """For a training loop, where limited memory cannot spare a vector for a diagonal."""
        one = jnp.ones((), self.layout.dtype)
        return self.storage.init(self.layout.size, one, self.rule.uses_log_det)

    def curvature(self, inverse: Any) -> Curvature:
        """The curvature whose H is a matrix, a diagonal, or a multiple of the identity."""
        n, inverse = self.layout.size, jnp.asarray(inverse, self.layout.dtype)
        if inverse.ndim == 2:
            return self.storage.init_from_matrix((inverse + inverse.T) / 2, self.rule.uses_log_det)
        return self.storage.init(n, jnp.broadcast_to(inverse, n), self.rule.uses_log_det)

    def eps(self, value: Array) -> float:
        """The relative spacing of values, in the coarser of their dtype and the working one."""
        return max(float(jnp.finfo(value.dtype).eps), float(jnp.finfo(self.layout.dtype).eps))


class Descent(NamedTuple):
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
    idle: Array
    """Steps in a row whose fall was lost in rounding."""
    least_norm: ArrayOrNone
    """With a `gtol`, the gradient's lowest norm. A step that lowers it is not idle."""
    box: Box | None
    unit: ArrayOrNone
    """Each variable's typical size. Before the first gradient it is 0, or −`x_scale`."""
    first_fun: ArrayOrNone

    @property
    def region(self) -> Region:
        return Everywhere() if self.box is None else self.box

    @property
    def done(self) -> Array:
        return self.phase >= 0

    def in_phase(self, phase: int, condition: Array) -> "Descent":
        return self._replace(phase=jnp.where(condition, int(phase), self.phase))


def start(machine: Machine, x: Array, curvature: Curvature) -> Descent:
    """Its first evaluation is at x, so that the objective is compiled once."""
    zero, count, search = jnp.zeros((), x.dtype), jnp.int32(0), machine.line_search.start(x.dtype)
    least_norm, zeros = None if machine.gtol is None else zero + jnp.inf, jnp.zeros_like(x)
    counts = jnp.int32(EVALUATING_X), count, count, count
    return Descent(
        x, zero, zeros, curvature, zeros, zero, zero, search, *counts, least_norm, None, None, None
    )


def first(
    machine: Machine, x: Array, box: Box | None, hess_inv0: Any, x_scale: Any, valid: Flag
) -> Descent:
    """That of a solve. If it is not `valid`, it will end `NOT_FINITE`."""
    x = x if box is None else box.project(x)
    if hess_inv0 is not None or not machine.line_search.scale_free:
        # A given H₀, or the identity that `Exact` needs, leaves no units to choose.
        size = jnp.abs(x) if x_scale is None else x_scale
        unit = jnp.where(size > 0, size, jnp.where(max_norm(x) > 0, max_norm(x), 1))
    else:
        unit = jnp.zeros_like(x) if x_scale is None else -x_scale
    descent = start(machine, x, machine.curvature(1 if hess_inv0 is None else hess_inv0))
    first_fun = jnp.where(valid & jnp.all(jnp.isfinite(x)), descent.fun, jnp.nan)
    return descent._replace(box=box, unit=unit, first_fun=first_fun)


def ask(machine: Machine, descent: Descent) -> Array:
    """The point to evaluate next."""
    trial = descent.x + descent.step * descent.direction
    return descent.region.project(machine.layout.snap(trial))


@promoting
def step(
    machine: Machine,
    descent: Descent,
    point: Array,
    value: Array,
    gradient: Array,
    short: float,
    width: Array | None = None,
) -> tuple[Descent, Array]:
    """The descent after an evaluation at `ask`, and whether x has moved there.

    It is `STALLED` once a trial is `short` beside each variable, or beside its `width` if less.
    """
    is_first = (descent.nfev == 0) & (descent.phase == EVALUATING_X)
    lacks_units = is_first & (descent.unit[0] <= 0)

    def begin(curvature: Curvature) -> tuple[Curvature, Array, Array, Array]:
        unit, fall = _units(descent, value.astype(point.dtype), gradient)
        if not machine.storage.is_large:
            fresh = machine.storage.fresh(curvature, unit / fall * unit)
            curvature = select(lacks_units, fresh, curvature)
        outcomes = [
            (~jnp.isfinite(value.astype(point.dtype) + descent.first_fun), Ending.BAD_START.value),
            (~jnp.all(jnp.isfinite(gradient)), Ending.BAD_GRADIENT.value),
        ]
        unit = jnp.where(lacks_units, unit, descent.unit)
        return curvature, unit, fall, first_that_holds(outcomes, jnp.int32(EVALUATING_X))

    small = None if machine.storage.is_large else descent.curvature
    rest = descent.unit, descent.step, jnp.int32(EVALUATING_X)
    curvature, unit, fall, fault = lax.cond(is_first, begin, lambda same: (same, *rest), small)
    if machine.storage.is_large:
        curvature = machine.storage.restart(descent.curvature, unit / fall * unit, lacks_units)
    descent = descent._replace(curvature=curvature, unit=unit)
    first_share = jnp.where(lacks_units, FIRST_TRIAL, jnp.ones_like(descent.step))
    after, accepted = advance(machine, descent, point, value, gradient, first_share)

    size = jnp.abs(after.x) + NEAR_ZERO * unit
    resolution = short * (size if width is None else jnp.minimum(size, width))
    is_short = jnp.all(jnp.abs(after.step * after.direction) <= resolution)
    if not machine.is_patient:
        is_short |= after.slope >= -machine.eps(value) * jnp.abs(after.fun)
    # A step far shorter than the last may only show that H has collapsed, as at the foot of a wall.
    is_gradual = after.slope < short * descent.step * descent.slope
    is_short &= jnp.where(accepted, is_gradual & ~is_first, after.step < descent.step)
    after = after.in_phase(Ending.STALLED, (after.phase == SEARCHING) & is_short)
    return after._replace(
        phase=jnp.where(fault >= 0, fault, after.phase),
        first_fun=jnp.where(is_first, after.fun, descent.first_fun),
    ), accepted


def _units(descent: Descent, value: Array, gradient: Array) -> tuple[Array, Array]:
    """A unit for each variable, and a fall of the value that goes with them.

    The start alone misleads, as a random one has entries near zero. So does the gradient alone, as
    a variable may start at its best value. But they err in opposite ways, and so bracket the unit.
    """
    is_chosen, pull = descent.unit < 0, jnp.abs(gradient)
    size = jnp.where(is_chosen, -descent.unit, jnp.abs(descent.x))
    fall = dot(pull, size)
    fall = jnp.where(fall > 0, fall, jnp.where(value != 0, jnp.abs(value), max_norm(pull)))
    # A move of `longest` alone would give that fall.
    longest, common = fall / pull, jnp.max(size)
    common = jnp.where(common > 0, common, jnp.fmin(jnp.min(longest), jnp.inf))
    common = jnp.where(common < jnp.inf, common, 1)
    between = jnp.where(size > 0, jnp.sqrt(size * longest / size.size), longest)
    is_near_zero = size * _ALIKE**3 <= longest
    is_own = jnp.where(is_near_zero, longest, jnp.maximum(size, between)) * _ALIKE < common
    own = jnp.where(size > 0, jnp.clip(between, size, 4 * size), longest)
    are_alike = 4 * jnp.sum(is_own, dtype=jnp.int32) < size.size
    unit = jnp.where((are_alike & ~is_own) | ~(own < jnp.inf), common, own)
    if descent.box is not None:
        room = descent.box.upper - descent.box.lower
        unit = jnp.where(room > 0, jnp.minimum(unit, room), unit)
    unit = jnp.where(is_chosen, size, unit)
    fall = max_norm(descent.region.feasible(descent.x, -gradient) * unit)
    return unit, jnp.where(fall > 0, fall, 1)


@promoting
def advance(
    machine: Machine,
    descent: Descent,
    point: Array,
    value: Array,
    gradient: Array,
    first_share: Array,
    training: tuple[Array, Array] | None = None,
) -> tuple[Descent, Array]:
    """Judge an evaluation. Then update H and begin a search from there, or go on with this one.

    A `training` loop gives a factor for an H that has no scale yet, and how long it will wait for a
    gain. There the caller may have moved `point`.
    """
    eps, value = machine.eps(value), value.astype(point.dtype)
    searching, at_x = descent.phase == SEARCHING, descent.phase == EVALUATING_X
    if training or descent.box is not None or machine.layout.is_coarse:
        s = point - descent.x
        before, after = dot(descent.jac, s), dot(gradient, s)
        slopes = before, dot(gradient, descent.region.feasible(point, s))
        first_slope, slope = (each * (1 / descent.step) for each in slopes)
        # sᵀBs = (gᵀs)²/gᵀHg when s lies along the direction, and is at least that otherwise.
        length = before / descent.slope
    else:
        s, length = descent.step * descent.direction, descent.step
        first_slope, slope = descent.slope, dot(gradient, descent.direction)
        before, after = length * first_slope, length * slope

    # Near rounding, slopes say more than values: Hager and Zhang's approximate Wolfe conditions.
    below_rounding = jnp.abs(value - descent.fun) <= eps ** (2 / 3) * jnp.abs(descent.fun)
    rise = jnp.where(below_rounding, (before + after) / 2, value - descent.fun)
    trial = Trial(descent.step, rise, first_slope, slope, descent.nit)
    search, verdict = machine.line_search.judge(descent.search, trial)
    sy = after - before
    shows_no_gain = below_rounding & (value > descent.fun) & (sy <= 0) & machine.is_patient
    stepped = searching & verdict.accept & ~shows_no_gain
    accepted = stepped | at_x

    flags = stepped & (sy > -4 * eps * before), training[0] if training else None, accepted
    storage, b = machine.storage, -length * before * (1 / sy)
    update = descent.curvature, machine.rule, Pair(s, gradient - descent.jac, sy, b, *flags)
    if descent.box is None:
        curvature, direction = storage.advance(*update, gradient, descent.direction)
    else:
        curvature, direction = descent.box.advance(storage, *update, point, gradient)
    new = point, value, gradient, direction, dot(gradient, direction)
    old = descent.x, descent.fun, descent.jac, descent.direction, descent.slope
    x, fun, jac, direction, slope = select(accepted, new, old)
    nit, nfev = descent.nit + stepped, descent.nfev + (searching | at_x)

    outcomes: list[tuple[Array, Any]] = [(~(searching | at_x), descent.phase)]
    least_norm, gains = None, ~below_rounding
    if machine.gtol is not None:
        size = norm(descent.region.feasible(point, -gradient), machine.norm)
        gains |= size < 0.9 * descent.least_norm
        least_norm = jnp.where(at_x | (stepped & gains), size, descent.least_norm)
        outcomes += [(accepted & (size <= machine.gtol), Ending.SMALL_GRADIENT.value)]
    # Nearer to underflow than this, a tail could not be told from a level bottom.
    faint, idle = 0 if training else float(jnp.finfo(x.dtype).tiny) / eps**2, descent.idle
    is_stalled = searching & (verdict.fail | (verdict.accept & shows_no_gain))
    is_stalled |= ~(slope < -faint)
    if machine.is_patient:
        idle = jnp.where(at_x | (stepped & gains), 0, idle + stepped)
        is_stalled |= idle > (8 + x.size // 2) * (training[1] if training else 1)
    outcomes += [
        (searching & verdict.unbounded, Ending.UNBOUNDED.value),
        ((nit >= machine.maxiter) | (nfev >= machine.maxfev), Ending.MAX_STEPS.value),
        (is_stalled, Ending.STALLED.value),
    ]
    first_step = (machine.line_search.first_step * first_share).astype(x.dtype)
    return descent._replace(
        x=x,
        fun=fun,
        jac=jac,
        curvature=curvature,
        direction=direction,
        slope=slope,
        step=jnp.where(accepted, first_step, jnp.where(searching, verdict.step, descent.step)),
        search=select(accepted, machine.line_search.start(x.dtype), search),
        phase=first_that_holds(outcomes, jnp.int32(SEARCHING)),
        nit=nit,
        nfev=nfev,
        idle=idle,
        least_norm=least_norm,
    ), accepted


MAX_DENSE_BYTES = 2**31
_MAX_COUNT = 2**31 - 2**8


class Options(Struct):
    """The fields of `Solver`, which describes them."""

    _static: ClassVar[tuple[str, ...]] = ("norm", "max_dense_bytes")

    method: str | Rule = "vbfgs"
    storage: str | Storage = "inverse"
    line_search: LineSearch = DEFAULT_SEARCH
    gtol: Scalar = None
    norm: float = math.inf
    maxiter: Scalar = None
    maxfev: Scalar = None
    max_dense_bytes: float = MAX_DENSE_BYTES

    def __post_init__(self) -> None:
        rule = as_rule(self.method)
        object.__setattr__(self, "method", _name_or_rule(rule))
        as_storage(self.storage, 1).check(rule)
        check_search("line_search", self.line_search)
        for name, least in ("norm", 1), ("max_dense_bytes", 0):
            value = float(number(name, getattr(self, name)))
            require(value >= least, "`{}` must be at least {}, but got {}.", name, least, value)
            object.__setattr__(self, name, value)
        self._check_limits()
        for name in "maxiter", "maxfev":
            if isinstance(limit := getattr(self, name), int | float | np.generic):
                object.__setattr__(self, name, int(min(float(limit), _MAX_COUNT)))

    def _check_limits(self) -> Flag:
        valid = True
        for name, least in ("gtol", 0), ("maxiter", 0), ("maxfev", 1):
            if getattr(self, name) is not None:
                value = number(name, getattr(self, name))
                message = "`{}` must be at least {}, but got {}."
                valid &= require(value >= least, message, name, least, value)
        return valid


OPTION_NAMES = [field.name for field in dataclasses.fields(Options)]  # type: ignore[arg-type]


def has_room_for_a_matrix(solver: Options, layout: Layout) -> bool:
    return layout.size**2 * layout.dtype.itemsize <= solver.max_dense_bytes


def machine_for(solver: Options, layout: Layout) -> Machine:
    def limit(given: Scalar, default: int) -> Array:
        return jnp.asarray(min(default, _MAX_COUNT) if given is None else given).astype(jnp.int32)

    named = isinstance(solver.method, str)
    return Machine(
        layout=layout,
        rule=as_rule(solver.method if named else cast_floats(solver.method, layout.dtype)),
        storage=as_storage(solver.storage, layout.size),
        line_search=cast_floats(solver.line_search, layout.dtype),
        gtol=None if solver.gtol is None else jnp.asarray(solver.gtol, layout.dtype),
        norm=solver.norm,
        maxiter=limit(solver.maxiter, 1000 * (layout.size + 4)),
        maxfev=limit(solver.maxfev, _MAX_COUNT),
    )


def first_descent(
    solver: Options, x0: PyTree, bounds: Any, hess_inv0: Any, x_scale: Any = None
) -> Descent:
    """The descent for prepared arguments. If a traced one is invalid, it will end `NOT_FINITE`."""
    layout = Layout.of(x0)
    valid = check_values(solver, layout.size, bounds, hess_inv0)
    valid &= check_scale(x_scale)
    box = None if bounds is None else Box.of(bounds, layout)
    return first(machine_for(solver, layout), layout.flatten(x0), box, hess_inv0, x_scale, valid)


def check_values(solver: Options, n: int, bounds: Any, hess_inv0: Any) -> Flag:
    valid = as_rule(solver.method).check(n) & solver.line_search.check() & solver._check_limits()
    if bounds is not None:
        valid &= check_bounds(bounds)
    if hess_inv0 is not None and hess_inv0.ndim == 0:
        scale = checks.peek(hess_inv0)
        message = "A scalar `hess_inv0` must be positive and finite, but got {}."
        valid &= require((scale > 0) & (scale < np.inf), message, scale)
    elif hess_inv0 is not None:
        valid &= checks.positive_definite("hess_inv0", hess_inv0)
    return valid


def check_scale(x_scale: Any) -> Flag:
    if x_scale is None:
        return True
    message = "`x_scale` must be positive and finite, but got {}."
    return require((x_scale > 0) & (x_scale < np.inf), message, x_scale)


def _name_or_rule(rule: Rule) -> str | Rule:
    """A name is compiled in as constants, so a rule that has one must go by it to round alike."""
    if all(isinstance(leaf, float) for leaf in jax.tree.leaves(rule)):
        return next((name for name, named in NAMED_RULES.items() if named == rule), rule)
    return rule
