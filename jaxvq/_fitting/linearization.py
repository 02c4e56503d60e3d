"""All that a fit keeps of one evaluation: n² numbers, however many points there are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._fitting.losses import Points, terms
from jaxvq._fitting.triangle import reciprocal, triangle
from jaxvq._solver.box import Box


class Linearization(NamedTuple):
    """The Gauss–Newton model at `x`, free of units.

    A step s is measured as u = s·scale/misfit and the cost in units of misfit². The model is then
    ½ + gradientᵀu + ½‖factor·u‖².
    """

    x: Array
    misfit: Array
    """√(2·cost)."""
    scale: Array
    """The length of each column of the weighted Jacobian."""
    gradient: Array
    """The cosine between each column and the residuals."""
    held: Array
    """The variables that a bound stops. Their entries in `gradient` and `factor` are 0."""
    factor: Array
    """R, from the QR decomposition of the columns at unit length."""
    offset: Array
    """The share of the misfit that the columns span: Bates and Watts's relative offset."""
    rounding: Array
    """A bound on the share of the misfit that is rounding error, that of `x` included."""
    used: Array
    """The points that are not gaps."""

    @property
    def independent(self) -> Array:
        """The variables that are not held, and do something that those before them cannot."""
        return self.pivots > 0

    @property
    def pivots(self) -> Array:
        """The diagonal of `factor`. `jnp.diagonal` would be a gather."""
        n = self.x.size
        return lax.slice(self.factor.ravel(), (0,), (n * n,), (n + 1,))

    @property
    def noise(self) -> Array:
        """The rounding error to expect in the cost, where those of the points partly cancel."""
        spread = lax.rsqrt(jnp.maximum(self.used, 1).astype(self.x.dtype))
        return 4 * jnp.finfo(self.x.dtype).eps + self.rounding * spread

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.misfit + self.offset) & jnp.all(jnp.isfinite(self.scale))

    @classmethod
    def blank(cls, x: Array) -> "Linearization":
        zero, zeros = jnp.zeros_like(x, shape=()), jnp.zeros_like(x)
        factor = jnp.zeros_like(x, shape=(x.size, x.size))
        return cls(x, zero, zeros, zeros, zeros > 0, factor, zero, zero, jnp.int32(0))


def linearize(
    x: Array,
    points: Points,
    jacobian: list[Array],
    loss: str,
    box: Box | None,
    eps: float,
    for_covariance: Array,
) -> Linearization:
    """`jacobian` is the prediction's, as blocks that together have a row for each variable."""
    n, m = x.size, points.prediction.size
    misfit, working, weight, curvature = terms(loss, points)
    if curvature is not None and weight is not None:
        working = jnp.where(for_covariance, working * weight / curvature, working)
        weight = jnp.where(for_covariance, curvature, weight)

    def weighted(rows: Array) -> Array:
        return points.weighted(rows) if weight is None else points.weighted(rows) * weight[None, :]

    # The working residuals are the last column. In these units, no product leaves the range.
    columns = jnp.concatenate([*map(weighted, jacobian), working[None, :]])
    units = jnp.sum(jnp.abs(columns), axis=1)
    if box is not None:
        units = jnp.where(jnp.append(box.lower == box.upper, False), 0, units)
    columns = jnp.where(units[:, None] == 0, 0, columns * reciprocal(units)[:, None])
    lengths = jnp.sqrt(jnp.sum(columns**2, axis=1))[:n]
    to_unit, share = reciprocal(lengths), units[n] * reciprocal(misfit)
    gradient = jnp.sum(columns * columns[n:], axis=1)[:n] * to_unit * share

    held = jnp.zeros(n, bool)
    if box is not None:
        held = box.blocks(x, -gradient) | (box.lower == box.upper)
    rows = triangle(columns, jnp.where(held, jnp.inf, rank_cutoff(eps, m) * lengths))

    # The residuals are differences of numbers as large as the data, or as a variable's effect.
    scale = units[:n] * lengths
    size = jnp.sum(scale * jnp.abs(x))
    if points.data is not None:
        size += jnp.sum(jnp.abs(weighted(points.data[None, :]))) / m**0.5
    used = m if points.weight is None else jnp.sum(points.weight != 0, dtype=jnp.int32)
    return Linearization(
        x=x,
        misfit=misfit,
        scale=scale,
        gradient=jnp.where(held, 0, gradient),
        held=held,
        factor=rows[:, :n] * jnp.where(held, 0, to_unit)[None, :],
        offset=jnp.sqrt(jnp.sum(rows[:, n] ** 2)) * share,
        rounding=eps * (1 + size * reciprocal(misfit)),
        used=jnp.asarray(used, jnp.int32),
    )


def rank_cutoff(eps: float, m: int) -> float:
    """What rounding leaves of a unit column of m entries that depends on others."""
    return eps * (8 + m**0.5 / 2)
