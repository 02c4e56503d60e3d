"""What is rare in a constrained solve: three ways to try again, before it gives up."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import first_that_holds, select
from jaxvq._solvers.sqp import curvature, units
from jaxvq._solvers.sqp.lane import (
    PLANNING,
    REPRICING,
    RESTARTING,
    SHAKING,
    STARTING,
    Lane,
    Settings,
)

# The least share of their sizes by which variables are moved off a point that seems infeasible.
_SHAKE = 0.05


def review(settings: Settings, lane: Lane) -> Lane:
    """Make violations dearer, forget the model, or begin again from beside x, as the phase asks."""
    reprices, restarts, shakes = (lane.phase == each for each in (REPRICING, RESTARTING, SHAKING))
    asks, survey, progress = lane.in_review, lane.survey, lane.progress
    dearer = jnp.minimum(lane.units.price**2, units.highest_price(settings))
    price = first_that_holds([(reprices, dearer), (shakes, units.FIRST_PRICE)], lane.units.price)
    return lane._replace(
        trial=jnp.where(shakes, _shaken(settings, lane), lane.trial),
        units=lane.units._replace(price=price),
        model=select(restarts, curvature.plain(lane.units), lane.model),
        search=lane.search._replace(weights=jnp.where(restarts | shakes, 0, lane.search.weights)),
        survey=survey._replace(
            age=jnp.where(asks, jnp.inf, survey.age),
            escapes=jnp.where(reprices | shakes, 0, survey.escapes),
        ),
        progress=progress._replace(
            idle=jnp.where(asks, 0, progress.idle),
            restarts=progress.restarts + restarts.astype(jnp.int32),
            was_shaken=progress.was_shaken | shakes,
        ),
        phase=first_that_holds([(shakes, STARTING), (asks, PLANNING)], lane.phase),
    )


def _shaken(settings: Settings, lane: Lane) -> Array:
    """A point near x in no special place. No derivative shows that x₁x₂x₃ rises from 0."""
    x = lane.here.x
    uneven = 1 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    move = _SHAKE * uneven.astype(x.dtype) * units.sizes(lane.units)
    if settings.box is not None:
        width = settings.box.upper - settings.box.lower
        move = settings.box.inward(x, jnp.minimum(move, width / 3))
    return settings.allowed(x + move)
