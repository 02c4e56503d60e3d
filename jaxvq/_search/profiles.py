"""The ends of profile intervals. Each end of each interval is one more problem in the batch.

A quantity is fixed at a trial value, and an ordinary, certified solve finds the profile there. The
root of the profile's rise is nearly linear in that value, so secants soon find the end.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, over, promoting, select
from jaxvq._common.checks import is_known, warn
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch, Engine
from jaxvq._engines.passes import inner_solve, iterate, starts_and_boxes, with_fields
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Status, is_success
from jaxvq._solvers.program import Program

# A trial this near to the end is finished by one secant, whose error is far less again.
_NEAR = 5e-3

# A value this share of the rise below the minimum's shows that it was none.
_BELOW = 0.02

# Beyond so many errors, a solve that fails is taken for the far reach of a level profile.
_FAR = 1e4

_MOST_ROUNDS = 60


class Centre(NamedTuple):
    """One problem's minimum, and the quantities whose intervals are wanted."""

    x: Array
    fun: Array
    rise: Array
    """Of the profile at an end. NaN if there is no minimum."""
    covariance: Array
    values: Array | None = None
    """None if the quantities are the variables."""
    errors: Array | None = None


class End(NamedTuple):
    """The search for one end. Distances are from the centre, and heights are √(rise/its target)."""

    origin: Array
    sign: Array
    room: Array
    """The distance to the bound."""
    error: Array
    trial: Array
    inside: Array
    height: Array
    x: Array
    """The profile's minimum at `inside`."""
    drift: Array
    """How that moves with the distance."""
    outside: Array
    top: Array
    """The height at `outside`. NaN if that solve failed, and infinite if it was infeasible."""
    growth: Array
    last: tuple[Array, Array]
    """The distance and height of the latest trial."""
    found: Array
    is_open: Array
    """Whether the search goes on."""
    is_lower: Array


class EndSearch(NamedTuple):
    ends: End
    rounds: Array
    goes_on: Array


def profile_ends(
    program: Program, batch: Batch, engine: Engine, centre: Centre
) -> tuple[Array, Array]:
    """The flat lower and upper ends. `centre` has the batch's axes in front."""
    layout, rank, is_variable = program.layout, len(batch.shape), centre.values is None
    batch, centre = jax.lax.stop_gradient((batch, centre)) if batch.is_traced else (batch, centre)
    search, box, start = _begin(layout, batch, centre)
    shape = search.ends.trial.shape
    every = tuple(range(rank + 1))

    def step(search: EndSearch) -> EndSearch:
        x0, fixed = _ask(layout, is_variable, search.ends, box)
        fields: dict[str, Any] = {
            "x0": (x0, every),
            "bounds" if is_variable else "sides": (fixed, every),
        }
        if is_variable and not hasattr(program, "loss"):
            fields["hess_inv0"] = start, every[:-1]
        found = inner_solve(program, with_fields(batch, shape, **fields), engine)
        value = found.cost if hasattr(found, "cost") else found.fun
        return _tell(layout, search, centre.fun, centre.rise, found.x, value, found.status)

    lower, upper, is_lower, is_lost = _finish(
        iterate(step, search, batch.is_traced).ends, centre.rise
    )
    if is_known(is_lost):
        report(is_lower)
        if count := int(np.sum(is_lost)):
            warn(
                f"{count} ends of intervals were not found, and are NaN: solves on the way "
                "failed. Add bounds that keep the function defined and smooth."
            )
    return lower, upper


def report(is_lower: Any) -> None:
    if is_known(is_lower) and (count := int(np.sum(is_lower))):
        warn(
            f"In {count} of {np.size(is_lower)} problems a value below that at x was found, so x "
            "is no minimum, or not the lowest. Their intervals are NaN. Solve from other starts."
        )


def _static(*places: int) -> Callable[[Any], Any]:
    return lambda function: jax.jit(promoting(function), static_argnums=places)


