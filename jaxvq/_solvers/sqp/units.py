"""The sizes of the variables, of the objective and of each row, so that no unit matters."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, matvec, max_norm
from jaxvq._solvers.sqp.lane import STARTING, Lane, Point, Settings, Units

# A variable near zero is measured against this share of its typical size.
_LEAST_REACH = 0.01

# At the start, a variable's size is at least this share of the move that would make it matter.
_LEAST_SIZE = 0.01

# Low enough to keep a step short where the linearised rows barely have a solution.
FIRST_PRICE = 100.0


def highest_price(settings: Settings) -> float:
    """Beside this price, the objective is lost in rounding."""
    return FIRST_PRICE / settings.eps


def short(settings: Settings) -> float:
    """Over a step of this `length`, any smooth function is as good as quadratic."""
    return min(settings.eps**0.25, 4e-3)


def sizes(units: Units) -> Array:
    return jnp.where(units.size > 0, units.size, 1)


def row_spans(units: Units) -> Array:
    return jnp.where(units.spans > 0, units.spans, 1)


def reach(lane: Lane) -> Array:
    """The size of each variable at x."""
    return jnp.maximum(jnp.abs(lane.here.x), _LEAST_REACH * sizes(lane.units))


def length(lane: Lane, move: Array) -> Array:
    """The largest share of its reach by which `move` changes a variable."""
    return max_norm(move / reach(lane))


def at(settings: Settings, lane: Lane, point: Point) -> Units:
    """The units if x moves to `point`."""
    old, x, starts = lane.units, jnp.abs(point.x), lane.phase == STARTING
    if settings.x_scale is None:
        # A variable that comes to rest far below its size was only started far away.
        is_at_rest = jnp.abs(point.x - lane.here.x) < x / 10
        known = jnp.maximum(jnp.where(is_at_rest, old.size / 2, old.size), x)
        known = lax.cond(starts, lambda: _enlarged(settings, known, point), lambda: known)
        size = lax.cond(jnp.all(known > 0), lambda: known, lambda: _guess(settings, known, point))
    else:
        size = jnp.maximum(settings.x_scale, x)
    worth = jnp.maximum(old.worth, dot(jnp.abs(point.gradient), size))
    spans = matvec(jnp.abs(point.jacobian), size) + _distances(settings, point)
    # While rows are given up, their prices must stay in proportion.
    keeps_spans = (lane.plan.is_elastic & ~starts) | (spans == 0)
    return Units(
        size=size,
        visited=jnp.maximum(old.visited, x),
        origin=jnp.where(starts, point.x, old.origin),
        horizon=jnp.where(old.size > 0, old.horizon, size / settings.eps**2),
        worth=jnp.where(worth > 0, worth, jnp.where(point.value == 0, 1, jnp.abs(point.value))),
        spans=jnp.where(keeps_spans, old.spans, spans),
        price=jnp.maximum(old.price, FIRST_PRICE),
    )


def _enlarged(settings: Settings, size: Array, point: Point) -> Array:
    """A start like 1e-8 often stands for 0, and says as little of the variable's size."""
    effects, distances = _effects(settings, point)
    needed = _to_matter(settings, effects, matvec(effects, size) + distances)
    return jnp.where(size > 0, jnp.maximum(size, _LEAST_SIZE * needed), 0)


def _guess(settings: Settings, known: Array, point: Point) -> Array:
    """Sizes for variables that have only been 0.

    A variable without any effect so far is left at 0. It will not move before it has one.
    """
    (effects, distances), width = _effects(settings, point), _width(settings)

    def better(stage: Array, size: Array) -> Array:
        # The value may hold any constant, so it counts only where all else has failed. After
        # that, only the ratios of the sizes can be known.
        size = jnp.where((stage == 1) & (size == 0) & (width < jnp.inf), width, size)
        spans = matvec(effects, size) + distances
        is_value = jnp.arange(spans.size) == 0
        spans = jnp.where((stage == 2) & is_value & (spans == 0), jnp.abs(point.value), spans)
        spans = jnp.where((stage == 3) & (spans == 0), jnp.max(effects, axis=1), spans)
        return jnp.where(size == 0, _to_matter(settings, effects, spans), size)

    return lax.fori_loop(jnp.int32(0), jnp.int32(4), better, known)


def _to_matter(settings: Settings, effects: Array, spans: Array) -> Array:
    """How far each variable must go to change some function by its span, or 0 if none tells."""
    tells = (effects > 0) & (spans > 0)[:, None]
    least = jnp.min(jnp.where(tells, spans[:, None] / effects, jnp.inf), axis=0)
    return jnp.where(least < jnp.inf, jnp.minimum(least, _width(settings)), 0)


def _effects(settings: Settings, point: Point) -> tuple[Array, Array]:
    """The sizes of the derivatives, and the distances to the sides, with the objective's first."""
    effects = jnp.abs(jnp.concatenate([point.gradient[None], point.jacobian]))
    return effects, jnp.append(jnp.zeros_like(point.value), _distances(settings, point))


def _distances(settings: Settings, point: Point) -> Array:
    """From each row to its nearer side, or 0 if it has none."""
    distances = jnp.minimum(*(jnp.abs(point.rows - side) for side in settings.sides))
    return jnp.where(distances < jnp.inf, distances, 0)


def _width(settings: Settings) -> Array | float:
    return jnp.inf if settings.box is None else settings.box.upper - settings.box.lower
