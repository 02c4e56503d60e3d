"""What rounding does to the value, to the rows and to the Lagrangian's gradient."""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, matvec
from jaxvq._solvers.sqp.lane import Lane, Point, Settings

# In units of the last place, for a sum of a few terms.
_ULPS = 2


def row_terms(point: Point) -> Array:
    """The size of the numbers that each row is made of."""
    return jnp.abs(point.rows) + matvec(jnp.abs(point.jacobian), jnp.abs(point.x))


def of_rows(settings: Settings, point: Point) -> Array:
    return _ULPS * settings.eps * row_terms(point)


def of_merit(settings: Settings, lane: Lane) -> Array:
    here = lane.here
    terms = jnp.abs(here.value) + dot(jnp.abs(here.gradient), jnp.abs(here.x))
    return _ULPS * settings.eps * (terms + dot(lane.search.weights, row_terms(here)))


def hidden_in_merit(settings: Settings, lane: Lane) -> Array:
    """What terms that cancel may add, as those of x² − 2x + 1 do at 1."""
    return _ULPS * settings.eps * dot(lane.model.stiffness, jnp.abs(lane.here.x))


def gradient_terms(point: Point, multipliers: Array) -> Array:
    return jnp.abs(point.gradient) + matvec(jnp.abs(point.jacobian).T, jnp.abs(multipliers))


def of_gradient(settings: Settings, point: Point, multipliers: Array) -> Array:
    return _ULPS * settings.slope_eps * gradient_terms(point, multipliers)