@_static(0)
def _begin(layout: Layout, batch: Batch, centre: Centre) -> tuple[EndSearch, Box, Array]:
    def one(centre: Centre, box: Box) -> tuple[End, Array]:
        x, variances = centre.x, jnp.diagonal(centre.covariance)
        is_sound = (variances > 0) & (variances < jnp.inf)
        sizes = jnp.where(is_sound, jnp.sqrt(variances), jnp.where(x != 0, jnp.abs(x), 1))
        matrix = jnp.where(is_sound[:, None] & is_sound[None, :], centre.covariance, 0)
        matrix += jnp.diag(sizes**2 * jnp.where(is_sound, 1e-4, 1))
        values, errors, drifts = x, sizes, matrix / sizes[:, None] ** 2
        rooms = (x - box.lower, box.upper - x)
        if centre.values is not None:
            values, errors = centre.values, jnp.asarray(centre.errors)
            is_sound = (errors > 0) & (errors < jnp.inf)
            errors = jnp.where(is_sound, errors, jnp.where(values != 0, jnp.abs(values), 1))
            drifts, rooms = jnp.zeros_like(x, shape=(values.size, x.size)), (errors + jnp.inf,) * 2
        origin, error, room = jnp.tile(values, 2), jnp.tile(errors, 2), jnp.concatenate(rooms)
        sign, zeros = jnp.repeat(jnp.array([-1, 1], x.dtype), values.size), jnp.zeros_like(room)
        is_sound = jnp.isfinite(centre.rise + origin)
        return End(
            origin=origin,
            sign=sign,
            room=room,
            error=error,
            trial=jnp.minimum(error, room),
            inside=zeros,
            height=zeros,
            x=jnp.tile(x, (room.size, 1)),
            drift=jnp.concatenate([-drifts, drifts]),
            outside=zeros + jnp.inf,
            top=zeros,
            growth=zeros + 2,
            last=(zeros, zeros),
            found=jnp.where(is_sound & (room <= 0), zeros, jnp.nan),
            is_open=is_sound & (room > 0),
            is_lower=zeros != 0,
        ), matrix

    box = starts_and_boxes(layout, batch)[1]
    ends, matrix = over(one, len(batch.shape))(centre, box)
    return EndSearch(ends, jnp.int32(0), jnp.any(ends.is_open)), box, matrix


@_static(0, 1)
def _ask(layout: Layout, is_variable: bool, ends: End, box: Box) -> tuple[PyTree, Any]:
    """Each end's start, which is NaN once it is found, and the bounds or sides that fix it."""
    count = ends.trial.shape[-1] // 2
    is_own = np.tile(np.eye(count, dtype=bool), (2, 1))
    with jax.numpy_rank_promotion("allow"):
        box = Box(box.lower[..., None, :], box.upper[..., None, :])
        value = jnp.where(ends.is_open, ends.origin + ends.sign * ends.trial, 0)[..., None]
        x = ends.x + (ends.trial - ends.inside)[..., None] * ends.drift
        # A start on a bound is often one at which the function is not defined.
        x = jnp.where(box.project(x) == x, x, (box.project(x) + ends.x) / 2)
        x, unflatten = (
            jnp.where(ends.is_open[..., None], x, jnp.nan),
            over(layout.unflatten, x.ndim - 1),
        )
        if not is_variable:
            return unflatten(x), Box(*(jnp.where(is_own, value, far) for far in (-np.inf, np.inf)))
        sides = (jnp.where(is_own, box.project(value), side) for side in box)
        return unflatten(x), tuple(map(unflatten, sides))


@_static(0)
def _tell(
    layout: Layout,
    search: EndSearch,
    fun: Array,
    rise: Array,
    x: PyTree,
    value: Array,
    status: Array,
) -> EndSearch:
    share = (value - fun[..., None]) / rise[..., None]
    ends = over(functools.partial(_advanced, layout), share.ndim)(search.ends, x, share, status)
    rounds = search.rounds + 1
    return EndSearch(ends, rounds, jnp.any(ends.is_open) & (rounds < _MOST_ROUNDS))


