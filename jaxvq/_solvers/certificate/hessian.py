"""The true Hessian A on the free variables, from its products: whole, or by conjugate gradients.

Either way it comes as `rows`: directions with vᵀAv = 1 if they are firm. A soft direction has too
little curvature for a Newton step, or a negative one, and is left to the probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, matmul, matvec, max_norm, select
from jaxvq._solvers.certificate.site import Site, pattern

# A pivot below this share of its terms waits for the others, as in threshold pivoting (Duff,
# Erisman and Reid, Direct Methods for Sparse Matrices, section 5.4).
_WAITS = 0.1

# Beside a curved valley of minima the curvature along it is not zero, but about the gradient over
# the valley's radius. This allows for radii down to a thirtieth of x.
_TIGHTEST_BEND = 30

# Conjugate gradients have seen every direction once they shrink entries near ±1 to this length.
_RELAXED = 0.1

_MOST_TO_RELAX = 40


class Whole(NamedTuple):
    """The axes, made conjugate by Gram–Schmidt (Fox, Huskey and Wilkinson 1948): A⁻¹ = rowsᵀrows.

    Each product is taken along a finished direction, so a narrow valley's curvature is measured
    along its floor, and is not the small difference of large numbers.
    """

    rows: Array
    images: Array
    """A times each firm row, and zeros for the others."""
    diagonal: Array
    is_firm: Array
    is_soft: Array
    curves_down: Array
    tries: Array
    """How many more products each variable may take."""

    @classmethod
    def begin(cls, site: Site) -> "Whole":
        x, no = site.point.x, jnp.zeros_like(site.held)
        square = jnp.zeros_like(x, shape=(x.size, x.size))
        return cls(square, square, 0 * site.peak, no, no, no, jnp.where(site.held, 0, jnp.int32(2)))

    @property
    def goes_on(self) -> Array:
        return jnp.any(self.tries > 0)

    @property
    def next(self) -> Array:
        return lax.argmax(self.tries, 0, jnp.int32)

    def direction(self, site: Site, j: Array | int | None = None) -> Array:
        j = self.next if j is None else j
        axis = jnp.arange(self.tries.size, dtype=jnp.int32) == j
        return (axis & ~site.held) - matvec(self.rows.T, self.images[:, j])

    def take(self, site: Site, v: Array, image: Array, j: Array | int | None = None) -> "Whole":
        """Take in `image` = Av, for the direction of variable j."""
        j = self.next if j is None else j
        axis = (jnp.arange(self.tries.size, dtype=jnp.int32) == j) & ~site.held
        image, column = jnp.where(site.held, 0, image), self.images[:, j]
        entry = dot(v, image) + dot(column, column)
        diagonal = jnp.where(axis & jnp.isfinite(entry), entry, self.diagonal)
        image = self._shifted(site, diagonal, v, image)
        pivot, terms = dot(v, image), dot(v * jnp.abs(diagonal), v)
        is_firm, waits, curvature = self._judged(site, diagonal, v, pivot, terms, axis)
        is_firm &= pivot < jnp.inf
        unit = lax.rsqrt(curvature)
        return self._replace(
            rows=self.rows.at[j].set(jnp.where(unit < jnp.inf, unit * v, 0)),
            images=self.images.at[j].set(jnp.where(is_firm, unit * image, 0)),
            diagonal=diagonal,
            is_firm=jnp.where(axis, is_firm, self.is_firm),
            is_soft=jnp.where(axis, ~is_firm, self.is_soft),
            curves_down=jnp.where(axis, pivot <= -curvature, self.curves_down),
            tries=jnp.where(axis, jnp.int32(waits), self.tries),
        )

    def _shifted(self, site: Site, diagonal: Array, v: Array, image: Array) -> Array:
        return image

    def _judged(
        self, site: Site, diagonal: Array, v: Array, pivot: Array, terms: Array, axis: Array
    ) -> tuple[Array, Array | bool, Array]:
        """Whether a direction is firm, whether it waits, and the curvature that scales its row."""
        bend = _TIGHTEST_BEND * site.pull / dot(site.peak * jnp.abs(diagonal), site.peak)
        cutoff = jnp.maximum(site.precision.flat, jnp.fmin(bend, _WAITS**2)) * terms
        # A variable with next to no effect makes a poor pivot too.
        large = max_norm(v * (1 / site.peak)) ** 2 * site.energy
        poor = _WAITS * jnp.maximum(terms, site.is_final * site.precision.short * large)
        waits = (pivot > cutoff) & (pivot <= poor) & jnp.any(axis & (self.tries > 1))
        curvature = jnp.fmax(jnp.abs(pivot), cutoff)
        curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, large)
        return (pivot > cutoff) & ~waits, waits, curvature

    def basis(self, site: Site) -> "Whole":
        return self

    def diagonal_at(self, site: Site) -> Array:
        return self.diagonal

    def distance(self, site: Site) -> Array:
        """The length of Newton's step, in the units of `whiten`."""
        return max_norm(self.whiten(site, site.gradient))

    def whiten(self, site: Site, gradient: Array) -> Array:
        """The gradient in units in which the firm curvatures are 1."""
        return jnp.where(self.is_firm, matvec(self.rows, jnp.where(site.held, 0, gradient)), 0)

    def newton_step(self, site: Site, whitened: Array) -> Array:
        return -matvec(self.rows.T, whitened)

    def offset(self, site: Site) -> Array:
        """A move of 1, in those units, along every firm direction."""
        signs = jnp.where(self.whiten(site, site.gradient) > 0, 1, -1)
        return self.newton_step(site, jnp.where(self.is_firm, signs, 0).astype(self.rows.dtype))

    def predicted(self, site: Site, move: Array) -> Array:
        """The whitened change of the gradient over a move that is about a multiple of `offset`."""
        return matvec(self.images, move)

    def reaches(self, site: Site) -> Array:
        """The largest share of its peak by which each row changes a variable."""
        return jnp.max(jnp.abs(self.rows) * (1 / site.peak)[None, :], axis=1)

    def with_least_curvature(self, site: Site) -> "Whole":
        """With no less curvature than a descent begins with, so that no step is thrown far."""
        shares = lax.rsqrt(jnp.fmax(site.pull * self.reaches(site) ** 2, 1))
        return self._replace(rows=shares[:, None] * self.rows)

    def inverse(self, site: Site) -> Array:
        """A⁻¹, made positive definite where A is soft or a bound holds."""
        held = jnp.where(site.held, site.peak / site.energy * site.peak, 0)
        eye = jnp.eye(held.size, dtype=bool)
        return matmul(self.rows.T, self.rows) + jnp.where(eye, held[None, :], 0)


