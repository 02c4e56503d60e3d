"""H with its latest updates kept as low-rank factors, for large n."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import matmul, matvec, when
from jaxvq._updates.formulas import Update
from jaxvq._updates.storages.dense import Inverse

# From this n, H outgrows a core's cache and a step is bound by memory traffic, so updates are
# delayed. It picks a stored state's form: keep it fixed.
LARGE_N = 256

# Rows between two flushes, two or three for each update.
# This sets the shape of a stored state, so it may never change.
_CAPACITY = 48


class Pending(NamedTuple):
    """H = scale·matrix + Σₖ weightsₖ·rowsₖ·rowsₖᵀ."""

    matrix: Array
    scale: Array
    rows: Array
    weights: Array
    filled: Array
    log_det: Array | None


class DelayedInverse(Inverse):
    """At large n a step is bound by memory traffic, so most steps only read the matrix.

    One matrix product writes many updates at once, and a trip that accepts nothing skips even
    the read. Both need real branches, so lanes that share a tile use `Inverse` instead.
    """

    is_large: ClassVar[bool] = True

    def operator(self, curvature: Pending) -> Callable[[Array], Array]:
        matrix, scale, rows, weights, *_ = curvature
        return lambda v: scale * matvec(matrix, v) + matmul(weights * matvec(rows, v), rows)

    def inverse(self, curvature: Pending) -> Array:
        matrix, scale, rows, weights, *_ = curvature
        # Factors that differ by signs alone give a symmetric product without a transposition,
        # once they are padded to whole blocks: a matrix kernel rounds its ragged edge otherwise.
        n = len(matrix)
        roots = jnp.pad(jnp.sqrt(jnp.abs(weights))[:, None] * rows, ((0, 0), (0, -n % 16)))
        return scale * matrix + matmul(roots.T, jnp.sign(weights)[:, None] * roots)[:n, :n]

    def diagonal(self, curvature: Pending) -> Array:
        matrix, scale, rows, weights, *_ = curvature
        return scale * jnp.diagonal(matrix) + matmul(weights, rows**2)

    def _wrap(self, matrix: Array, log_det: Array | None) -> Pending:
        rows = jnp.zeros((_CAPACITY, len(matrix)), matrix.dtype)
        one, filled = jnp.ones((), matrix.dtype), jnp.zeros((), jnp.int32)
        return Pending(matrix, one, rows, jnp.zeros_like(rows[:, 0]), filled, log_det)

    def _product(self, curvature: Pending, vector: Array, needed: Array) -> Array:
        return lax.cond(needed, self.operator(curvature), jnp.zeros_like, vector)

    def _store(self, curvature: Pending, update: Update, learned: Array) -> Pending:
        # An update that learned nothing writes zeros into a free slot, and leaves it free.
        weights, rows = update.fewest_squares()
        slot = curvature.filled
        curvature = curvature._replace(
            scale=update.scale * curvature.scale,
            rows=lax.dynamic_update_slice_in_dim(curvature.rows, rows, slot, 0),
            weights=lax.dynamic_update_slice_in_dim(
                update.scale * curvature.weights, weights, slot, 0
            ),
            filled=jnp.where(learned, slot + len(rows), slot),
        )
        return when(curvature.filled + len(rows) > _CAPACITY, self._flush, curvature)

    def _flush(self, curvature: Pending) -> Pending:
        return self._wrap(self.inverse(curvature), curvature.log_det)
