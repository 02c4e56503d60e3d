"""The exact line search of the paper's experiments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import Scalar
from jaxvq._common.checks import Flag, number, require
from jaxvq._updates.line_searches.base import LineSearch, Trial, Verdict
from jaxvq._updates.line_searches.bracket import Bracket

# The secant method needs fewer trials than this, unless the slopes are rounding or jump.
_SECANT_TRIALS = 12


class Secant(NamedTuple):
    bracket: Bracket
    last_step: Array
    last_slope: Array


class Exact(LineSearch):
    """Find a minimiser along the line, among the steps in [0, `max_step`].

    Steps are multiples of the direction −Hg. So that `max_step` has a fixed meaning, H₀ is the
    identity unless `hess_inv0` says otherwise. A quadratic takes two evaluations a step.
    """

    max_step: Scalar = 10.0

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> Flag:
        max_step = number("max_step", self.max_step)
        return require(max_step > 0, "`max_step` must be positive, but got {}.", max_step)

    @property
    def scale_free(self) -> bool:
        return False

    @property
    def first_step(self) -> Scalar:
        return jnp.minimum(1, self.max_step)

    def start(self, dtype: Any) -> Secant:
        return Secant(Bracket.open(dtype), jnp.zeros((), dtype), jnp.zeros((), dtype))

    def judge(self, memory: Secant, trial: Trial) -> tuple[Secant, Verdict]:
        step, rise, slope0, slope, _ = trial
        tolerance = float(jnp.finfo(step.dtype).eps) ** (2 / 3)
        stubborn = memory.bracket.after_trials(_SECANT_TRIALS)
        decreased = jnp.isfinite(rise) & jnp.isfinite(slope) & (slope0 < 0) & (rise < 0)
        short = decreased & (slope < 0)
        flat = jnp.abs(slope) <= -slope0 * jnp.where(stubborn, tolerance**0.25, tolerance)
        cornered = stubborn & memory.bracket.is_narrow(1e-3)
        accept = (decreased & (flat | cornered)) | (short & (step >= self.max_step))
        bracket, verdict = memory.bracket.narrow(trial, accept, short)

        # Slopes place a minimum to rounding, and values only to its square root.
        last_slope = jnp.where(memory.last_step == 0, slope0, memory.last_slope)
        secant = step - slope * (step - memory.last_step) / (slope - last_slope)
        quadratic = jnp.abs(rise - step * (slope0 + slope) / 2) <= 1e-3 * rise
        trusted = (
            (decreased | quadratic) & ~stubborn & (bracket.low < secant) & (secant < bracket.high)
        )
        proposal = jnp.minimum(jnp.where(trusted, secant, verdict.step), self.max_step)
        return Secant(bracket, step, slope), verdict._replace(step=proposal)
