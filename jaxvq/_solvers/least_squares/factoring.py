"""From the columns of a weighted Jacobian, and the working residuals after them, to a triangle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import outer
from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.triangle import UNROLLED, in_range, reciprocal, triangle


class Columns(NamedTuple):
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


def factored(columns: Columns, eps: float, can_branch: bool) -> Factored:
    """By QR. Where a branch is skipped unless it is taken, easy problems get a cheaper way."""
    if not can_branch or columns.x.size > UNROLLED:
        return _by_qr(columns, eps)
    found, is_accurate = _by_cholesky(columns, eps)
    return lax.cond(is_accurate, lambda: found, lambda: _by_qr(columns, eps))


def rank_cutoff(eps: float, m: int) -> float:
    """What rounding leaves of a unit column of m entries that depends on others."""
    return eps * (8 + m**0.5 / 2)


def _by_qr(columns: Columns, eps: float) -> Factored:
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


def _by_cholesky(columns: Columns, eps: float) -> tuple[Factored, Array]:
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
    is_accurate = (
        are_in_range
        & (determinant > eps**0.4)
        & jnp.isfinite(jnp.sum(factor) + jnp.sum(scale) + misfit)
    )
    return Factored(misfit, scale, upper[:, n], held, factor[:, :n], offset), is_accurate