class Regular(Whole):
    """The Hessian in n products, for a minimum at which every direction is firm."""

    def _judged(
        self, site: Site, diagonal: Array, v: Array, pivot: Array, terms: Array, axis: Array
    ) -> tuple[Array, Array | bool, Array]:
        return pivot > site.precision.flat * terms, False, pivot


class Shifted(Regular):
    """For a minimum with symmetries: A + S in n products, for a small diagonal S.

    That has no small pivot, and (A + S)⁻¹S keeps the level part of a move and drops the rest.
    """

    def basis(self, site: Site) -> Whole:
        """With one more row, which mixes the level directions."""
        mixed = jnp.where(site.held, 0, site.peak * pattern(site.peak.size, site.peak))
        mixed = lax.fori_loop(0, 3, lambda _, move: self._level_part(site, move), mixed)
        rows = jnp.concatenate([self.rows, mixed[None]])
        levels = jnp.sum(self.rows**2 * _shift(site, self.diagonal)[None, :])
        is_soft = jnp.append(self.is_soft, levels > _WAITS)
        is_firm = jnp.append(self.is_firm, False)
        return Whole(rows, jnp.zeros_like(rows), self.diagonal, is_firm, *[is_soft] * 3)

    def offset(self, site: Site) -> Array:
        offset = super().offset(site)
        return offset - self._level_part(site, offset)

    def predicted(self, site: Site, move: Array) -> Array:
        return super().predicted(site, move) - matvec(self.rows, _shift(site, self.diagonal) * move)

    def _level_part(self, site: Site, move: Array) -> Array:
        return matvec(self.rows.T, matvec(self.rows, _shift(site, self.diagonal) * move))

    def _shifted(self, site: Site, diagonal: Array, v: Array, image: Array) -> Array:
        return image + _shift(site, diagonal) * v


def _shift(site: Site, diagonal: Array) -> Array:
    """Some times the curvature that the gradient leaves along a valley of minima.

    A step from beside the valley slides along it by the pull over this, so it has a floor.
    """
    return 2 * site.pull / site.peak**2 + max(2e-4, site.precision.rounding) * jnp.abs(diagonal)


