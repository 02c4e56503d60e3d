"""The triangular factor of a QR decomposition, in operations that every engine has.

A matrix is held by its columns: `columns[j]` is column j. Modified Gram–Schmidt gives an R that is
as accurate as Householder's (Björck, Numerical Methods for Least Squares Problems, section 2.4),
and never forms AᵀA, whose condition number is the square of A's.
"""

import jax.numpy as jnp
from jax import Array, lax

# Up to this many pivots each is traced apart, on only the columns that are left, which halves the
# arithmetic. Beyond it a loop keeps the trace short.
_UNROLLED = 10


def triangle(columns: Array, pivots: int, cutoff: float) -> Array:
    """The first `pivots` rows of R.

    A column that is within `cutoff` of the span of those before it gets a row of zeros.
    """
    if pivots > _UNROLLED:
        places = jnp.arange(len(columns), dtype=jnp.int32)

        def step(columns: Array, j: Array) -> tuple[Array, Array]:
            columns, row = _eliminate(columns, j, cutoff)
            return columns, jnp.where(places >= j, row, 0)

        return lax.scan(step, columns, places[:pivots])[1]
    rows = []
    for j in range(pivots):
        row, shares = _products(columns, 0, cutoff)
        columns = columns[1:] - shares[1:, None] * columns[:1]
        rows.append(lax.pad(row, row.dtype.type(0), [(j, 0, 0)]))
    return jnp.stack(rows)


def lengths(columns: Array) -> Array:
    """The 2-norms along the last axis. No square overflows or underflows."""
    unit = jnp.sum(jnp.abs(columns), axis=-1)
    return unit * jnp.sqrt(jnp.sum((columns * reciprocal(unit)[..., None]) ** 2, axis=-1))


def reciprocal(size: Array) -> Array:
    """1/size, and 0 for a size too small to have one."""
    usable = size >= jnp.finfo(size.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, size, 1), 0)


def _eliminate(columns: Array, j: Array, cutoff: float) -> tuple[Array, Array]:
    row, shares = _products(columns, j, cutoff)
    return columns - shares[:, None] * columns[j][None, :], row


def _products(columns: Array, j: Array | int, cutoff: float) -> tuple[Array, Array]:
    """Row j of R, and the multiple of column j that lies in each column."""
    products = jnp.sum(columns * columns[j][None, :], axis=1)
    independent = products[j] > cutoff**2
    inverse = jnp.where(independent, lax.rsqrt(jnp.where(independent, products[j], 1)), 0)
    row = products * inverse
    return row, row * inverse
