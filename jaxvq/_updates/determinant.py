"""The paper's determinant equation, in log form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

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