class Krylov(NamedTuple):
    """Two runs of conjugate gradients, in memory that is linear in n.

    The first takes a random vector down the quadratic ½uᵀAu. What it leaves is the softest
    direction, and it meets any clear negative curvature. The second finds Newton's step.
    """

    u: Array
    residual: Array
    search: Array
    size: Array
    """residualᵀH·residual."""
    calls: Array
    """Products in this run."""
    run: Array
    budget: Array
    """Of the second run."""
    start_image: Array
    """A times the random vector."""
    response: Array
    """The most that each slope has changed for a move of 1, both in units of the `spread`."""
    softest: Array
    """Zeros if every direction is firm."""

    @classmethod
    def begin(cls, site: Site, budget: Array | int = _MOST_TO_RELAX) -> "Krylov":
        u, count = _random(site), jnp.int32(0)
        budget = jnp.maximum(budget, jnp.int32(_MOST_TO_RELAX))
        return cls(u, 0 * u, u, 0 * u[0], count, count, budget, 0 * u, 0 * u, 0 * u)

    @property
    def goes_on(self) -> Array:
        return self.run < 2

    def direction(self, site: Site) -> Array:
        return self.search

    def take(self, site: Site, v: Array, image: Array) -> "Krylov":
        assert site.precondition is not None
        image, relaxes = jnp.where(site.held, 0, image), self.run == 0
        is_first, curvature = relaxes & (self.calls == 0), dot(v, image)
        is_convex = (curvature > 0) & (curvature < jnp.inf)
        step = jnp.where(is_convex & ~is_first, self.size / curvature, 0)
        u = self.u + step * v
        residual = jnp.where(is_first, -image, self.residual - step * image)
        response = jnp.abs(image) * site.spread / max_norm(v / site.spread)
        start_image = jnp.where(is_first, image, self.start_image)
        now = self._replace(
            u=u, start_image=start_image, response=jnp.fmax(self.response, response)
        )

        is_relaxed = jnp.sum((u / site.spread) ** 2) <= _RELAXED**2
        left, first = (max_norm(now.whiten(site, g)) for g in (residual, site.gradient))
        needed = site.precision.accuracy / max_norm(u / site.sizes(now.diagonal_at(site)))
        is_solved = left <= jnp.minimum(1 / 16, needed / 16) * first
        is_over = self.calls + 1 >= jnp.where(relaxes, _MOST_TO_RELAX, self.budget)
        ends = jnp.where(relaxes, is_relaxed, is_solved) | is_over | ~is_convex
        softest = jnp.where(relaxes & ends & ~is_relaxed, u, self.softest)

        turns = relaxes & ends
        u, residual = select(turns, (0 * u, -site.gradient), (u, residual))
        pull = jnp.where(site.held, 0, site.precondition(residual))
        size = dot(residual, pull)
        return now._replace(
            u=u,
            residual=residual,
            search=pull + jnp.where(turns | is_first, 0, size / self.size) * v,
            size=size,
            calls=jnp.where(ends, 0, self.calls + 1),
            run=self.run + jnp.where(turns & ~(size > 0), 2, ends.astype(jnp.int32)),
            softest=jnp.where(is_convex, softest, v),
        )

    def basis(self, site: Site) -> Whole:
        """The softest direction and Newton's."""
        is_faint = (self.response < site.precision.flat) & site.may_fade & ~site.held
        softest = jnp.where(jnp.any(is_faint), is_faint * site.spread, self.softest)
        rows, no = jnp.stack([softest, self.u]), jnp.zeros(2, bool)
        is_soft = no.at[0].set(jnp.any(softest != 0))
        return Whole(rows, 0 * rows, self.diagonal_at(site), no, is_soft, no, no)

    def diagonal_at(self, site: Site) -> Array:
        """A rough one, which shows what has no effect."""
        return jnp.minimum(self.response, 1) / site.spread**2

    def distance(self, site: Site) -> Array:
        return jnp.maximum(
            max_norm(self.whiten(site, site.gradient)), max_norm(self.u / site.spread)
        )

    def whiten(self, site: Site, gradient: Array) -> Array:
        """H's diagonal overstates how far a variable goes while the others stay."""
        return jnp.where(
            site.held, 0, gradient * (site.spread / jnp.maximum(self.response, site.precision.flat))
        )

    def newton_step(self, site: Site, whitened: Array) -> Array:
        """At x itself the step. Elsewhere, only an estimate of its length."""
        first = max_norm(self.whiten(site, site.gradient))
        return self.u * jnp.where(first > 0, max_norm(whitened) / first, 0)

    def offset(self, site: Site) -> Array:
        return _random(site)

    def predicted(self, site: Site, move: Array) -> Array:
        start = _random(site) / site.spread
        return self.whiten(site, self.start_image) * (
            dot(move / site.spread, start) / dot(start, start)
        )


def _random(site: Site) -> Array:
    signs = pattern(site.spread.size, site.spread)
    return jnp.where(site.held, 0, site.spread * (jnp.where(signs > 0, 1, -1) + signs) / 2)
