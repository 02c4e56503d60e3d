"""The default line search."""

from typing import Any

import jax.numpy as jnp

from jaxvq._common.arrays import Scalar
from jaxvq._common.checks import Flag, number, require
from jaxvq._updates.line_searches.base import LineSearch, Trial, Verdict
from jaxvq._updates.line_searches.bracket import Bracket

# A bracket this narrow has closed on a wall of NaN or a jump, where no step meets both conditions.
_CLOSED = 1e-3


class Wolfe(LineSearch):
    """Accept the first step that meets the Wolfe conditions.

    Attributes:
        c1: The value must fall by at least this share of what the first slope promises.
        c2: The slope must have flattened to this share of the first. 0 < c1 < c2 < 1.
    """

    c1: Scalar = 1e-4
    c2: Scalar = 0.9

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> Flag:
        c1, c2 = number("c1", self.c1), number("c2", self.c2)
        message = "Wolfe needs 0 < c1 < c2 < 1, but got c1={} and c2={}."
        return require((c1 > 0) & (c1 < c2) & (c2 < 1), message, c1, c2)

    def start(self, dtype: Any) -> Bracket:
        return Bracket.open(dtype)

    def judge(self, memory: Bracket, trial: Trial) -> tuple[Bracket, Verdict]:
        step, rise, slope0, slope, _ = trial
        finite = jnp.isfinite(rise) & jnp.isfinite(slope)
        decreased = finite & (slope0 < 0) & (rise <= self.c1 * step * slope0)
        steep = slope < self.c2 * slope0
        accept = decreased & (~steep | memory.is_narrow(_CLOSED))
        return memory.narrow(trial, accept, short=decreased & steep)


DEFAULT_SEARCH = Wolfe()
