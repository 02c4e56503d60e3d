"""H as a packed triangle whose last update waits for the next product, for native kernels."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot
from jaxvq._common.triangle import pack, pack_diagonal, sweep_triangle, triangle_times, unpack
from jaxvq._updates.formulas import Update
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages.base import Pair, log_det_of_diagonal
from jaxvq._updates.storages.dense import Inverse

# Below this n, the loops over short rows cost more than the half of H that they skip.
PACKED_FROM = 6


class Triangle(NamedTuple):
    """H = scale·packed + Σ weight·row·rowᵀ, over the three (weight, row) of `squares`."""

    packed: Array
    scale: Array
    squares: list[tuple[Array, Array]]
    log_det: Array | None


class PackedInverse(Inverse):
    """A step reads and writes half of H once, where `Inverse` goes over all of it twice."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Triangle:
        packed = pack_diagonal(jnp.broadcast_to(diagonal, (n,)))
        return _settled(packed, n, log_det_of_diagonal(n, diagonal, with_log_det))

    def operator(self, curvature: Triangle) -> Callable[[Array], Array]:
        def times(vector: Array) -> Array:
            product = curvature.scale * triangle_times(curvature.packed, vector)
            for weight, row in curvature.squares:
                product += row * (weight * dot(row, vector))
            return product

        return times

    def inverse(self, curvature: Triangle) -> Array:
        packed, scale, squares, _ = curvature
        any_vector = squares[0][1]
        return unpack(sweep_triangle(packed, any_vector, scale, squares)[0], any_vector.size)

    def update(self, curvature: Triangle, rule: Rule, pair: Pair) -> Triangle:
        curvature, Hy = _catch_up(curvature, rule, pair.y)
        return self._learn(curvature, rule, pair, Hy)[0]

    def advance(
        self,
        curvature: Triangle,
        rule: Rule,
        pair: Pair,
        gradient: Array,
        direction: Array,
        accepted: Array,
    ) -> tuple[Triangle, Array]:
        curvature, product = _catch_up(curvature, rule, gradient)
        curvature, update = self._learn(curvature, rule, pair, product + direction)
        return curvature, -update.times(gradient, product)

    def _wrap(self, matrix: Array, log_det: Array | None) -> Triangle:
        return _settled(pack(matrix), len(matrix), log_det)

    def _store(self, curvature: Triangle, update: Update, learned: Array) -> Triangle:
        squares = list(zip(*update.fewest_squares(), strict=True))
        return curvature._replace(
            scale=update.scale, squares=squares + curvature.squares[len(squares) :]
        )


def _settled(packed: Array, n: int, log_det: Array | None) -> Triangle:
    nothing = jnp.zeros((), packed.dtype), jnp.zeros(n, packed.dtype)
    return Triangle(packed, jnp.ones((), packed.dtype), [nothing] * 3, log_det)


def _catch_up(curvature: Triangle, rule: Rule, vector: Array) -> tuple[Triangle, Array]:
    """Write the waiting update into the triangle, and give H·vector. A new one must be stored."""
    packed, scale, squares, _ = curvature
    packed, product = sweep_triangle(packed, vector, scale, squares[: 2 if rule.bfgs_form else 3])
    return curvature._replace(packed=packed), product
