"""Potentials V, and the Bregman divergence that each gives to positive definite matrices.

Everything is a function of t = log det, because det diag(1..1000) already overflows.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar, as_floats, cast_floats, log_det_of_factor
from jaxvq._common.checks import Flag, number, peek, require
from jaxvq._common.layout import Struct
from jaxvq._common.precision import follows_the_data

# Enough for bisection alone to exhaust a float64.
_MAX_STEPS = 64


def solve_determinant(
    log_nu: Callable[[Array], Array], log_det: Array, log_r: Array, n: int
) -> Array:
    """The δ with δ − (n−1)·(log ν(t + δ) − log ν(t)) = log r, where t is `log_det`.

    The left side rises with a slope above 1/n, so the root lies between 0 and n·log r. Newton's
    method is kept inside that bracket, and the root is differentiated implicitly.
    """
    base = log_nu(log_det)

    def residual(delta: Array) -> Array:
        return delta - (n - 1) * (log_nu(log_det + delta) - base) - log_r

    def newton(residual: Callable[[Array], Array], start: Array) -> Array:
        eps = jnp.finfo(start.dtype).eps

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            delta, low, high, moved, steps = carry
            value, slope = jax.jvp(residual, (delta,), (jnp.ones_like(delta),))
            low, high = jnp.where(value < 0, delta, low), jnp.where(value < 0, high, delta)
            guess = delta - value / slope
            # Newton can bounce between the ends of a bracket, so each move must halve the last.
            sound = (low <= guess) & (guess <= high) & (jnp.abs(guess - delta) <= moved / 2)
            guess = jnp.where(sound | settled(guess - delta, delta), guess, (low + high) / 2)
            return guess, low, high, jnp.abs(guess - delta), steps + 1

        def settled(move: Array, delta: Array) -> Array:
            return jnp.abs(move) <= 4 * eps * (jnp.abs(delta) + n * (1 + jnp.abs(base)))

        def unfinished(carry: tuple[Array, ...]) -> Array:
            delta, _, _, moved, steps = carry
            return ~settled(moved, delta) & (steps < _MAX_STEPS)

        low, high = jnp.minimum(0, n * start), jnp.maximum(0, n * start)

        first: Any = start, low, high, jnp.full_like(start, jnp.inf), jnp.zeros((), jnp.int32)
        return lax.while_loop(unfinished, step, first)[0]

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        return value / linear(jnp.ones_like(value))

    return lax.custom_root(residual, lax.stop_gradient(log_r), newton, divide)


class Potential(Struct):
    """A potential needs `value` alone; closed forms of the rest are faster and more exact."""

    uses_log_det: ClassVar[bool] = True

    def value(self, t: Array, n: int) -> Array:
        """V at z = eᵗ."""
        raise NotImplementedError

    def log_nu(self, t: Array, n: int) -> Array:
        """log ν, where ν = −dV/dt."""
        return jnp.log(-jax.grad(self.value)(t, n))

    def ratio(self, t: Array, r: Array, n: int) -> Array:
        """ν(t + δ)/ν(t), where δ solves the determinant equation for r."""
        delta = solve_determinant(lambda t: self.log_nu(t, n), t, jnp.log(r), n)
        return jnp.exp(self.log_nu(t + delta, n) - self.log_nu(t, n))

    def check(self, n: int) -> Flag:
        """Whether this is a potential for n × n matrices."""
        return True


class NegLog(Potential):
    """V(z) = −log z, which gives the textbook BFGS and DFP updates."""

    uses_log_det: ClassVar[bool] = False

    def value(self, t: Array, n: int) -> Array:
        return -t

    def ratio(self, t: Array, r: Array, n: int) -> Array:
        return jnp.ones_like(r)


class _WithExponent(Potential):
    """A potential whose exponent is given either as γ or as ρ = γ/(1 − (n−1)γ)."""

    gamma: Scalar = None
    rho: Scalar = None

    def __post_init__(self) -> None:
        if (self.gamma is None) == (self.rho is None):
            raise ValueError(
                f"{type(self).__name__} takes exactly one of `gamma` and `rho`, "
                f"but got gamma={self.gamma} and rho={self.rho}."
            )
        self.check(1)

    def check(self, n: int) -> Flag:
        if self.rho is None:
            gamma = number("gamma", self.gamma)
            return require(
                (gamma > -np.inf) & (gamma < 1 / n),
                "`gamma` must be finite and below 1/n = {:.4g}, but got {}. Lower it, or give "
                "`rho` in [0, 1), which suits every n.",
                1 / n,
                gamma,
            )
        rho, lowest = number("rho", self.rho), -1 / (n - 1) if n > 1 else -np.inf
        return require(
            (rho > lowest) & (rho < 1),
            "`rho` must lie strictly between -1/(n-1) = {:.4g} and 1, but got {}.",
            lowest,
            rho,
        )

    def _gamma(self, n: int) -> Scalar:
        return self.gamma if self.rho is None else self.rho / (1 + (n - 1) * self.rho)


class Power(_WithExponent):
    """V(z) = (1 − z^γ)/γ, for which the determinant equation has a closed form.

    Attributes:
        gamma: The paper's exponent, below 1/n.
        rho: The same exponent as ρ = γ/(1 − (n−1)γ), between −1/(n−1) and 1. Give one of the
            two. ρ = 0 is `NegLog`, and a larger ρ rescales the matrix more at each update.
    """

    uses_log_det: ClassVar[bool] = False

    def value(self, t: Array, n: int) -> Array:
        u = self._gamma(n) * t
        safe = jnp.where(u == 0, 1, u)
        return -t * jnp.where(u == 0, 1 + u / 2, jnp.expm1(safe) / safe)

    def log_nu(self, t: Array, n: int) -> Array:
        return self._gamma(n) * t

    def ratio(self, t: Array, r: Array, n: int) -> Array:
        rho = self.rho if self.gamma is None else self.gamma / (1 - (n - 1) * self.gamma)
        # The default's square root costs a fraction of a power, which shows at small n.
        return jnp.sqrt(r) if isinstance(rho, float) and rho == 0.5 else r**rho


class Saturating(_WithExponent):
    """Like `Power` until ν nears `limit` or 1/`limit`: log ν = c·tanh(γt/c), c = log(limit).

    ν is bounded, so the paper's proof of convergence covers this potential.

    Attributes:
        gamma: As for `Power`.
        rho: As for `Power`.
        limit: The bound on ν and on 1/ν, above 1.
    """

    limit: Scalar = 1e8

    def check(self, n: int) -> Flag:
        limit = number("limit", self.limit)
        message = "`limit` must be finite and above 1, but got {}."
        return super().check(n) & require((limit > 1) & (limit < np.inf), message, limit)

    def log_nu(self, t: Array, n: int) -> Array:
        c = jnp.log(self.limit)
        return c * jnp.tanh(self._gamma(n) * t / c)

    def value(self, t: Array, n: int) -> Array:
        # −∫₀ᵗ ν has no closed form. Beyond |γt/c| = 20, ν is constant to rounding.
        end = t / jnp.maximum(1, jnp.abs(self._gamma(n) * t / jnp.log(self.limit)) / 20)
        nodes, weights = (jnp.asarray(a, t.dtype) for a in np.polynomial.legendre.leggauss(256))
        curved = end / 2 * jnp.sum(weights * jnp.exp(self.log_nu(end / 2 * (nodes + 1), n)))
        return -curved - (t - end) * jnp.exp(self.log_nu(t, n))


class Bounded(Potential):
    """V(z) = a·log(az + 1) − b·log z with 0 ≤ a < b, whose ν lies between b − a and b."""

    a: Scalar
    b: Scalar

    def __post_init__(self) -> None:
        self.check(1)

    def check(self, n: int) -> Flag:
        a, b = number("a", self.a), number("b", self.b)
        message = "Bounded needs 0 <= a < b < inf, but got a={} and b={}."
        return require((a >= 0) & (a < b) & (b < np.inf), message, a, b)

    def value(self, t: Array, n: int) -> Array:
        return self.a * jax.nn.softplus(self._shift(t)) - self.b * t

    def log_nu(self, t: Array, n: int) -> Array:
        return jnp.log(self.b - self.a + self.a * jax.nn.sigmoid(-self._shift(t)))

    def _shift(self, t: Array) -> Array:
        """log(az), kept finite at a = 0 for the sake of derivatives."""
        return t + jnp.log(jnp.maximum(self.a, jnp.finfo(t.dtype).tiny))


class Custom(Potential):
    """A potential of your own, differentiated by JAX.

    It must have ν = −zV′ > 0 and β = zν′/ν < 1/n for all z. That is checked at a few z near 1.

    Attributes:
        V: The function V(z), as in the paper.
        log_domain: If true, `V` takes t = log z. Prefer this: z overflows for large matrices.
    """

    _static: ClassVar[tuple[str, ...]] = ("V", "log_domain")

    V: Callable[[Array], Array]
    log_domain: bool = False

    def __post_init__(self) -> None:
        if not callable(self.V):
            raise TypeError(f"`V` must be a function of one number, but got {self.V!r}.")

    def value(self, t: Array, n: int) -> Array:
        return jnp.asarray(self.V(t if self.log_domain else jnp.exp(t)), t.dtype)

    def check(self, n: int) -> Flag:
        with jax.ensure_compile_time_eval():
            t = jnp.linspace(-2, 2, 5)
            log_nu, beta = map(peek, jax.vmap(jax.value_and_grad(lambda t: self.log_nu(t, n)))(t))
        return require(
            (log_nu > -np.inf) & (beta < 1 / n),
            "`V` is not a potential for n = {}: it needs nu = -z V'(z) > 0 and beta = z nu'/nu "
            "< 1/n, but at log z = -2, ..., 2 it has log nu = {} and beta = {}.",
            n,
            log_nu,
            beta,
        )


def check_potential(name: str, value: object) -> None:
    checks.instance(name, value, Potential, "a potential such as `jaxvq.Power(rho=0.5)`")


@follows_the_data
def divergence(potential: Potential, P: ArrayLike, Q: ArrayLike) -> Array:
    """The Bregman divergence D(P, Q) = V(det P) − V(det Q) + ν(det Q)·(tr(Q⁻¹P) − n).

    Args:
        potential: The potential V.
        P: A symmetric positive definite matrix.
        Q: Another, of the same size.
    """
    check_potential("potential", potential)
    n = checks.square("P", P)
    if checks.square("Q", Q) != n:
        raise ValueError(f"`Q` must have the shape of `P`, {(n, n)}, but has {np.shape(Q)}.")
    p, q = as_floats(P, Q)
    valid = potential.check(n)
    valid &= checks.positive_definite("P", p) & checks.positive_definite("Q", q)
    potential = cast_floats(potential, p.dtype)
    p, q = jnp.linalg.cholesky(p), jnp.linalg.cholesky(q)
    t_p, t_q = log_det_of_factor(p), log_det_of_factor(q)
    trace = jnp.sum(solve_triangular(q, p, lower=True) ** 2)
    tangent = jnp.exp(potential.log_nu(t_q, n)) * (trace - n)
    return jnp.where(valid, potential.value(t_p, n) - potential.value(t_q, n) + tangent, jnp.nan)
