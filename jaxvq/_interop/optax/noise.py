"""Whether a loop's gradients are noisy. Now and then it rests for a step, to see if they repeat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import max_norm, promoting, select, when
from jaxvq._common.layout import Layout
from jaxvq._interop.optax import kronecker

# The first change may be a resampling of the points, so it takes two in a row to show noise.
_SURE = 2

# If a later link moves the parameters during a rest, a clean gradient changes by no more than this
# many times what such a move did before.
_STEEPER = 30

PERIOD = 64
"""Under noise, one update in so many is a rest."""


class Noise(NamedTuple):
    changes: Array
    """Rests in a row over which the gradient has changed."""
    since: Array
    """Updates since the last rest."""
    move: Array
    turn: Array
    """How far the parameters and the gradient last went."""
    peak: Array
    """The largest gradient so far. A device that sums in any order repeats only to its rounding."""
    whitening: kronecker.Whitening

    @classmethod
    def first(cls, layout: Layout, x: Array) -> "Noise":
        move, turn, peak = jnp.zeros(3, x.dtype)
        return cls(jnp.int32(0), jnp.int32(0), move, turn, peak, kronecker.start(layout, x))

    @property
    def is_sure(self) -> Array:
        return self.changes >= _SURE

    @property
    def wants_a_rest(self) -> Array:
        return jnp.where(self.is_sure, self.since + 1 >= PERIOD, self.changes > 0)

    @promoting
    def observed(
        self, has_rested: Array, s: Array, y: Array, gradient: Array
    ) -> tuple["Noise", Array]:
        """After the parameters change by s and the gradient by y. Also if both are finite."""
        move, turn, peak = max_norm(s), max_norm(y), jnp.maximum(self.peak, max_norm(gradient))
        has_changed = (move == 0) | (_STEEPER * self.turn * (move / self.move) < turn)
        has_changed &= turn > 4 * jnp.finfo(y.dtype).eps * peak
        changes = jnp.where(has_changed, jnp.minimum(self.changes + 1, _SURE), 0)
        changes, since = (
            jnp.where(has_rested, changes, self.changes),
            (self.since + 1) * ~has_rested,
        )
        move, turn = select(has_rested, (self.move, self.turn), (move, turn))
        is_finite = jnp.isfinite(jnp.sum(0 * s + 0 * y))
        fields = select(is_finite, (changes, since, move, turn, peak), self[:-1])
        return Noise(*fields, self.whitening), is_finite  # type: ignore[call-arg]

    def whiten(self, layout: Layout, gradient: Array, is_due: Array) -> tuple[Array, "Noise"]:
        """The direction of ascent under noise, or zeros unless it `is_due`."""
        direction, whitening = when(
            is_due,
            lambda carry: kronecker.advance(layout, carry[1], carry[0]),
            (jnp.where(is_due, gradient, 0), self.whitening),
        )
        return direction, self._replace(whitening=whitening)
