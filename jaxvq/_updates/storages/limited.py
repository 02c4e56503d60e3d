"""Limited memory: the latest pairs, each with its τ."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common import checks
from jaxvq._common.arrays import dot, matmul, matvec
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages.base import Pair, Storage, choose, log_det_of_diagonal


class Pairs(NamedTuple):
    """A ring of pairs scaled to sᵀy = 1. An empty slot has s = y = 0 and τ = 1."""

    s: Array
    y: Array
    overlaps: Array
    """sᵢᵀyⱼ where pair i is older than pair j, and otherwise 0."""
    tau: Array
    base: Array
    """The diagonal of the H that the pairs update: a vector, or one number for all."""
    seen: Array
    log_det: Array | None


class LimitedMemory(Storage):
    """Keep the last `size` steps instead of a matrix: O(size·n) time and memory.

    Until the memory is full this is the dense update exactly. From then on the directions that no
    pair covers are scaled by the newest sᵀy/yᵀy, as in L-BFGS. It represents `VBFGS` and `SSBFGS`.
    """

    _static: ClassVar[tuple[str, ...]] = ("size",)

    is_large: ClassVar[bool] = True

    size: int = 10

    def __post_init__(self) -> None:
        checks.count("size", self.size, 1)

    def check(self, rule: Rule) -> None:
        if not rule.bfgs_form:
            raise ValueError(
                f"Limited memory cannot represent {type(rule).__name__}. Use VBFGS or SSBFGS "
                "('vbfgs', 'bfgs', 'ssbfgs'), or a dense storage."
            )

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Pairs:
        return Pairs(
            s=jnp.zeros((self.size, n), diagonal.dtype),
            y=jnp.zeros((self.size, n), diagonal.dtype),
            overlaps=jnp.zeros((self.size, self.size), diagonal.dtype),
            tau=jnp.ones(self.size, diagonal.dtype),
            base=diagonal,
            seen=jnp.zeros((), jnp.int32),
            log_det=log_det_of_diagonal(n, diagonal, with_log_det),
        )

    def inverse(self, curvature: Pairs) -> None:
        return None

    def diagonal(self, curvature: Pairs) -> Array:
        return curvature.base / jnp.prod(curvature.tau)

    def operator(self, curvature: Pairs) -> Callable[[Array], Array]:
        s, y, overlaps, tau, base, seen, _ = curvature
        slots = jnp.arange(self.size, dtype=jnp.int32)
        age, oldest_first = (seen - 1 - slots) % self.size, (seen + slots) % self.size
        # The product of τ over each pair and the older ones.
        growth = jnp.prod(jnp.where(age[None, :] >= age[:, None], tau[None, :], 1), axis=1)

        def substitute(matrix: Array, known: Array, order: Array) -> Array:
            """Solve (I + matrix)·u = known, which is triangular when taken in `order`."""
            return lax.scan(lambda u, k: (u - matrix[:, k] * u[k], None), known, order)[0]

        def two_loops(vector: Array) -> Array:
            """The two-loop recursion, run on `overlaps` so that each ring is read only twice."""
            alpha = substitute(overlaps, matvec(s, vector), oldest_first[::-1])
            vector = base * (vector - matmul(alpha, y))
            beta = substitute(overlaps.T, growth * alpha - matvec(y, vector), oldest_first)
            return (vector + matmul(beta, s)) / jnp.prod(tau)

        return two_loops

    def update(self, curvature: Pairs, rule: Rule, pair: Pair) -> Pairs:
        choice, log_det = choose(rule, pair, 1 / pair.b, curvature.log_det)
        slot, unit = curvature.seen % self.size, lax.rsqrt(pair.sy)

        def put(ring: Array, entry: Array) -> Array:
            return ring.at[jnp.where(pair.learn, slot, self.size)].set(entry, mode="drop")

        y, tau = unit * pair.y, put(curvature.tau, choice.tau)
        s = put(curvature.s, unit * pair.s)
        overlaps = put(curvature.overlaps.T, matvec(s, y)).T
        forgets = pair.learn & (curvature.seen >= self.size)
        return Pairs(
            s=s,
            y=put(curvature.y, y),
            overlaps=put(overlaps, jnp.zeros_like(tau)),
            tau=tau,
            base=curvature.base
            * jnp.where(forgets, jnp.prod(tau) / dot(y, curvature.base * y), pair.factor),
            seen=jnp.where(pair.learn, curvature.seen + 1, curvature.seen),
            log_det=log_det,
        )

    def advance(
        self, curvature: Pairs, rule: Rule, pair: Pair, gradient: Array, direction: Array
    ) -> tuple[Pairs, Array]:
        # The update stays outside the branch, through which the whole ring would be copied.
        curvature = self.update(curvature, rule, pair)
        return curvature, -lax.cond(pair.moves, self.operator(curvature), jnp.zeros_like, gradient)
