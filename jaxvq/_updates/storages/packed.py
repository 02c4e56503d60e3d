"""H as a packed triangle whose last update waits for the next product, for native kernels."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot
from jaxvq._common.triangle import (
    FEW,
    Terms,
    pack,
    pack_diagonal,
    sweep_triangle,
    triangle_times,
    unpack,
)
from jaxvq._updates.formulas import inverse_update
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages.base import Curvature, Pair, Storage, choose, log_det_of_diagonal
from jaxvq._updates.storages.dense import log_det_of_inverse

# The scale is written into the triangle once it is this far from 1.
_FURTHEST = 2.0**24


class Waiting(NamedTuple):
    """H = scale·(packed + uvᵀ + vuᵀ + weight·wwᵀ). The rules of BFGS's form have no last term."""

    scale: Array
    u: Array
    v: Array
    weight: Array
    w: Array

    def terms(self, has_two: bool = False) -> Terms:
        return [(self.u, self.v), (self.v, self.u), (self.weight * self.w, self.w)][: 3 - has_two]


class Triangle(NamedTuple):
    packed: Array
    waiting: Waiting | None
    """None for a small H, which is updated at once."""
    log_det: Array | None


class PackedInverse(Storage):
    """A step reads and writes half of H once, where `Inverse` goes over all of it twice."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Triangle:
        packed = pack_diagonal(jnp.broadcast_to(diagonal, (n,)))
        return _settled(packed, n, log_det_of_diagonal(n, diagonal, with_log_det))

    def init_from_matrix(self, inverse: Array, with_log_det: bool) -> Triangle:
        return _settled(pack(inverse), len(inverse), log_det_of_inverse(inverse, with_log_det))

    def operator(self, curvature: Triangle) -> Callable[[Array], Array]:
        def times(vector: Array) -> Array:
            product = triangle_times(curvature.packed, vector)
            if curvature.waiting is None:
                return product
            terms = (left * dot(right, vector) for left, right in curvature.waiting.terms())
            return curvature.waiting.scale * sum(terms, product)

        return times

    def inverse(self, curvature: Triangle) -> Array:
        n = int((2 * curvature.packed.size) ** 0.5)
        packed = _swept(curvature, jnp.zeros_like(curvature.packed, shape=n), False)[0].packed
        return unpack(packed, n) * (1 if curvature.waiting is None else curvature.waiting.scale)

    def update(self, curvature: Triangle, rule: Rule, pair: Pair) -> Triangle:
        return _learn(*_swept(curvature, pair.y, rule.bfgs_form), rule, pair)[0]

    def advance(
        self, curvature: Triangle, rule: Rule, pair: Pair, gradient: Array, direction: Array
    ) -> tuple[Curvature, Array]:
        curvature, product = _swept(curvature, gradient, rule.bfgs_form)
        curvature, change = _learn(curvature, product + direction, rule, pair)
        terms = (left * dot(right, gradient) for left, right in change.terms(rule.bfgs_form))
        return curvature, -sum(terms, change.scale * product)


def _settled(packed: Array, n: int, log_det: Array | None) -> Triangle:
    zero, zeros = jnp.zeros((), packed.dtype), jnp.zeros(n, packed.dtype)
    return Triangle(
        packed, None if n <= FEW else Waiting(zero + 1, zeros, zeros, zero, zeros), log_det
    )


def _swept(curvature: Triangle, vector: Array, has_two: bool) -> tuple[Triangle, Array]:
    """With the waiting terms written in, and H·vector. New ones must then be stored."""
    if (waiting := curvature.waiting) is None:
        return curvature, triangle_times(curvature.packed, vector)
    packed, product = sweep_triangle(curvature.packed, vector, waiting.terms(has_two))
    is_far = (waiting.scale > _FURTHEST) | (waiting.scale < 1 / _FURTHEST)
    packed = lax.cond(is_far, lambda packed: waiting.scale * packed, lambda packed: packed, packed)
    kept = waiting._replace(scale=jnp.where(is_far, 1, waiting.scale))
    return Triangle(packed, kept, curvature.log_det), waiting.scale * product


def _learn(curvature: Triangle, Hy: Array, rule: Rule, pair: Pair) -> tuple[Triangle, Waiting]:
    """Also the change, as H₊ = scale·H + terms. BFGS's is svᵀ + vsᵀ, and other rules add one."""
    per_sy = 1 / pair.sy
    h = dot(pair.y, Hy) * per_sy
    # Rounding can cost H its definiteness. The descent then stalls, and is examined.
    pair = pair._replace(learn=pair.learn & (h > 0) & (h < jnp.inf))
    choice, log_det = choose(rule, pair, h, curvature.log_det)
    scale, old = jnp.where(pair.learn, choice.per_tau, pair.factor), curvature.waiting
    v = (per_sy * (0.5 + 0.5 * scale * h)) * pair.s - (per_sy * scale) * Hy
    s, v = (jnp.where(pair.learn, a, 0) for a in (pair.s, v))
    weight, w = (0 * scale, 0 * s) if old is None else old[3:]
    if not rule.bfgs_form:
        weight = jnp.where(pair.learn, scale * (choice.psi - 1), 0)
        w = jnp.where(pair.learn, inverse_update(choice, Hy, pair.s, pair.sy).mixed, 0)
    change = Waiting(scale, s, v, weight, w)
    if old is None:
        packed = sweep_triangle(scale * curvature.packed, s, change.terms(rule.bfgs_form))[0]
        return Triangle(packed, None, log_det), change
    share = 1 / (scale * old.scale)
    waiting = Waiting(
        scale * old.scale, s, share * v, weight if rule.bfgs_form else share * weight, w
    )
    return Triangle(curvature.packed, waiting, log_det), change
