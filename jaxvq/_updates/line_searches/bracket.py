"""The interval that holds an acceptable step, and how it narrows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._updates.line_searches.base import Trial, Verdict

_MAX_TRIALS = 40
_FIRST_PACE = 32.0


class Bracket(NamedTuple):
    """`low` is the longest step known to be too short, and `high` the shortest that is too long."""

    low: Array
    low_rise: Array
    low_slope: Array
    high: Array
    pace: Array
    """The largest factor by which the next trial may differ. It doubles with each trial, so a
    step that is wrong by thirty orders of magnitude costs a dozen trials."""

    @classmethod
    def open(cls, dtype: Any) -> "Bracket":
        return cls(*(jnp.full((), value, dtype) for value in (0, 0, 0, jnp.inf, _FIRST_PACE)))

    def after_trials(self, count: int) -> Array:
        return self.pace >= _FIRST_PACE * 2.0**count

    def is_narrow(self, width: float) -> Array:
        return self.low >= (1 - width) * self.high

    def narrow(self, trial: Trial, accept: Array, short: Array) -> tuple["Bracket", Verdict]:
        """Take in a trial that is accepted, too `short` or else too long, and propose the next."""
        step, rise, slope0, slope, _ = trial
        unbracketed, unmoved = self.high == jnp.inf, slope0 == 0
        low_slope = jnp.where(self.low == 0, slope0, self.low_slope)
        bracket = Bracket(
            low=jnp.where(short, step, self.low),
            low_rise=jnp.where(short, rise, self.low_rise),
            low_slope=jnp.where(short, slope, self.low_slope),
            high=jnp.where(short | unmoved, self.high, step),
            pace=2 * self.pace,
        )
        width = step - self.low
        # In units of the first slope, so that no square overflows on a problem's scale alone.
        unit = -1 / (width * low_slope)
        guess = self.low + width * _minimiser(width * unit * slope, unit * (rise - self.low_rise))
        proposal = bracket._safeguard(guess, step, short | unmoved, self.pace)
        overflowed = (rise == -jnp.inf) | (step == jnp.inf) | (slope0 == -jnp.inf)
        unbounded = unbracketed & (self.low > 0) & overflowed
        fail = (unmoved & ~unbracketed) | self.after_trials(_MAX_TRIALS)
        return bracket, Verdict(accept, fail & ~accept, unbounded, proposal)

    def _safeguard(self, guess: Array, step: Array, short: Array, pace: Array) -> Array:
        """Keep a guess well inside the bracket. A NaN guess becomes the boldest step allowed."""
        low, high = self.low, self.high
        longer = _within(guess, guess > step, 2 * step, pace * step, pace * step)
        # Ends that are orders of magnitude apart are split in the logarithm.
        middle, gap = _geometric_mean(low, high), high - low
        least = jnp.where(low == 0, high / pace, _least(low + 0.1 * gap, middle))
        most = low + jnp.where(short, 0.5 * gap, 0.9 * gap)
        inside = _within(guess, guess > low, least, most, jnp.where(low == 0, least, middle))
        return jnp.where(high == jnp.inf, longer, inside)


def _minimiser(slope: Array, chord: Array) -> Array:
    """Where on [0, ∞) a curve is least, by its slopes: −1 at 0, `slope` at 1, `chord` between."""
    theta = slope - 1 - 3 * chord
    gamma = jnp.sqrt(theta**2 + slope)
    cubic = (gamma + 1 + theta) / (2 * gamma + 1 + slope)
    # Up a wall steeper than any cubic, the cubic stays near 1/3 and the parabola goes to 0.
    # The guess then lies a quarter of the way from one to the other, in the logarithm.
    parabola = 0.5 / (1 + chord)
    capped = _least(cubic, jnp.ones_like(cubic))
    blend = _geometric_mean(capped, _geometric_mean(capped, parabola))
    return jnp.where((chord > 0) & ~(cubic < parabola), blend, cubic)


def _geometric_mean(a: Array, b: Array) -> Array:
    """Within 6%, as the mean of the bits of two positive floats. A root is ten times as slow."""
    bits = (lax.bitcast_convert_type(x, f"uint{8 * a.dtype.itemsize}") for x in (a, b))
    return lax.bitcast_convert_type(sum(bits, 0) >> 1, a.dtype)


def _least(a: Array, b: Array) -> Array:
    """b if either is NaN, which takes one instruction."""
    return jnp.where(a < b, a, b)


def _within(guess: Array, is_usable: Array, least: Array, most: Array, otherwise: Array) -> Array:
    return jnp.where(is_usable, _least(jnp.where(guess > least, guess, least), most), otherwise)
