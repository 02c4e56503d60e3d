"""The dense storages: H, B, the Cholesky factor of B, and H with its latest updates delayed."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxvq._common.arrays import dot, log_det_of_factor, matmul, matvec, when
from jaxvq._common.checks import Flag
from jaxvq._updates.formulas import Update, hessian_update, inverse_update
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages.base import Curvature, Pair, Storage, choose, log_det_of_diagonal


class Dense(NamedTuple):
    matrix: Array
    log_det: Array | None
    """log det B, kept only for the rules that use it."""


class Direct(Dense):
    """Its matrix is B."""


class Factor(Dense):
    """Its matrix is the Cholesky factor of B."""


class Inverse(Storage):
    """Keeps H. A step takes one product with H and one pass to update it."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Curvature:
        return self._wrap(
            _diagonal_matrix(n, diagonal), log_det_of_diagonal(n, diagonal, with_log_det)
        )

    def init_from_matrix(self, inverse: Array, with_log_det: bool) -> Curvature:
        return self._wrap(inverse, log_det_of_inverse(inverse, with_log_det))

    def operator(self, curvature: Curvature) -> Callable[[Array], Array]:
        return functools.partial(matvec, curvature.matrix)

    def inverse(self, curvature: Curvature) -> Array:
        return curvature.matrix

    def update(self, curvature: Curvature, rule: Rule, pair: Pair) -> Curvature:
        Hy = self._product(curvature, pair.y, pair.learn)
        return self._learn(curvature, rule, pair, Hy)[0]

    def advance(
        self, curvature: Curvature, rule: Rule, pair: Pair, gradient: Array, direction: Array
    ) -> tuple[Curvature, Array]:
        product = self._product(curvature, gradient, pair.moves)
        curvature, update = self._learn(curvature, rule, pair, product + direction)
        return curvature, -update.times(gradient, product)

    def _learn(
        self, curvature: Curvature, rule: Rule, pair: Pair, Hy: Array
    ) -> tuple[Curvature, Update]:
        h = dot(pair.y, Hy) / pair.sy
        # Rounding can cost H its definiteness. The solver notices that, and starts afresh.
        pair = pair._replace(learn=pair.learn & (h > 0) & (h < jnp.inf))
        choice, log_det = choose(rule, pair, h, curvature.log_det)
        update = inverse_update(choice, Hy, pair.s, pair.sy).only_if(pair.learn, pair.factor)
        return self._store(curvature, update, pair.learn)._replace(log_det=log_det), update

    def _wrap(self, matrix: Array, log_det: Array | None) -> Curvature:
        return Dense(matrix, log_det)

    def _product(self, curvature: Curvature, vector: Array, needed: Flag) -> Array:
        return self.operator(curvature)(vector)

    def _store(self, curvature: Curvature, update: Update, learned: Array) -> Curvature:
        return curvature._replace(matrix=update.apply(curvature.matrix))


class Hessian(Storage):
    """Keeps B, and factorises it for each direction: O(n³) a step."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Dense:
        return Direct(
            _diagonal_matrix(n, 1 / diagonal), log_det_of_diagonal(n, diagonal, with_log_det)
        )

    def init_from_matrix(self, inverse: Array, with_log_det: bool) -> Dense:
        hessian = _invert(jnp.linalg.cholesky(inverse))
        return Direct(hessian, log_det_of_inverse(inverse, with_log_det))

    def operator(self, curvature: Dense) -> Callable[[Array], Array]:
        return functools.partial(cho_solve, (self._factor(curvature.matrix), True))

    def inverse(self, curvature: Dense) -> Array:
        return _invert(self._factor(curvature.matrix))

    def update(self, curvature: Dense, rule: Rule, pair: Pair) -> Dense:
        Bs = self._times(curvature.matrix, pair.s)
        pair = pair._replace(b=dot(pair.s, Bs) / pair.sy)
        h = dot(pair.y, self.operator(curvature)(pair.y)) / pair.sy
        choice, log_det = choose(rule, pair, h, curvature.log_det)
        update = hessian_update(choice, Bs, pair.y, pair.sy).only_if(pair.learn, 1 / pair.factor)
        return type(curvature)(self._apply(update, curvature.matrix), log_det)

    def _factor(self, matrix: Array) -> Array:
        return jnp.linalg.cholesky(matrix)

    def _times(self, matrix: Array, vector: Array) -> Array:
        return matvec(matrix, vector)

    def _apply(self, update: Update, matrix: Array) -> Array:
        return update.apply(matrix)


class Cholesky(Hessian):
    """Keeps L with B = LLᵀ, by rank-one updates: the paper's algorithm, O(n²) a step."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Dense:
        return Factor(
            _diagonal_matrix(n, diagonal**-0.5), log_det_of_diagonal(n, diagonal, with_log_det)
        )

    def init_from_matrix(self, inverse: Array, with_log_det: bool) -> Dense:
        hessian, log_det = super().init_from_matrix(inverse, with_log_det)
        return Factor(jnp.linalg.cholesky(hessian), log_det)

    def _factor(self, matrix: Array) -> Array:
        return matrix

    def _times(self, matrix: Array, vector: Array) -> Array:
        return matvec(matrix, matvec(matrix.T, vector))

    def _apply(self, update: Update, matrix: Array) -> Array:
        return update.apply_to_factor(matrix)


def _diagonal_matrix(n: int, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(n, dtype=bool), diagonal.reshape(1, -1), 0)


def _invert(factor: Array) -> Array:
    inverse = cho_solve((factor, True), jnp.eye(len(factor), dtype=factor.dtype))
    return (inverse + inverse.T) / 2


def log_det_of_inverse(inverse: Array, wanted: bool) -> Array | None:
    return -log_det_of_factor(jnp.linalg.cholesky(inverse)) if wanted else None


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

    One matrix product writes many updates at once, and a rejected trial skips even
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

    def _product(self, curvature: Pending, vector: Array, needed: Flag) -> Array:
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
