"""From the linearised problem at x to a step and its multipliers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import matmul, matvec, select
from jaxvq._solvers.sqp import qp, rounding
from jaxvq._solvers.sqp.lane import Lane, Plan, Point, Settings
from jaxvq._solvers.sqp.units import row_spans, sizes

# Pivots in one trip, beside one for each variable. A lane that needs more goes on in the next
# trip, so that its neighbours do not wait for it.
_SPARE_PIVOTS = 4

# Pivots for each row and variable, after which rounding must have made the method cycle.
_MOST_PIVOTS = 5


def lagrangian_gradient(point: Point, multipliers: Array) -> Array:
    return point.gradient - matvec(point.jacobian.T, multipliers)


def plan(settings: Settings, lane: Lane) -> Plan:
    """The plan after this trip's pivots. It means nothing until `is_ready`."""
    here, factor, old = lane.here, lane.model.factor, lane.plan.pivoting
    rows, per_row = _rows(settings, lane)
    first = qp.blank(matvec(factor.T, here.gradient), per_row.size)
    state = select(is_ready(old), first, old)
    budget = jnp.int32(here.x.size + _SPARE_PIVOTS)
    state = qp.advance(rows, state, budget, settings.slope_eps**0.7)

    places, m = qp.places(state), here.rows.size
    is_held = jnp.any(places, axis=1)
    held = jnp.sum(jnp.where(places, state.slots.multiplier[None, :], 0), axis=1)
    forces = jnp.where(is_held | (state.pull == 0), held, state.pull * rows.cap) * per_row
    gradient = lagrangian_gradient(here, forces[:m])
    is_pinned = pinned(settings, is_held)
    p = _polished(settings, lane, state, jnp.where(is_pinned, 0, gradient), forces[:m])
    step = matvec(factor, p)
    if settings.box is not None:
        bound = _nearer_bound(settings, here.x + step)
        step = jnp.where(is_pinned, bound - here.x, step)
    linear = here.rows + matvec(here.jacobian, step)
    is_held = jnp.where(is_ready(state), is_held, lane.plan.is_held)
    return Plan(state, p, step, forces[:m], gradient, is_held, per_row, linear)


def is_ready(state: qp.Pivoting) -> Array:
    return state.is_solved | (state.pivots >= _MOST_PIVOTS * (state.pull.size + state.point.size))


def pinned(settings: Settings, is_held: Array) -> Array:
    """The variables that are held at a bound."""
    if settings.box is None:
        return jnp.zeros(settings.layout.size, bool)
    return is_held[settings.sides.lower.size :]


def free_gradient(settings: Settings, plan: Plan) -> Array:
    """The Lagrangian's gradient, without what the bounds hold."""
    return jnp.where(pinned(settings, plan.is_held), 0, plan.gradient)


def landed(settings: Settings, plan: Plan, x: Array) -> Array:
    """`x`, the end of the whole step, with its held variables on their bounds to the last bit."""
    if settings.box is None:
        return x
    return jnp.where(pinned(settings, plan.is_held), _nearer_bound(settings, x), x)


def restoring(plan: Plan, misses: Array) -> Array:
    """The shortest p that takes `misses` off the held rows."""
    m = misses.size
    wanted = jnp.where(qp.places(plan.pivoting)[:m], -(misses * plan.per_row[:m])[:, None], 0)
    return matvec(plan.pivoting.basis.T, jnp.sum(wanted, axis=0))


def _rows(settings: Settings, lane: Lane) -> tuple[qp.Rows, Array]:
    """The constraints and bounds on p, and the factor that took each from the user's units."""
    here, units, factor = lane.here, lane.units, lane.model.factor
    spans, values, (lower, upper) = row_spans(units), here.rows, settings.sides
    normals = matmul(here.jacobian / spans[:, None], factor)
    cap, slack = units.price * units.worth / spans, rounding.of_rows(settings, here)
    if settings.box is not None:
        size = sizes(units)
        normals = jnp.concatenate([normals, factor / size[:, None]])
        spans, values = jnp.append(spans, size), jnp.append(values, here.x)
        lower, upper = map(jnp.append, settings.sides, settings.box)
        cap = jnp.append(cap, jnp.full_like(size, jnp.inf))
        slack = jnp.append(slack, settings.eps * jnp.abs(here.x))
    squares = jnp.sum(normals**2, axis=1)
    shrink = jnp.where(squares > 0, lax.rsqrt(squares), 1)
    per_row = shrink / spans
    rows = qp.Rows(
        normals=normals * shrink[:, None],
        lower=(lower - values) * per_row,
        upper=(upper - values) * per_row,
        cap=cap / per_row,
        slack=slack * per_row,
        is_favoured=lane.plan.is_held,
    )
    return rows, per_row


def _polished(
    settings: Settings, lane: Lane, state: qp.Pivoting, gradient: Array, multipliers: Array
) -> Array:
    """p afresh from the final basis, and from the Lagrangian's gradient.

    The pivots began at the unconstrained minimum, and so carry the rounding of that long step.
    """
    factor, basis = lane.model.factor, state.basis
    downhill = -matvec(basis, matvec(factor.T, gradient))

    def above_rounding() -> Array:
        """Rows that contradict each other pull with great forces, which cancel."""
        noise = rounding.of_gradient(settings, lane.here, multipliers)
        noise = matvec(jnp.abs(basis), matvec(jnp.abs(factor).T, noise))
        return jnp.where(jnp.abs(downhill) > noise, downhill, 0)

    downhill = lax.cond(jnp.any(state.pull != 0), above_rounding, lambda: downhill)
    return matvec(basis.T, jnp.where(state.is_free, downhill, state.slots.side))


def _nearer_bound(settings: Settings, x: Array) -> Array:
    assert settings.box is not None
    lower, upper = settings.box
    return jnp.where(x - lower <= upper - x, lower, upper)
