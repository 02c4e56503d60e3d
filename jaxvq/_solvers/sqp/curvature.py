"""The Lagrangian's inverse Hessian, as a square factor J that any rule can update.

JJᵀ is positive definite whatever the rounding, and J has only the root of its condition number.
With s = Jp and q = Jᵀy, the rules' formula for H₊ (`_updates/formulas.py`) has the factor

    J₊ = (J − J·(q/qᵀq + √ψ·v)·qᵀ)/√τ + s·wᵀ/√(sᵀy·wᵀw)
    v = p/sᵀy − q/qᵀq        w = q/qᵀq + √ψ·v

since the bracket maps w to zero. For BFGS, ψ = 1 and w lies along p.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, log_det_of_factor, matvec
from jaxvq._solvers.sqp.lane import Change, Model, Settings, Units
from jaxvq._solvers.sqp.units import sizes

# Powell's damping: a step leaves at least this share of the curvature that was along it.
_LEAST_CURVATURE = 0.2

# A model that has learned nothing has little curvature worth keeping.
_LEAST_FIRST_CURVATURE = 1e-3


def plain(units: Units) -> Model:
    """A model that knows the units and nothing else. Its step changes x by about its size."""
    factor = jnp.diag(sizes(units) * lax.rsqrt(units.worth))
    return Model(
        factor, jnp.zeros_like(units.worth), jnp.ones((), bool), jnp.zeros_like(units.size)
    )


def first(settings: Settings, units: Units, is_at_x0: Array) -> Model:
    """That of `hess_inv0`, if there is one."""
    model = plain(units)

    def given() -> Model:
        matrix = jnp.asarray(settings.hess_inv0, model.factor.dtype)
        if matrix.ndim == 0:
            factor = jnp.diag(jnp.full_like(units.size, jnp.sqrt(matrix)))
        else:
            factor = jnp.linalg.cholesky(matrix)
        log_det = log_det_of_factor(model.factor) - log_det_of_factor(factor)
        return Model(factor, log_det, ~model.is_fresh, model.stiffness)

    return model if settings.hess_inv0 is None else lax.cond(is_at_x0, given, lambda: model)


def is_felt(settings: Settings, length: Array) -> Array:
    """Whether a move is long enough that y is more than rounding."""
    return length > 100 * settings.slope_eps


def stiffness(model: Model, change: Change) -> Array:
    """What was seen before a long step says nothing of the new place."""
    kept = model.stiffness * jnp.maximum(1 - 4 * change.length, 0)
    return jnp.maximum(kept, jnp.abs(change.y) / change.length)


def damped(model: Model, p: Array, q: Array, sy: Array) -> tuple[Array, Array]:
    """q and sᵀy with enough curvature. Even next to a minimum, a step may meet a negative one."""
    square = dot(p, p)
    least = jnp.where(
        model.is_fresh & (sy > 0), _LEAST_FIRST_CURVATURE * square, _LEAST_CURVATURE * square
    )
    share = jnp.where(sy >= least, 1, (square - least) / (square - sy))
    return share * q + (1 - share) * p, jnp.maximum(sy, least)


def update(
    settings: Settings, model: Model, s: Array, p: Array, q: Array, sy: Array
) -> tuple[Model, Array]:
    """The model with H₊y = s, and whether it is finite."""
    b, h = dot(p, p) / sy, dot(q, q) / sy
    choice = settings.rule.choose(b, h, model.log_det, s.size)
    # The first step sets the scale of every direction, as Oren and Luenberger's update does.
    tau = jnp.where(model.is_fresh, 1 / b, choice.tau)
    if isinstance(choice.psi, float) and choice.psi == 1:
        w, image, sigma = p / sy, s / sy, jnp.ones_like(sy)
    else:
        # This form cannot go beyond DFP, at ψ = 0.
        psi = jnp.maximum(choice.psi, 0)
        w = jnp.sqrt(psi) * p / sy + (1 - jnp.sqrt(psi)) * q / dot(q, q)
        image, sigma = matvec(model.factor, w), (1 + choice.a) / (1 + choice.a * psi)
    shrink, new = lax.rsqrt(tau), w * lax.rsqrt(dot(w, w)) * lax.rsqrt(sy)
    factor = shrink * (model.factor - image[:, None] * q[None, :]) + s[:, None] * new[None, :]
    log_det = model.log_det + (s.size - 1) * jnp.log(tau) + jnp.log(sigma / b)
    is_finite = jnp.isfinite(0 * shrink + 0 * h + dot(0 * new, image)) & (sy > 0) & (b > 0)
    return Model(factor, log_det, jnp.zeros((), bool), model.stiffness), is_finite