def _advanced(layout: Layout, end: End, point: PyTree, share: Array, status: Array) -> End:
    x, trial, eps = layout.flatten(point), end.trial, float(jnp.finfo(layout.dtype).eps)
    success = is_success(status)
    is_infeasible = status == Status.INFEASIBLE.value
    height = jnp.sqrt(jnp.maximum(share, 0))
    # Any allowed point can show that the profile is low, but only a minimum that it is high.
    is_inside = (share < 1) & (status != Status.NOT_FINITE.value) & ~is_infeasible
    height = jnp.where(is_inside | success, height, jnp.where(is_infeasible, jnp.inf, jnp.nan))
    moved = end._replace(inside=trial, height=height, x=x, drift=(x - end.x) / (trial - end.inside))
    new = select(is_inside, moved, end._replace(outside=trial, top=height))

    secant = trial + (1 - height) * (trial - end.last[0]) / (height - end.last[1])
    width, is_bracketed = new.outside - new.inside, new.outside < jnp.inf
    is_useful = (secant > new.inside) & (secant < new.outside)
    is_gaining = jnp.abs(1 - height) < jnp.abs(1 - end.last[1]) / 2
    middle = jnp.sqrt(jnp.maximum(new.inside, new.outside / 16) * new.outside)
    within = jnp.where(is_useful & (is_gaining | (end.outside == jnp.inf)), secant, middle)
    further = jnp.fmin(jnp.where(is_useful, secant, jnp.inf), end.growth * trial)
    following = jnp.minimum(jnp.where(is_bracketed, within, further), end.room)

    resolution = 1e-4 * jnp.maximum(new.inside, 1e-3 * end.error) + 2 * eps * jnp.abs(end.origin)
    has_closed = is_bracketed & (width <= resolution)
    is_near = success & is_useful & (jnp.abs(1 - height) < _NEAR)
    is_near &= jnp.abs(secant - trial) < 2 * _NEAR * trial
    is_level = is_inside & (trial * eps**0.75 > end.error) & (end.room == jnp.inf)
    is_level |= jnp.isnan(height) & (new.inside > _FAR * end.error) & (end.room == jnp.inf)
    # A jump is a solve that went astray from a distant start, so its trial is forgotten.
    is_astray = has_closed & (new.top < jnp.inf) & (width > 4 * eps * jnp.abs(end.origin))
    outcomes = [
        (share < -_BELOW) & is_inside,
        is_near | (success & (jnp.abs(1 - height) < _NEAR / 50)),
        is_inside & (trial >= end.room),
        is_level,
        has_closed & ~is_astray,
    ]
    closed = jnp.where(jnp.isnan(new.top), jnp.nan, new.inside)
    crossing = jnp.minimum(jnp.where(is_near, secant, trial), end.room)
    answers: list[Any] = [jnp.nan, crossing, end.room, jnp.inf, closed]
    new = new._replace(
        trial=jnp.where(is_astray, jnp.minimum(new.outside + width, end.room), following),
        outside=jnp.where(is_astray, jnp.inf, new.outside),
        growth=jnp.where(is_bracketed, 2, jnp.minimum(2 * end.growth, 64)),
        last=select(jnp.isfinite(height), (trial, height), end.last),
        found=jnp.select(outcomes, answers, jnp.nan),
        is_open=~jnp.any(jnp.stack(outcomes)),
        is_lower=outcomes[0],
    )
    return select(end.is_open, new, end)


@_static()
def _finish(ends: End, rise: Array) -> tuple[Array, ...]:
    is_lower = jnp.any(ends.is_lower, axis=-1)
    values = jnp.where(is_lower[..., None], jnp.nan, ends.origin + ends.sign * ends.found)
    is_lost = jnp.isnan(values) & (~is_lower & jnp.isfinite(rise))[..., None]
    return *jnp.split(values, 2, axis=-1), is_lower, is_lost
