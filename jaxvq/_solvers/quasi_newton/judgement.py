"""The first part of a trip: whether an evaluation is the next step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, select
from jaxvq._solvers.quasi_newton.lane import ANCHORING, SEARCHING, Lane, Machine
from jaxvq._updates.line_searches import Trial, Verdict

# By how much of its first slope a Newton step may miss the fall of a parabola.
_BENT = 0.1


class Judgement(NamedTuple):
    """What the line search made of a trial."""

    search: Any
    verdict: Verdict
    stepped: Array
    """Whether the trial is the next step."""
    accepted: Array
    """Whether it is that, or an evaluation of x itself."""
    failed: Array
    before: Array
    """gᵀs at the step's start, in the solver's units."""
    after: Array
    noise: Array
    """How far apart two values must be to count as different."""


def judge(
    machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array, eps: float
) -> Judgement:
    scales, searching = lane.scales, lane.phase == SEARCHING
    s, scaled = (point - lane.x) * scales.per_x, gradient * scales.per_gradient
    before, after = dot(lane.jac * scales.per_gradient, s), dot(scaled, s)

    # Near rounding, slopes say more than values: these are the approximate Wolfe conditions.
    noise = eps ** (2 / 3) * jnp.abs(lane.fun) + lane.review.noise
    ceiling = lane.first_fun + 4 * eps * jnp.abs(lane.first_fun) + lane.review.noise
    blurred = (jnp.abs(value - lane.fun) <= noise) & (value <= ceiling)
    rise = jnp.where(blurred, (before + after) / 2, (value - lane.fun) * scales.per_value)
    slope = dot(scaled, lane.region.feasible(point, s)) / lane.step
    trial = Trial(lane.step, rise, before / lane.step, slope, lane.nit)
    search, verdict = machine.line_search.judge(lane.search, trial)

    if lane.safe_step is not None:
        # A long Newton step that lands lower by luck may have left the basin.
        parabola = jnp.abs(rise / before - 0.5) <= _BENT
        retreat = searching & (lane.step > lane.safe_step) & ~parabola
        no = jnp.bool_(False)
        back = lane.search, Verdict(no, no, no, lane.safe_step)
        search, verdict = select(retreat, back, (search, verdict))

    # A value that rose and a slope that did not flatten are no evidence of a gain.
    hollow = verdict.accept & blurred & (value > lane.fun) & (after <= before)
    stepped = searching & verdict.accept & ~hollow
    accepted, failed = stepped | (lane.phase == ANCHORING), searching & (verdict.fail | hollow)
    return Judgement(search, verdict, stepped, accepted, failed, before, after, noise)
