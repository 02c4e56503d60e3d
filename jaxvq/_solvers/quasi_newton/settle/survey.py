"""What probes around a fixed x have measured so far, and how far rounding blurs it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL, MEASURED_N
from jaxvq._solvers.quasi_newton.settle.point import Point, typical


class Site(NamedTuple):
    """The point that is surveyed, with values in units of a level that keeps products in range."""

    point: Point
    size: Array
    """The typical size of each variable, which is never zero."""
    terms: Array
    """Their estimate from the last step."""
    symmetric: Array


class Basis(NamedTuple):
    """The Hessian as conjugate steps, one a row, each scaled to |sᵀy| = 1."""

    steps: Array
    changes: Array
    signs: Array
    """The sign of sᵀy, or 0 where that is lost in rounding. The row is then scaled to the noise."""
    slopes: Array
    """gᵀs, once the steps before have taken their share of g."""


class Survey(NamedTuple):
    turn: Array
    """How many seeds and probes of the hunt are done, or −1 once all are."""
    tries: Array
    on_floor: Array
    """Whether this probe is what the basis left of a seed."""
    reach: Array
    """How far a seed moves each variable."""
    response: Array
    """How much that variable's slope rises over it."""
    miss: Array
    """The most by which the trapezoid rule has missed a seed's value."""
    basis: Basis | None
    downhill: Any = None
    """A probe along which the curvature is negative, or zeros."""
    residual: Any = None
    """What the hunt has yet to account for."""
    softest: Any = None
    """How many times softer than the axes the softest of its probes was."""

    @classmethod
    def blank(cls, like: Array) -> "Survey":
        n, zeros, count = like.size, jnp.zeros_like(like), jnp.int32(0)
        basis = None
        if n <= MEASURED_N:
            square = jnp.zeros((n, n), like.dtype)
            basis = Basis(square, square, zeros, zeros)
        no, zero = jnp.bool_(False), jnp.zeros((), like.dtype)
        return cls(count, count, no, zeros, zeros, zero, basis, zeros, zeros, zero)

    @property
    def finished(self) -> Array:
        return self.turn < 0

    @property
    def probed(self) -> Array:
        """The variables that this turn's seed moves."""
        axis = jnp.arange(self.reach.size, dtype=jnp.int32) == self.turn
        return axis | (self.basis is None)

    @property
    def stiffness(self) -> Array:
        """The root of the Hessian's diagonal."""
        return jnp.sqrt(jnp.abs(self.response)) / jnp.sqrt(self.reach)

    def terms(self, x: Array) -> Array:
        return jnp.sum((x * self.stiffness) ** 2)

    def rounding(self, point: Point) -> Array:
        """The rise of the value that one rounding of x, or of the gradient, stands for."""
        return point.limits.eps**2 * (self.terms(point.x) + jnp.abs(point.value))

    def value_rounding(self, point: Point) -> Array:
        """A bound on the rounding of the value, were that a sum of squares."""
        rounding = self.rounding(point)
        return 16 * (jnp.sqrt(rounding) * jnp.sqrt(jnp.abs(point.value)) + rounding)

    def terms_rounding(self, point: Point) -> Array:
        """The same, were it a sum of terms that cancel."""
        return 16 * point.limits.eps * self.terms(point.x)

    def slope_rounding(self, point: Point) -> Array:
        """About the rounding of each entry of the gradient of a sum of squares."""
        root = jnp.sqrt(jnp.abs(point.value))
        return point.limits.eps * (root * self.stiffness + jnp.abs(point.gradient))

    def curvature_rounding(self, point: Point, s: Array) -> Array:
        """A bound on the rounding of sᵀy."""
        return 10 * dot(jnp.abs(s), self.slope_rounding(point)) + 30 * self.rounding(point)

    def shows_zero(self, point: Point) -> Array:
        # A variable's past size does not count where a parabola would dwarf even the first value.
        size = typical(point.x, point.peak)
        is_credible = LOCAL * (size * self.stiffness) ** 2 <= jnp.abs(point.first_value)
        return point.is_zero(self.terms(jnp.where(is_credible, size, point.x)))

    def shows_cancelling(self, point: Point) -> Array:
        """Whether the miss is more than a local probe's whole rise, as where large terms cancel."""
        above = self.miss > point.limits.reach**2 * self.terms(point.x)
        return above & (jnp.abs(point.value) <= point.cancelled)

    def shown_rounding(self, point: Point) -> Array:
        """The rounding of terms that cancel, as the seeds have shown it.

        In float32 that is a good share of a seed's rise, and a lesser miss is only a bend.
        """
        bend = LOCAL * self.terms(self.reach) if point.limits.is_coarse else 0
        return jnp.minimum(4 * self.miss - bend, self.terms_rounding(point))

    def noise(self, point: Point, stalled: Array) -> Array:
        """The value's rounding. A miss may be a bend, and counts in full only once `stalled`."""
        most = jnp.where(stalled, self.terms_rounding(point) + point.cancelled, 0)
        return jnp.minimum(4 * self.miss, most + self.value_rounding(point))
