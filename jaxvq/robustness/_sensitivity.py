"""The gross error sensitivity, over matrices of bounded condition number."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvq._api.request import Request
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, as_floats, matmul, matvec, norm
from jaxvq._common.checks import require
from jaxvq._common.precision import follows_the_data
from jaxvq._solvers.quasi_newton.descent import Options
from jaxvq._updates.line_searches import as_key
from jaxvq._updates.rules import Rule, as_rule
from jaxvq.robustness._influence import check_curvature, influence_norm


class Sensitivity(NamedTuple):
    """The largest influence that was found, and where."""

    norm: Array
    """The Frobenius norm of `influence(rule, matrix, s, y, y_bar, inverse=inverse)`."""
    matrix: Array
    y_bar: Array


@follows_the_data
def sensitivity(
    key: Array,
    rule: str | Rule,
    s: ArrayLike,
    y: ArrayLike,
    *,
    condition: Scalar,
    inverse: bool = False,
    starts: int = 64,
) -> Sensitivity:
    """Search for the worst influence over ‖ȳ‖ ≤ 1 and eigenvalues in [1/√κ, √κ].

    This is a multistart local search, so the norm is attained and is a lower bound on the worst.

    Args:
        key: A JAX random key, for the starts.
        rule: A rule or its name.
        s: The step.
        y: The change of gradient, with sᵀy > 0.
        condition: κ, at least 1.
        inverse: Whether the matrix, and the update, is H instead of B.
        starts: How many searches to run.
    """
    key, rule, (s, y) = as_key(key), as_rule(rule, "rule"), as_floats(s, y)
    if s.ndim != 1 or s.shape != y.shape:
        raise ValueError(
            f"`s` and `y` must be vectors of one size, but have shapes {s.shape} and {y.shape}."
        )
    kappa, n = checks.number("condition", condition), s.size
    valid = rule.check(n) & check_curvature(s, y)
    valid &= require(
        (kappa >= 1) & (kappa < np.inf),
        "`condition` must be finite and at least 1, but got {}.",
        kappa,
    )

    noise = jax.random.normal(key, (checks.count("starts", starts, 1), 4, n), s.dtype)
    x0 = {"spectrum": jnp.tanh(2 * noise[:, 0]), "mirrors": noise[:, 1:3], "y_bar": noise[:, 3]}
    bounds = tuple({**dict.fromkeys(x0, side * np.inf), "spectrum": side} for side in (-1.0, 1.0))
    args = rule, bool(inverse), s, y, jnp.asarray(kappa, s.dtype)
    request = Request(Options(maxiter=300), bounds=bounds, may_limit=True, is_certified=False)
    found = request.solve(_loss, x0, args, None)
    # Every point searched is feasible, so the best one counts whether or not its lane converged.
    lane = jnp.argmin(jnp.where(jnp.isnan(found.fun), jnp.inf, found.fun))
    worst = _worst(jax.tree.map(lambda leaf: leaf[lane], found.x), *args)
    return worst._replace(norm=jnp.where(valid, worst.norm, jnp.nan))


def _loss(x: PyTree, rule: Rule, inverse: bool, s: Array, y: Array, kappa: Array) -> Array:
    return -jnp.log(influence_norm(rule, inverse, *_in_eigenbasis(x, s, y, kappa), None))


def _in_eigenbasis(
    x: PyTree, s: Array, y: Array, kappa: Array
) -> tuple[Array, Array, Array, Array]:
    """(eigenvalues, s, y, ȳ). Turning the pair about a diagonal matrix takes 2n variables, not n².

    The norm is convex in ȳ, so its maximum lies on the sphere.
    """
    s, y = _reflect(_mirrors(x), s, y)
    return kappa ** (x["spectrum"] / 2), s, y, x["y_bar"] / norm(x["y_bar"], 2)


def _mirrors(x: PyTree) -> list[Array]:
    """Two reflections take a pair of vectors to any other of the same lengths and angle."""
    return [mirror / norm(mirror, 2) for mirror in x["mirrors"]]


def _reflect(mirrors: list[Array], *vectors: Array) -> list[Array]:
    reflected = list(vectors)
    for mirror in mirrors:
        reflected = [vector - 2 * jnp.sum(mirror * vector) * mirror for vector in reflected]
    return reflected


@functools.partial(jax.jit, static_argnames="inverse")
def _worst(x: PyTree, rule: Rule, inverse: bool, s: Array, y: Array, kappa: Array) -> Sensitivity:
    diagonal, *pair, y_bar = _in_eigenbasis(x, s, y, kappa)
    axes = jax.vmap(lambda row: _reflect(_mirrors(x), row)[0])(jnp.eye(s.size, dtype=s.dtype))
    matrix = matmul(axes * diagonal[None, :], axes.T)
    size = influence_norm(rule, inverse, diagonal, pair[0], pair[1], y_bar, None)
    return Sensitivity(size, (matrix + matrix.T) / 2, matvec(axes, y_bar))
