"""A constrained problem near x as one with bounds alone, for the certificate.

Each active row takes the place of one variable, which then moves so as to keep that row's value, as
in the reduced gradient method (Abadie and Carpentier 1969). The row's own coordinate is its slack,
which has a bound, and whose slope is the multiplier. The Hessian is that of the Lagrangian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, dot, matvec, max_norm
from jaxvq._solvers import certificate
from jaxvq._solvers.box import Box
from jaxvq._solvers.sqp.qp import at, indices, largest
from jaxvq._solvers.sqp.state import Evaluation, SqpSettings

# Newton's steps that may be taken back onto the active rows.
RESTORATIONS = 4

# The preference against giving a row a variable that is on a bound.
_LAST_RESORT = 1e-3

# The reduced gradient is wrong by about the cube of this.
_MOST_TURN = 3e-3


class Reduction(NamedTuple):
    """To first order, the coordinates u stand for x = `origin` + `basis`·(u − `origin`)."""

    origin: Array
    basis: Array
    owner: Array
    """The row of each coordinate, or −1."""
    side: Array
    rate: Array
    """The change of that row for a change of 1."""
    multipliers: Array
    region: Box
    size: Array
    jacobian: Array

    @classmethod
    def at(
        cls, settings: SqpSettings, here: Evaluation, is_held: Array, is_pinned: Array, size: Array
    ) -> "Reduction":
        """The rows that are held come first, and then those that only touch a side."""
        (lower, upper), x, m = settings.sides, here.x, here.rows.size
        box = settings.box or Box.open(x)
        is_below = here.rows - lower <= upper - here.rows
        sides = jnp.where(is_below, lower, upper)
        touches = ~is_held & (jnp.abs(here.rows - sides) <= settings.allowance(here, size))
        is_inside = (box.lower < x) & (x < box.upper)
        weights = size * jnp.where(is_inside, 1, _LAST_RESORT * ~is_pinned)

        def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            i, is_first = jnp.where(k < m, k, k - m), k < m

            def pivot(basis: Array, owner: Array) -> tuple[Array, Array]:
                normal = here.jacobian[i]
                rates, may = matvec(basis.T, normal), (owner < 0) & (is_first | is_inside)
                best, j = largest(jnp.where(may, jnp.abs(rates) * weights, 0))
                is_new = best > settings.slope_eps**0.7 * max_norm(normal * weights)
                is_own, rate = (indices(x) == j) & is_new, at(rates, j)
                sign = jnp.where((rate > 0) == is_below[i], 1, -1)
                shares = jnp.where(is_new, jnp.where(is_own, 1 - sign, rates / rate), 0)
                basis -= at(basis.T, j)[:, None] * shares[None, :]
                return basis, jnp.where(is_own, i, owner)

            return lax.cond(
                jnp.where(is_first, is_held[i], touches[i]), pivot, lambda *same: same, *carry
            )

        first = jnp.eye(x.size, dtype=x.dtype), jnp.full(x.size, -1, jnp.int32)
        basis, owner = lax.fori_loop(jnp.int32(0), jnp.int32(2 * m), eliminate, first)
        is_slack, row = owner >= 0, jnp.maximum(owner, 0)
        rate = jnp.where(is_slack, jnp.sum(here.jacobian[row] * basis.T, axis=1), 1)
        forces = matvec(basis.T, here.gradient) / rate
        multipliers = _by_row(owner, forces, m)
        room = (upper - lower)[row] / jnp.abs(rate)
        region = Box(jnp.where(is_slack, x, box.lower), jnp.where(is_slack, x + room, box.upper))
        return cls(x, basis, owner, sides[row], rate, multipliers, region, size, here.jacobian)

    def guess(self, settings: SqpSettings, u: Array) -> Array:
        x = self.origin + matvec(self.basis, u - self.origin)
        return settings.allowed(jnp.where(self.owner < 0, u, x))

    def misses(self, u: Array, seen: Evaluation) -> Array:
        """By how much each coordinate's row is off the value that u gives it."""
        wanted = self.side + self.rate * (u - self.origin)
        return jnp.where(self.owner < 0, 0, seen.rows[jnp.maximum(self.owner, 0)] - wanted)

    def restored(
        self, settings: SqpSettings, u: Array, seen: Evaluation, tries: Array
    ) -> tuple[Array, Array]:
        """A point nearer to the rows, and whether it is worth an evaluation."""
        misses, allowance = self.misses(u, seen), settings.allowance(seen, self.size)
        x = settings.allowed(seen.x - matvec(self.basis, misses / self.rate))
        is_off = jnp.any(8 * jnp.abs(misses) > allowance[jnp.maximum(self.owner, 0)])
        return x, is_off & (tries < RESTORATIONS) & jnp.any(x != seen.x) & jnp.isfinite(jnp.sum(x))

    def reduced(
        self, settings: SqpSettings, u: Array, seen: Evaluation, aux: PyTree
    ) -> certificate.Point:
        """Its value is infinite where a constraint is violated."""
        misses, allowance = self.misses(u, seen), settings.allowance(seen, self.size)
        forces = jnp.where(self.owner < 0, 0, self.multipliers[jnp.maximum(self.owner, 0)])
        for _ in range(2):
            multipliers = _by_row(self.owner, forces, seen.rows.size)
            slopes = matvec(self.basis.T, seen.gradient - matvec(seen.jacobian.T, multipliers))
            gradient = slopes + forces * self.rate
            forces = jnp.where(self.owner < 0, 0, gradient / self.rate)
        # A slope within the rounding of its terms is none.
        terms = jnp.abs(seen.gradient) + matvec(jnp.abs(seen.jacobian).T, jnp.abs(self.multipliers))
        terms = matvec(jnp.abs(self.basis).T, terms)
        is_rounding = jnp.abs(gradient) <= 2 * settings.slope_eps * terms
        holds = jnp.all(settings.violations(seen.rows) <= allowance)
        value = jnp.where(holds, seen.value - dot(forces, misses), jnp.inf)
        return certificate.Point(u, value, jnp.where(is_rounding, 0, gradient), (seen, aux))

    def serves(self, settings: SqpSettings, point: certificate.Point) -> Array:
        """Whether the active rows are met there, and have turned too little to matter."""
        turn, normal = (
            jnp.max(jnp.abs(a) * self.size[None, :], axis=1)
            for a in (point.aux[0].jacobian - self.jacobian, self.jacobian)
        )
        allowance = settings.allowance(point.aux[0], self.size)[jnp.maximum(self.owner, 0)]
        are_met = jnp.all(jnp.abs(self.misses(point.x, point.aux[0])) <= 4 * allowance)
        return are_met & jnp.all((turn <= _MOST_TURN * normal) | (self.multipliers == 0))

    def multipliers_at(self, point: certificate.Point) -> Array:
        is_held = self.region.holds(point.x, point.gradient)
        return _by_row(
            self.owner, jnp.where(is_held, point.gradient / self.rate, 0), self.multipliers.size
        )


def _by_row(owner: Array, values: Array, m: int) -> Array:
    is_own = jnp.arange(m, dtype=jnp.int32)[:, None] == owner[None, :]
    return jnp.sum(jnp.where(is_own, values[None, :], 0), axis=1)
