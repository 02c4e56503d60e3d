"""A second look at an ending that the Jacobian alone cannot vouch for.

The Jacobian is smooth where the rounded model is a staircase, and a column of zeros is the same for
a parameter that the model ignores as for a peak that has left the data. The model's own steps tell.
"""

from collections.abc import Callable

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import first_that_holds, max_norm
from jaxvq._solvers.least_squares.endings import FitEnding
from jaxvq._solvers.least_squares.lane import Lane, Settings
from jaxvq._solvers.least_squares.losses import Points, terms
from jaxvq._solvers.least_squares.stopping import is_exact, standard_error
from jaxvq._solvers.least_squares.triangle import length
from jaxvq._solvers.status import is_success

# Rounding has spoiled a fit if it could move it by this many standard errors. The bound adds up
# errors that partly cancel, so that is about one in truth.
_SPOILED = 3


def is_due(settings: Settings, lane: Lane) -> Array:
    is_inert = is_success(lane.ending) & jnp.any(_inert(settings, lane))
    return is_inert | _may_be_spoiled(settings, lane) | _has_no_descent(lane)


def verdict(
    settings: Settings, lane: Lane, points: Callable[[Array], Points], loss: str, is_absolute: bool
) -> Array:
    """The ending of a lane for which a review `is_due`."""
    from jaxvq._tracing.sensitivity import Evaluation

    here, residuals = lane.here, Evaluation(lambda x: points(x).residuals, lane.here.x)
    at_x = points(here.x)
    weight = terms(loss, at_x).weight
    rounding = length(residuals.rounding() * (1 if weight is None else weight))
    noise = here.misfit * standard_error(here)
    is_coarse = rounding > _SPOILED * (jnp.maximum(noise, 1) if is_absolute else noise)
    meets_the_data = _meets_the_data(at_x, residuals)
    is_stranded = is_success(lane.ending) & residuals.is_reached_by(_inert(settings, lane))
    outcomes = [
        (is_stranded, FitEnding.PLATEAU),
        (_may_be_spoiled(settings, lane) & is_coarse & ~meets_the_data, FitEnding.SPOILED),
        (_has_no_descent(lane) & (here.misfit <= rounding) & meets_the_data, FitEnding.ROUNDING),
    ]
    return first_that_holds([(a, jnp.int32(outcome.value)) for a, outcome in outcomes], lane.ending)


def _inert(settings: Settings, lane: Lane) -> Array:
    """The free variables whose columns are 0, unless the data are met all the same."""
    is_free = True if settings.box is None else settings.box.lower < settings.box.upper
    return (lane.here.scale == 0) & is_free & ~is_exact(lane.here)


def _has_no_descent(lane: Lane) -> Array:
    return lane.ending == FitEnding.NO_DESCENT.value


def _may_be_spoiled(settings: Settings, lane: Lane) -> Array:
    """A fit that has settled, far above the rounding of its data and of x, is on no staircase."""
    here = lane.here
    is_coarse = is_success(lane.ending) & (here.rounding > standard_error(here))
    has_stalled = (lane.ending == FitEnding.ROUNDING.value) | _has_no_descent(lane)
    has_stalled |= (lane.ending == FitEnding.MAX_STEPS.value) & (lane.nit >= settings.maxiter)
    return (is_coarse | has_stalled) & (here.misfit > 0) & (here.x.dtype.itemsize < 8)


def _meets_the_data(points: Points, residuals: Any) -> Array:
    """To half the dtype's digits. Without weights, since one heavy point would hide the others."""
    if points.data is None:
        miss, extent = max_norm(points.residuals), max_norm(residuals.size())
    else:
        used = points.weight != 0
        miss = max_norm(jnp.where(used, points.prediction - points.data, 0))
        top, bottom = (jnp.max(jnp.where(used, a, -jnp.inf)) for a in (points.data, -points.data))
        extent = jnp.where(top + bottom > 0, top + bottom, jnp.where(top == 0, jnp.inf, abs(top)))
    return miss <= float(jnp.finfo(miss.dtype).eps) ** 0.5 * extent
