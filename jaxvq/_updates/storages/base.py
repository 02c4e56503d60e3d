"""What the solver asks of a storage."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import when
from jaxvq._common.layout import Struct
from jaxvq._updates.formulas import Choice
from jaxvq._updates.rules import Rule

Curvature = Any
"""A storage's state: a `NamedTuple` of arrays, with a field `log_det`."""


class Pair(NamedTuple):
    """A step and the change of gradient along it. Unless `learn`, these may be anything."""

    s: Array
    y: Array
    sy: Array
    b: Array
    """sᵀBs/sᵀy, which the solver knows without B."""
    learn: Array
    rescale: Array | None = None
    """Unless `learn`, H is multiplied by this."""
    moves: Array | bool = True
    """Whether the trial was accepted. If not, the curvature stays, and no direction is wanted."""

    @property
    def factor(self) -> Array:
        return jnp.ones_like(self.sy) if self.rescale is None else self.rescale


class Storage(Struct):
    """A way to keep the curvature, and to apply a rule's τ and φ to it."""

    is_large: ClassVar[bool] = False
    """Whether a copy of the state, which XLA makes at a branch, would cost more than a step."""

    def check(self, rule: Rule) -> None:
        """Refuse a rule that this storage cannot represent."""

    def init(self, n: int, diagonal: Array, with_log_det: bool) -> Curvature:
        """The curvature whose H is diagonal. `diagonal` has the shape (n,) or ()."""
        raise NotImplementedError

    def init_from_matrix(self, inverse: Array, with_log_det: bool) -> Curvature:
        """The curvature whose H is `inverse`."""
        raise NotImplementedError

    def operator(self, curvature: Curvature) -> Callable[[Array], Array]:
        """The function v ↦ Hv."""
        raise NotImplementedError

    def update(self, curvature: Curvature, rule: Rule, pair: Pair) -> Curvature:
        raise NotImplementedError

    def inverse(self, curvature: Curvature) -> Array | None:
        """H as a matrix, if the storage has one."""
        raise NotImplementedError

    def diagonal(self, curvature: Curvature) -> Array:
        """That of H, or an estimate."""
        matrix = self.inverse(curvature)
        assert matrix is not None
        return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)

    def fresh(self, like: Curvature, diagonal: Array) -> Curvature:
        """Determinants are measured from this H, so that no potential depends on the units."""
        log_det = None if like.log_det is None else jnp.zeros_like(like.log_det)
        return self.init(diagonal.size, diagonal, False)._replace(log_det=log_det)

    def restart(self, curvature: Curvature, diagonal: Array, condition: Array) -> Curvature:
        return when(condition, lambda old: self.fresh(old, diagonal), curvature)

    def advance(
        self, curvature: Curvature, rule: Rule, pair: Pair, gradient: Array, direction: Array
    ) -> tuple[Curvature, Array]:
        """Update, and give −H₊·`gradient`. `direction` is −H times the old gradient."""

        def work() -> tuple[Curvature, Array]:
            updated = self.update(curvature, rule, pair)
            return updated, -self.operator(updated)(gradient)

        return lax.cond(pair.moves, work, lambda: (curvature, direction))


def choose(rule: Rule, pair: Pair, h: Array, log_det: Array | None) -> tuple[Choice, Array | None]:
    """The rule's scalars for a pair, and the log det B that follows."""
    n = pair.s.size
    if log_det is None:
        return rule.choose(pair.b, h, None, n), None
    # Newton's method must not see the NaN of a rejected trial: every lane would wait for it.
    choice = rule.choose(jnp.where(pair.learn, pair.b, 1), jnp.where(pair.learn, h, 1), log_det, n)
    # A `Custom` potential can overflow at an extreme determinant. The update is then unscaled.
    tau = jnp.where(jnp.isfinite(jnp.log(choice.tau)), choice.tau, 1)
    choice = choice._replace(tau=tau, per_tau=1 / tau)
    change = jnp.where(pair.learn, choice.log_det_change(n), -n * jnp.log(pair.factor))
    return choice, log_det + change


def log_det_of_diagonal(n: int, diagonal: Array, wanted: bool) -> Array | None:
    """log det B, where H = diag(`diagonal`)."""
    return -n * jnp.mean(jnp.log(diagonal)) if wanted else None
