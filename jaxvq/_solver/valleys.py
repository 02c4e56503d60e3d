"""Whether a survey has ended in a valley whose floor it cannot vouch for.

A floor that is level to rounding may be a symmetry of the model, which is no fault. It may also go
on falling, out of the dtype's sight. Each test here is one sign of the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, matvec
from jaxvq._solver import settling
from jaxvq._solver.lane import Lane
from jaxvq._solver.survey import Site, Survey

# The relative error of x, from rounding alone, at which a valley counts as narrow.
_BLUR = 1e-4

# The shares by which the value must fall to clear the doubt that each kind of sign has raised.
_HALVED, _MOVED_ON = 0.5, 0.01


class Valley(NamedTuple):
    blur: Array
    """That error, along the softest floor that was measured."""
    unmeasured: Array
    """Whether there is a floor that no probe could measure."""
    overstated: Array
    """Whether a floor bends, so that a straight probe took its walls for its curvature."""
    rounding: Array
    steepness: Array
    """Σ|gᵢxᵢ|."""
    promise: Array
    """What a Newton step along the softest floor would gain."""


def judge(
    lane: Lane, site: Site, level: Array, dead: Array, distance: Array
) -> tuple[Array, Array]:
    """Whether rounding may hide a lower value, and the survey's next `doubt_above`.

    `distance` is the Newton step's relative length. A bend is seen only by some surveys, so it is
    remembered until the value has fallen. Otherwise the first to miss it would give a success.
    """
    valley, narrow = _valley(lane, site, dead), max(_BLUR, 0.3 * site.eps**0.5)
    bends = _bends_out_of_sight(valley, site, narrow) | _has_led_far(valley, lane, site, level)
    doubt_above, size = lane.survey.doubt_above, jnp.abs(lane.fun)
    creeps = _still_falls(valley, lane, site, narrow)
    doubt_above = jnp.minimum(doubt_above, jnp.where(creeps, lane.fun - _MOVED_ON * size, jnp.inf))
    doubt_above = jnp.where(bends, lane.fun - _HALVED * size, doubt_above)
    return (lane.fun > doubt_above) | _is_too_narrow(valley, site, narrow, distance), doubt_above


def level_floors(survey: Survey, site: Site) -> Array:
    """The rows of the basis along which both curvature and slope are lost in rounding."""
    basis = survey.basis
    assert basis is not None
    # The walls' share of the gradient was taken out by finite differences, which leave a little.
    error = survey.slope_rounding(site) + 1e-4 * jnp.where(site.held, 0, jnp.abs(site.gradient))
    return (basis.signs == 0) & (jnp.abs(basis.slopes) < matvec(jnp.abs(basis.steps), error))


def _valley(lane: Lane, site: Site, dead: Array) -> Valley:
    survey, basis = lane.survey, lane.survey.basis
    assert basis is not None
    lengths = jnp.max(jnp.abs(basis.steps * survey.stiffness()[None, :]), axis=1)
    # From up its wall, a bent floor seems curved by about Σ|gᵢxᵢ|.
    steepness = dot(jnp.where(site.held, 0, jnp.abs(site.gradient)), jnp.abs(site.x))
    up_a_wall = 4 * steepness * jnp.max((basis.steps / site.size[None, :]) ** 2) > 1
    return Valley(
        blur=site.eps * jnp.max(jnp.where(basis.signs > 0, lengths, 0)),
        unmeasured=jnp.any((basis.signs <= 0) & ~site.held & ~dead),
        overstated=survey.bent | up_a_wall,
        rounding=survey.rounding(site),
        steepness=steepness,
        promise=jnp.max(jnp.where(lengths == jnp.max(lengths), basis.slopes**2, 0)),
    )


def _is_too_narrow(valley: Valley, site: Site, narrow: float, distance: Array) -> Array:
    """Rounding leaves x in doubt, and the value too.

    A floor that no probe could measure is taken for a symmetry, unless there is also one that
    could. Nearly dependent variables make such a series of ever flatter floors.
    """
    loose = (valley.blur > narrow) & (4 * valley.blur + distance > 20 * narrow)
    vague = jnp.where(valley.unmeasured, valley.blur > narrow / 5, loose)
    share = jnp.where(valley.unmeasured, site.eps / 1000, 100 * site.eps)
    return vague & (valley.rounding > share * jnp.abs(site.value))


def _bends_out_of_sight(valley: Valley, site: Site, narrow: float) -> Array:
    """The value is near its rounding but not at it, on a floor that is softer than was measured."""
    value = jnp.abs(site.value)
    faint = (valley.rounding > 10 * site.eps * value) & (100 * valley.rounding < value)
    return valley.overstated & (valley.blur > narrow / 30) & faint


def _still_falls(valley: Valley, lane: Lane, site: Site, narrow: float) -> Array:
    """A bent floor promises more than rounding, beside walls steep enough to hide a long fall."""
    value = jnp.abs(site.value)
    promising = (valley.promise > 10 * valley.rounding) & (100 * valley.rounding < value)
    steep = (valley.steepness > value / 5) & (valley.blur > narrow / 60)
    return lane.survey.bent & promising & steep


def _has_led_far(valley: Valley, lane: Lane, site: Site, level: Array) -> Array:
    """The variables have come far, and their moves nearly cancel. No symmetry leads that way."""
    terms, value = valley.rounding / site.eps**2, jnp.abs(site.value)
    fall = jnp.maximum(lane.first_fun / level - site.value, value)
    travel = jnp.sum(((lane.x - lane.origin.x) * lane.survey.stiffness()) ** 2)
    far = (travel > terms / 4) & (travel * site.eps**0.5 > fall)
    unsure = valley.unmeasured | valley.overstated | (lane.survey.miss > value)
    # Terms that cancel make any value look like their rounding.
    is_zero = (value <= site.eps**0.5 * fall) & settling.is_rounding(value, terms, site.eps)
    return far & unsure & ~is_zero
