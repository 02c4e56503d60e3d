"""Losses. Each turns the points of a fit into one weighted linear problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._solvers.least_squares.triangle import length

_SELDOM = 0.03


class Points(NamedTuple):
    """Flat and real. The residuals are (prediction − data)·weight."""

    prediction: Array
    data: Array | None = None
    """None where the prediction is the residual itself."""
    weight: Array | None = None
    """0 at a gap, and a mask if there are no other weights. None if there can be no gap."""
    f_scale: Array | None = None

    def weighted(self, values: Array) -> Array:
        """`values` times the weights, along the last axis. At a gap even a NaN gives 0."""
        if self.weight is None:
            return values
        weight = jnp.broadcast_to(self.weight, values.shape)
        if weight.dtype == bool:
            return jnp.where(weight, values, 0)
        return jnp.where(weight == 0, 0, values) * weight

    @property
    def is_used(self) -> Array:
        if self.weight is None:
            return jnp.ones(self.prediction.shape, bool)
        return self.weight.astype(bool)

    @property
    def residuals(self) -> Array:
        return self.weighted(self.prediction if self.data is None else self.prediction - self.data)


class Terms(NamedTuple):
    """With A = diag(weight)·J for the residuals' Jacobian J, the cost's gradient is Aᵀ·working."""

    misfit: Array | None
    """√(2·cost), which is in range whenever the residuals are. None is the length of `working`."""
    working: Array
    weight: Array | None


class Robust(NamedTuple):
    """SciPy's ρ(z) of z = (residual/f_scale)², as functions of z."""

    ratio: Callable[[Array], Array]
    """ρ/z."""
    slope: Callable[[Array], Array]
    """ρ′."""
    curvature: Callable[[Array], Array]
    """ρ′ + 2zρ″."""


def _over_z(rho: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def ratio(z: Array) -> Array:
        small = z < jnp.finfo(z.dtype).eps
        z = jnp.where(small, 1, z)
        return jnp.where(small, 1, rho(z) / z)

    return ratio


def _huber_slope(z: Array) -> Array:
    return lax.rsqrt(jnp.where(z > 1, z, 1))


ROBUST = {
    "soft_l1": Robust(
        lambda z: 2 / (1 + jnp.sqrt(1 + z)),
        lambda z: lax.rsqrt(1 + z),
        lambda z: lax.rsqrt(1 + z) ** 3,
    ),
    "huber": Robust(
        lambda z: _huber_slope(z) * (2 - _huber_slope(z)),
        _huber_slope,
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": Robust(
        _over_z(jnp.log1p), lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) / (1 + z)
    ),
    "arctan": Robust(
        _over_z(jnp.arctan),
        lambda z: 1 / (1 + z**2),
        lambda z: (4 / (1 + z**2) - 3) / (1 + z**2),
    ),
}


def loss_terms(loss: str, points: Points) -> Terms:
    if loss == "poisson":
        return _poisson(points)
    residuals = points.residuals
    if loss == "linear":
        return Terms(None, residuals, None)
    # Steps use ρ′ as the weight, which bounds the cost from above and is never 0.
    assert points.f_scale is not None
    rho, z = ROBUST[loss], (residuals / points.f_scale) ** 2
    weight = jnp.sqrt(rho.slope(z))
    return Terms(length(residuals * jnp.sqrt(rho.ratio(z))), weight * residuals, weight)


def cost_of(loss: str, points: Points) -> Array:
    """½·misfit², in a form that has derivatives where the residuals vanish."""
    if loss == "poisson":
        mean, counts = _mean_and_counts(points)
        return jnp.sum(_half_deviances(mean, counts / mean))
    squares = points.residuals**2
    if loss in ROBUST:
        assert points.f_scale is not None
        squares *= ROBUST[loss].ratio((points.residuals / points.f_scale) ** 2)
    return jnp.sum(squares) / 2


def loss_slopes(loss: str, points: Points) -> Array:
    """Those of the cost by the residuals, in a form that can be differentiated again."""
    if loss == "poisson":
        mean, counts = _mean_and_counts(points)
        return 1 - counts / jnp.where(counts == 0, 1, mean)
    if loss == "linear":
        return points.residuals
    assert points.f_scale is not None
    return points.residuals * ROBUST[loss].slope((points.residuals / points.f_scale) ** 2)


def _poisson(points: Points) -> Terms:
    """Fisher scoring: AᵀA is the Fisher information.

    An empty bin has no curvature, but its information is endless as its mean nears 0. So it counts
    as having a mean at which all bins together would seldom hold a count.
    """
    mean, counts = _mean_and_counts(points)
    variance = jnp.where(counts == 0, jnp.maximum(mean, _SELDOM / mean.size), mean)
    weight = lax.rsqrt(variance)
    deviance = 2 * jnp.sum(_half_deviances(mean, counts * weight**2))
    return Terms(jnp.sqrt(jnp.abs(deviance)), (variance - counts) * weight, weight)


def _mean_and_counts(points: Points) -> tuple[Array, Array]:
    """Both are 1 at a gap. A negative mean is NaN, and one that underflowed is not quite 0."""
    assert points.data is not None and points.weight is not None
    mean, counts = (jnp.where(points.is_used, a, 1) for a in (points.prediction, points.data))
    least = float(jnp.finfo(mean.dtype).tiny) ** 0.5
    return jnp.where(mean < least, jnp.where(mean < 0, jnp.nan, least), mean), counts


def _half_deviances(mean: Array, ratio: Array) -> Array:
    """μ − y + y·log(y/μ). Written in y/μ, its rounding error is eps·|μ − y| and not eps·y."""
    # All three uses must see one rounded ratio. The `where` keeps a compiler from fusing it into
    # one of them.
    chosen = jnp.where(ratio == 0, 1, ratio)
    return mean * jnp.where(ratio == 0, 1, 1 - chosen + chosen * jnp.log(chosen))
