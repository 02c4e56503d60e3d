"""Directions under minibatch noise: momentum, whitened by one factor for each axis of each array.

The Kronecker product of the factors is the matrix nearest to the gradients' second moment in the
log-determinant divergence, the one that BFGS minimises. That is KL-Shampoo (Lin et al.,
arXiv:2509.03378). Each factor is the second moment along its axis, with the other axes whitened.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvq._common.arrays import matmul, max_norm, promoting, select, when
from jaxvq._common.layout import Layout

_MOMENTUM = 0.9

# A step is as long as its unit times this, times the share of the gradients that their mean keeps.
# So 0.1 suits most networks, as it does without noise.
_GAIN = 1.5

# The weight of the newest gradient in the running mean of their sizes.
_NEWEST = 0.02

# A factor remembers so many gradients, or enough of them for so many samples of each dimension.
_MEMORY, _SAMPLES = 20, 2

# Roots are renewed once in so many steps, or in a quarter as many as their axis is long.
_PERIOD = 5

# No eigenvalue counts as less than this share of the largest, which is ten roundings of float32.
_FLOOR = 1e-6

# An axis gets a diagonal factor if it is longer than this, or if a whole one would hold more than
# four times its array and more than that array's share of so many numbers.
_LONGEST, _SPARE = 1024, 2**21


class Factors(NamedTuple):
    """Those of one array: a matrix or a diagonal for each of its axes."""

    moments: tuple[Array, ...]
    roots: tuple[Array, ...]
    """Their inverse square roots, as last computed."""
    unit: Array
    """The root mean square of a full step."""
    size: Array
    """A running mean of the gradient's magnitude."""


class Whitening(NamedTuple):
    seen: Array
    momentum: tuple[Array, ...]
    factors: tuple[Factors, ...]


