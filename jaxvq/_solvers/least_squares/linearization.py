"""All that a fit keeps of one evaluation: n² numbers, however many points there are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.factoring import Columns, factored
from jaxvq._solvers.least_squares.losses import Points, terms
from jaxvq._solvers.least_squares.triangle import reciprocal

# Where a count's mean is below this, Fisher's information is far from the cost's curvature.
_LEAST_MEAN = 1e-3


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
    is_regular: Array
    """Whether the Jacobian alone gives about the cost's curvature, and the errors."""

    @property
    def independent(self) -> Array:
        """The variables that are not held, and do something that those before them cannot."""
        return self.pivots > 0

    @property
    def rank(self) -> Array:
        return jnp.sum(self.independent, dtype=jnp.int32)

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
        return cls(x, zero, zeros, zeros, zeros > 0, factor, zero, zero, jnp.int32(0), zero > 0)


def linearize(
    x: Array,
    points: Points,
    jacobian: list[Array],
    loss: str,
    box: Box | None,
    eps: float,
    can_branch: bool,
    sizes: tuple[Array, Array],
) -> Linearization:
    """`jacobian` is the prediction's, as blocks that together have a row for each variable."""
    misfit, working, weight = terms(loss, points)

    def weighted(rows: Array) -> Array:
        return points.weighted(rows) if weight is None else points.weighted(rows) * weight[None, :]

    entries = jnp.concatenate([*map(weighted, jacobian), working[None, :]])
    found = factored(Columns(entries, x, misfit, box), eps, can_branch)
    # The residuals are differences of numbers as large as the data, or as a variable's effect.
    used, data = sizes if weight is None else sizes_of(points, weight)
    rounding = eps * (1 + (jnp.sum(found.scale * jnp.abs(x)) + data) * reciprocal(found.misfit))
    is_regular = jnp.bool_(loss == "linear")
    if loss == "poisson":
        assert weight is not None and points.data is not None
        is_regular = jnp.max(jnp.where(points.data > 0, weight, 0)) < _LEAST_MEAN**-0.5
    return Linearization(x, *found, rounding, used, is_regular)


def sizes_of(points: Points, weight: Array | int = 1) -> tuple[Array, Array]:
    """The points that are not gaps, and the typical length of the weighted data."""
    used, data = jnp.sum(points.is_used, dtype=jnp.int32), points.data
    if data is None:
        return used, jnp.zeros_like(points.prediction, shape=())
    return used, jnp.sum(jnp.abs(points.weighted(data) * weight)) / data.size**0.5
