"""What a finished survey says about x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, matmul, matvec
from jaxvq._solvers.quasi_newton.settle.limits import BEND, CLEAR, LOCAL
from jaxvq._solvers.quasi_newton.settle.survey import Basis, Site, Survey

# A slope is accounted for if a probe changes it by this many times its size. One too slight
# for the value to feel is mostly noise, and needs only the root of that.
_TURNED = 16

# A valley is narrow if its floor is this many times softer than its walls.
_SOFT = 20

# Up a wall, no unit exceeds this multiple of its variable's size. Variables that the wall does not
# involve would otherwise be thrown out onto a plateau.
_LONGEST_UNIT = 10

# The share of the walls' gradient that finite differences leave in a floor's slope.
_LEAK = 1e-4


class Findings(NamedTuple):
    unturned: Array
    """The variables that are not at a minimum along their own axes."""
    stiffness: Array
    """The root of the Hessian's diagonal, which is never zero."""
    step: Array
    """Newton's."""
    fall: Array
    """Twice what that step promises."""
    factor: Array | None = None
    """R with H = RᵀR in units of 1/`stiffness`, held to the conditioning that the dtype carries."""
    whole: Array | bool = False
    """Whether the curvature is known along every direction."""
    lost: Array | bool = False
    """Whether it is lost in rounding along some."""
    swamped: Array | bool = False
    """Whether a valley is so narrow that the rounding of its walls may hide a lower value."""


def find(survey: Survey, site: Site) -> Findings:
    point, eps, pull = site.point, site.point.limits.eps, jnp.abs(site.point.gradient)
    # A slope that no probe changed gets the most curvature that its rounding could hide.
    stiffness = jnp.maximum(survey.stiffness, jnp.sqrt(eps * pull) / jnp.sqrt(survey.reach))
    stiffness = jnp.where((stiffness > 0) & (stiffness < jnp.inf), stiffness, 1 / site.size)
    is_felt = pull * site.size > eps * jnp.abs(point.value)
    unturned = jnp.where(is_felt, _TURNED * pull, _TURNED**0.5 * pull) > survey.response
    step = point.gradient / stiffness / stiffness
    # A variable that never had an effect is no fault, but one that moved and lost it is.
    dead = ~point.held & (survey.response == 0) & (point.value != 0)
    unturned |= (dead & (point.travel != 0)) | jnp.all(dead)
    if survey.basis is None:
        above_rounding = LOCAL**2 * jnp.abs(point.value) > survey.rounding(point)
        swamped = point.is_steep & (survey.softest > _SOFT) & above_rounding
        return Findings(unturned, stiffness, step, dot(step, point.gradient), swamped=swamped)
    return _with_hessian(survey.basis, survey, site, Findings(unturned, stiffness, step, pull[0]))


def _with_hessian(basis: Basis, survey: Survey, site: Site, axes: Findings) -> Findings:
    point, factor = site.point, basis.steps * axes.stiffness[None, :]
    softness = jnp.max(jnp.abs(factor), axis=1)
    length = jnp.max(jnp.abs(basis.steps) / site.size[None, :], axis=1)
    lost = (length > 0) & (basis.signs == 0)
    flat = lost | (BEND * point.steepness * length**2 > 1)
    error = survey.slope_rounding(point) + _LEAK * jnp.abs(point.gradient)
    unseen = CLEAR * point.limits.eps * jnp.abs(point.value) * length
    sloped = jnp.abs(basis.slopes) > matvec(jnp.abs(basis.steps), error) + unseen

    # A level floor is a symmetry. H must not send the steps along it, where they would wander.
    level = flat & ~sloped & (lost | point.is_slight)
    slopes = jnp.where(level, 0, basis.slopes)
    shrink = jnp.where(level | lost, softness, 3 * point.limits.eps**0.5 * softness)
    factor /= jnp.maximum(shrink, 1)[:, None]
    # Away from a minimum, a Hessian that is not convex says little but for its diagonal.
    concave = jnp.any(basis.signs < 0) & jnp.any(axes.unturned)
    factor = jnp.where(concave, 0, factor)
    least = jnp.where(concave & point.is_steep, 1 / (_LONGEST_UNIT * site.size), 0)
    stiffness = jnp.maximum(axes.stiffness, least)
    # Nearly dependent variables make a series of ever softer floors, which a symmetry does not.
    series = (
        jnp.any((basis.signs > 0) & (softness > _SOFT)) & point.is_steep & point.limits.is_coarse
    )
    return axes._replace(
        stiffness=stiffness,
        step=jnp.where(
            concave, point.gradient / stiffness / stiffness, matmul(slopes, basis.steps)
        ),
        fall=dot(slopes, slopes),
        factor=factor + jnp.diag((jnp.diagonal(factor) == 0).astype(factor.dtype)),
        whole=~jnp.any(flat),
        lost=jnp.any(lost),
        swamped=jnp.any(flat & (sloped | series)),
    )