def first_whitening(layout: Layout, x: Array) -> Whitening:
    arrays = _arrays(layout, x)

    def factors(array: Array) -> Factors:
        room = min(max(4 * array.size, _SPARE // len(arrays)), _LONGEST**2)
        ones = tuple(
            jnp.eye(d, dtype=x.dtype) if 1 < d * d <= room else jnp.ones(d, x.dtype)
            for d in array.shape
        )
        # A weight is drawn to about the size that it will need, unless it starts at zero.
        unit = jnp.maximum(_rms(array), max(array.shape) ** -0.5)
        return Factors(ones, ones, unit, jnp.zeros_like(unit))

    return Whitening(jnp.int32(0), tuple(map(jnp.zeros_like, arrays)), tuple(map(factors, arrays)))


@promoting
def whitened_ascent(layout: Layout, state: Whitening, gradient: Array) -> tuple[Array, Whitening]:
    """The direction of ascent, and the state that has taken in this finite gradient."""
    directions, momenta, factors = [], [], []
    for g, momentum, old in zip(_arrays(layout, gradient), *state[1:], strict=True):
        momentum = momentum + (1 - _MOMENTUM) * (g - momentum)
        weight = jnp.maximum(_NEWEST, 1 / (state.seen + 1).astype(g.dtype))
        size, kept = _magnitude(g), _magnitude(momentum)
        new = _learned(old, g / size, state.seen)._replace(
            size=old.size + weight * (size - old.size)
        )
        white = _whitened(momentum / kept, new.roots)
        length = _GAIN * new.unit * jnp.minimum(kept / new.size, 1)
        directions.append(white.ravel() * jnp.where(_rms(white) > 0, length / _rms(white), 0))
        momenta.append(momentum)
        factors.append(new)
    state = Whitening(optax.safe_increment(state.seen), tuple(momenta), tuple(factors))
    return jnp.concatenate(directions), state


def _learned(factors: Factors, gradient: Array, seen: Array) -> Factors:
    """A gradient with many samples of each dimension stands for some that are skipped."""
    longest = max((len(a) for a in factors.moments if a.ndim == 2), default=1)
    period = max(_PERIOD, longest // 4)
    stride = max(1, min(period, gradient.size // longest) // 16)

    def average() -> tuple[Array, ...]:
        moments = []
        for axis, old in enumerate(factors.moments):
            rows = jnp.moveaxis(_whitened(gradient, factors.roots, axis), axis, 0).reshape(
                len(old), -1
            )
            new = matmul(rows, rows.T) if old.ndim == 2 else jnp.sum(rows**2, axis=1)
            # With all samples at one size, neither an outlier nor the start outweighs the others.
            size = jnp.sum(rows**2) / len(old)
            memory = max(_MEMORY, _SAMPLES * (len(old) if old.ndim == 2 else 50) / rows.shape[1])
            weight = jnp.maximum(1 / memory, 1 / (2 + (seen // stride).astype(old.dtype)))
            moments.append(jnp.where(size > 0, old + weight * (new / size - old), old))
        return tuple(moments)

    moments = (
        average() if stride == 1 else lax.cond(seen % stride == 0, average, lambda: factors.moments)
    )
    is_due = (seen % period == 0) | ((seen < period) & (seen & (seen - 1) == 0))
    roots = lax.cond(is_due, lambda: tuple(map(_inverse_root, moments)), lambda: factors.roots)
    return factors._replace(moments=moments, roots=roots)


def _inverse_root(moment: Array) -> Array:
    if moment.ndim == 1:
        return lax.rsqrt(jnp.maximum(moment, _FLOOR * jnp.max(moment)))
    values, vectors = jnp.linalg.eigh(moment, symmetrize_input=False)
    return matmul(vectors * _inverse_root(values)[None, :], vectors.T)


def _whitened(array: Array, roots: tuple[Array, ...], but: int | None = None) -> Array:
    for axis, root in enumerate(roots):
        if axis == but:
            continue
        if root.ndim == 1:
            array = array * lax.broadcast_in_dim(root, array.shape, (axis,))
        elif axis == 0:
            array = jnp.tensordot(root, array, 1, precision=lax.Precision.HIGHEST)
        else:
            product = jnp.tensordot(array, root, (axis, 0), precision=lax.Precision.HIGHEST)
            array = jnp.moveaxis(product, -1, axis)
    return array


def _arrays(layout: Layout, vector: Array) -> list[Array]:
    """The leaves as real arrays, without axes of length 1."""
    arrays = []
    for part, shape in zip(layout.split(vector), layout.shapes, strict=True):
        if part.size:
            shape = *shape, part.size // math.prod(shape)
            arrays.append(part.reshape([d for d in shape if d > 1] or [1]))
    return arrays


def _magnitude(array: Array) -> Array:
    """Dividing by it keeps squares in range."""
    return jnp.maximum(jnp.mean(jnp.abs(array)), 8 * jnp.finfo(array.dtype).tiny)


def _rms(array: Array) -> Array:
    return jnp.sqrt(jnp.mean(array**2))


# The first change may be a resampling of the points, so it takes two in a row to show noise.
_SURE = 2

# If a later link moves the parameters during a rest, a clean gradient changes by no more than this
# many times what such a move did before.
_STEEPER = 30

PERIOD = 64
"""Under noise, one update in so many is a rest."""


class NoiseTest(NamedTuple):
    changes: Array
    """Rests in a row over which the gradient has changed."""
    since: Array
    """Updates since the last rest."""
    move: Array
    turn: Array
    """How far the parameters and the gradient last went."""
    peak: Array
    """The largest gradient so far. A device that sums in any order repeats only to its rounding."""
    whitening: Whitening

    @classmethod
    def first(cls, layout: Layout, x: Array) -> "NoiseTest":
        move, turn, peak = jnp.zeros(3, x.dtype)
        return cls(jnp.int32(0), jnp.int32(0), move, turn, peak, first_whitening(layout, x))

    @property
    def is_sure(self) -> Array:
        return self.changes >= _SURE

    @property
    def wants_a_rest(self) -> Array:
        return jnp.where(self.is_sure, self.since + 1 >= PERIOD, self.changes > 0)

    @promoting
    def observed(
        self, has_rested: Array, s: Array, y: Array, gradient: Array
    ) -> tuple["NoiseTest", Array]:
        """After the parameters change by s and the gradient by y. Also if both are finite."""
        move, turn, peak = max_norm(s), max_norm(y), jnp.maximum(self.peak, max_norm(gradient))
        has_changed = (move == 0) | (_STEEPER * self.turn * (move / self.move) < turn)
        has_changed &= turn > 4 * jnp.finfo(y.dtype).eps * peak
        changes = jnp.where(has_changed, jnp.minimum(self.changes + 1, _SURE), 0)
        changes = jnp.where(has_rested, changes, self.changes)
        since = (self.since + 1) * ~has_rested
        move, turn = select(has_rested, (self.move, self.turn), (move, turn))
        is_finite = jnp.isfinite(jnp.sum(0 * s + 0 * y))
        fields = select(is_finite, (changes, since, move, turn, peak), self[:-1])
        return NoiseTest(*fields, self.whitening), is_finite  # type: ignore[call-arg]

    def whiten(self, layout: Layout, gradient: Array, is_due: Array) -> tuple[Array, "NoiseTest"]:
        """The direction of ascent under noise, or zeros unless it `is_due`."""
        direction, whitening = when(
            is_due,
            lambda carry: whitened_ascent(layout, carry[1], carry[0]),
            (jnp.where(is_due, gradient, 0), self.whitening),
        )
        return direction, self._replace(whitening=whitening)
