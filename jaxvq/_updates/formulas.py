"""The one update formula behind every rule, for given scalars τ and φ.

With b = sᵀBs/sᵀy, h = yᵀHy/sᵀy and a = bh − 1:

    B₊ = τ·(B − BssᵀB/sᵀBs + φ·sᵀBs·wwᵀ) + yyᵀ/sᵀy      w = y/sᵀy − Bs/sᵀBs
    H₊ = (H − HyyᵀH/yᵀHy + ψ·yᵀHy·vvᵀ)/τ + ssᵀ/sᵀy      v = s/sᵀy − Hy/yᵀHy,  ψ = (1−φ)/(1+aφ)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import Scalar, dot, outer


class Choice(NamedTuple):
    """A rule's two scalars, beside the measurements they came from.

    BFGS and DFP give φ as a Python float, so whichever of b and h they do not need is never
    computed under `jit`.
    """

    tau: Array
    phi: Scalar
    b: Array
    h: Array
    per_tau: Array
    """1/τ, which some rules have without a division."""

    @property
    def a(self) -> Array:
        return jnp.maximum(self.b * self.h - 1, 0)

    @property
    def sigma(self) -> Scalar:
        """1 + aφ."""
        return 1.0 if _is(self.phi, 0) else 1 + self.a * self.phi

    @property
    def psi(self) -> Scalar:
        return 0.0 if _is(self.phi, 1) else (1 - self.phi) / self.sigma

    def log_det_change(self, n: int) -> Array:
        return (n - 1) * jnp.log(self.tau) + jnp.log(self.sigma / self.b)


class Update(NamedTuple):
    """M₊ = scale·(M − old·oldᵀ + weight·mixed·mixedᵀ) + new·newᵀ, for M = B or H.

    Squares keep M symmetric to the last bit. The shorter form svᵀ + vsᵀ does not under fused
    multiply-adds, and self-scaling rules amplify an asymmetry that no later update corrects.
    """

    scale: Array
    weight: Scalar
    old: Array
    mixed: Array
    new: Array
    root: Array
    """`mixed` = root·new − old."""

    def apply(self, matrix: Array) -> Array:
        kept = matrix - outer(self.old)
        if not _is(self.weight, 0):
            kept += self.weight * outer(self.mixed)
        return self.scale * kept + outer(self.new)

    def times(self, vector: Array, product: Array) -> Array:
        """M₊·vector in O(n), given `product` = M·vector."""
        kept = product - self.old * dot(self.old, vector)
        if not _is(self.weight, 0):
            kept += self.mixed * (self.weight * dot(self.mixed, vector))
        return self.scale * kept + self.new * dot(self.new, vector)

    def apply_to_factor(self, factor: Array) -> Array:
        """The Cholesky factor of M₊ from that of M, in O(n²).

        The downdate comes last, so every matrix on the way is positive definite whatever τ is.
        """
        factor = _rank_one(jnp.sqrt(self.scale) * factor, 1.0, self.new)
        if not _is(self.weight, 0):
            factor = _rank_one(factor, self.scale * self.weight, self.mixed)
        return _rank_one(factor, -self.scale, self.old)

    def squares(self) -> tuple[Array, Array]:
        """(weights, rows), with M₊ = scale·M + Σₖ weightsₖ·rowsₖ·rowsₖᵀ."""
        weights = [-self.scale, self.scale * self.weight, jnp.ones_like(self.scale)]
        return jnp.stack(weights), jnp.stack([self.old, self.mixed, self.new])

    def fewest_squares(self) -> tuple[Array, Array]:
        """`squares`, with two rows where `weight` is a constant, which is never negative."""
        if not isinstance(self.weight, float):
            return self.squares()
        share = self.scale * self.weight
        pivot = 1 + share * self.root**2
        row = (share * self.root / pivot) * self.mixed + self.new / pivot
        return jnp.stack([share / pivot - self.scale, pivot]), jnp.stack([self.old, row])

    def only_if(self, condition: Array, rescale: Scalar) -> "Update":
        """This update if `condition`, else a multiplication by `rescale`."""
        weight = (
            self.weight if isinstance(self.weight, float) else jnp.where(condition, self.weight, 0)
        )
        rest = (jnp.where(condition, a, 0) for a in (self.old, self.mixed, self.new, self.root))
        return Update(jnp.where(condition, self.scale, rescale), weight, *rest)


def hessian_update(choice: Choice, Bs: Array, y: Array, sy: Array) -> Update:
    return _update(choice.tau, choice.phi, Bs, y, sy, choice.b)


def inverse_update(choice: Choice, Hy: Array, s: Array, sy: Array) -> Update:
    return _update(choice.per_tau, choice.psi, Hy, s, sy, choice.h)


def _update(
    scale: Array, weight: Scalar, image: Array, target: Array, sy: Array, ratio: Array
) -> Update:
    # Each vector is scaled like a square root of M, so nothing overflows before M does.
    unit, root = lax.rsqrt(sy), jnp.sqrt(ratio)
    old, new = image * (unit / root), target * unit
    return Update(scale, weight, old, root * new - old, new, root)


def _rank_one(factor: Array, weight: Scalar, vector: Array) -> Array:
    """The Cholesky factor of LLᵀ + weight·vvᵀ, with no sequential loop but the solve.

    With Lp = v this is L times the factor of I + weight·ppᵀ, whose entries follow from its
    leading minors tⱼ = 1 + weight·(p₁² + … + pⱼ²).
    """
    p = solve_triangular(factor, vector, lower=True)
    squares = weight * p**2
    # A downdate sums from the far end, so that rounding cannot make a minor negative.
    last = jnp.maximum(1 + jnp.sum(squares), jnp.finfo(p.dtype).eps)
    minors = jnp.where(
        weight < 0,
        jnp.append(last - lax.cumsum(squares, reverse=True), last),
        1 + jnp.cumulative_sum(squares, include_initial=True),
    )
    before, after = jnp.sqrt(minors[:-1]), jnp.sqrt(minors[1:])
    later = lax.cumsum(factor[:, 1:] * p[None, 1:], axis=1, reverse=True)
    below = jnp.pad(later, ((0, 0), (0, 1))) * (weight * p / (before * after))[None, :]
    return factor * (after / before)[None, :] + below


def _is(value: Scalar, constant: float) -> bool:
    return isinstance(value, float) and value == constant
