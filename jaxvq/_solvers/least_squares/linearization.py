"""All that a fit keeps of one evaluation: n² numbers, however many points there are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import outer
from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.losses import Points, loss_terms
from jaxvq._solvers.least_squares.triangle import UNROLLED, in_range, reciprocal, triangle


class WeightedColumns(NamedTuple):
    """n + 1 columns of m entries each, with what is needed to read them."""

    entries: Array
    x: Array
    misfit: Array | None
    """None is the length of the last column."""
    box: Box | None

    def held(self, gradient: Array) -> Array:
        if self.box is None:
            return jnp.zeros(self.x.shape, bool)
        return self.box.blocks(self.x, -gradient) | self.fixed

    @property
    def fixed(self) -> Array:
        if self.box is None:
            return jnp.zeros(self.x.shape, bool)
        return self.box.lower == self.box.upper


class Factored(NamedTuple):
    """The fields of a `Linearization` that have these names."""

    misfit: Array
    scale: Array
    gradient: Array
    held: Array
    factor: Array
    offset: Array


def factored(columns: WeightedColumns, eps: float, can_branch: bool) -> Factored:
    """By QR. Where a branch is skipped unless it is taken, easy problems get a cheaper way."""
    if not can_branch or columns.x.size > UNROLLED:
        return _by_qr(columns, eps)
    found, is_accurate = _by_cholesky(columns, eps)
    return lax.cond(is_accurate, lambda: found, lambda: _by_qr(columns, eps))


def rank_cutoff(eps: float, m: int) -> float:
    """What rounding leaves of a unit column of m entries that depends on others."""
    return eps * (8 + m**0.5 / 2)


def _by_qr(columns: WeightedColumns, eps: float) -> Factored:
    n, m = columns.x.size, columns.entries.shape[1]
    # In these units, no product leaves the dtype's range.
    units = in_range(jnp.sum(jnp.abs(columns.entries), axis=1))
    units = jnp.where(jnp.append(columns.fixed, False), 0, units)
    entries = jnp.where(units[:, None] == 0, 0, columns.entries * reciprocal(units)[:, None])
    every = jnp.sqrt(jnp.sum(entries**2, axis=1))
    lengths, misfit = every[:n], units[n] * every[n] if columns.misfit is None else columns.misfit
    to_unit, share = reciprocal(lengths), units[n] * reciprocal(misfit)
    gradient = jnp.sum(entries * entries[n:], axis=1)[:n] * to_unit * share
    held = columns.held(gradient)
    rows = triangle(entries, jnp.where(held, jnp.inf, rank_cutoff(eps, m) * lengths))
    return Factored(
        misfit=misfit,
        scale=units[:n] * lengths,
        gradient=jnp.where(held, 0, gradient),
        held=held,
        factor=rows[:, :n] * jnp.where(held, 0, to_unit)[None, :],
        offset=jnp.sqrt(jnp.sum(rows[:, n] ** 2)) * share,
    )


def _by_cholesky(columns: WeightedColumns, eps: float) -> tuple[Factored, Array]:
    """From AᵀA, in one pass over the columns, and whether that has kept enough digits.

    With a unit diagonal, the determinant over e is a lower bound on the least eigenvalue.
    """
    n, entries, zero = columns.x.size, columns.entries, columns.x.dtype.type(0)
    products = [jnp.sum(entries[j:] * entries[j : j + 1], axis=1) for j in range(n)]
    upper = jnp.stack([lax.pad(row, zero, [(j, 0, 0)]) for j, row in enumerate(products)])
    scale = jnp.where(columns.fixed, 0, jnp.sqrt(jnp.stack([row[0] for row in products])))
    misfit = jnp.sqrt(jnp.sum(entries[n] ** 2)) if columns.misfit is None else columns.misfit
    held = columns.held(upper[:, n])
    to_unit = jnp.where(jnp.append(held, False), 0, reciprocal(jnp.append(scale, misfit)))
    upper *= to_unit[:n, None] * to_unit[None, :]

    rest, rows, determinant = upper, [], zero + 1
    for j in range(n):
        pivot = jnp.where(held[j], 1, rest[0, 0])
        row = rest[0] * lax.rsqrt(pivot)
        rest, determinant = rest[1:, 1:] - outer(row[1:])[:-1], determinant * pivot
        rows.append(lax.pad(row, zero, [(j, 0, 0)]))
    factor = jnp.stack(rows)
    offset = jnp.sqrt(jnp.sum(factor[:, n] ** 2))

    least = (float(jnp.finfo(zero).tiny) / eps**2) ** 0.5
    are_in_range = jnp.all((scale > least) | columns.fixed) & (misfit > least)
    is_finite = jnp.isfinite(jnp.sum(factor) + jnp.sum(scale) + misfit)
    is_accurate = are_in_range & (determinant > eps**0.4) & is_finite
    return Factored(misfit, scale, upper[:, n], held, factor[:, :n], offset), is_accurate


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
    misfit, working, weight = loss_terms(loss, points)

    def weighted(rows: Array) -> Array:
        return points.weighted(rows) if weight is None else points.weighted(rows) * weight[None, :]

    entries = jnp.concatenate([*map(weighted, jacobian), working[None, :]])
    found = factored(WeightedColumns(entries, x, misfit, box), eps, can_branch)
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
