"""What the solver asks of a storage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.node import Node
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
    rescale: Array
    """Unless `learn`, H is multiplied by this. It is 1 except at the start."""


class Storage(Node):
    """A way to keep the curvature, and to apply a rule's τ and φ to it."""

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

    def advance(
        self,
        curvature: Curvature,
        rule: Rule,
        pair: Pair,
        gradient: Array,
        direction: Array,
        accepted: Array,
    ) -> tuple[Curvature, Array]:
        """Update, and give −H₊·`gradient`. `direction` is −H times the old gradient.

        Unless `accepted`, the curvature must not change, and the new direction is ignored.
        """

        def work() -> tuple[Curvature, Array]:
            updated = self.update(curvature, rule, pair)
            return updated, -self.operator(updated)(gradient)

        return lax.cond(accepted, work, lambda: (curvature, direction))


def choose(rule: Rule, pair: Pair, h: Array, log_det: Array | None) -> tuple[Choice, Array | None]:
    """The rule's scalars for a pair, and the log det B that follows."""
    n = pair.s.size
    if log_det is None:
        return rule.choose(pair.b, h, None, n), None
    # Newton's method must not see the NaN of a rejected trial: every lane would wait for it.
    choice = rule.choose(jnp.where(pair.learn, pair.b, 1), jnp.where(pair.learn, h, 1), log_det, n)
    # A `Custom` potential can overflow at an extreme determinant. The update is then unscaled.
    choice = choice._replace(tau=jnp.where(jnp.isfinite(jnp.log(choice.tau)), choice.tau, 1))
    change = jnp.where(pair.learn, choice.log_det_change(n), -n * jnp.log(pair.rescale))
    return choice, log_det + change


def log_det_of_diagonal(n: int, diagonal: Array, wanted: bool) -> Array | None:
    """log det B, where H = diag(`diagonal`)."""
    return -n * jnp.mean(jnp.log(diagonal)) if wanted else None
