"""What counts as small, for numbers whose relative spacing is ε."""

from typing import NamedTuple

MEASURED_N = 24
"""Up to this n a doubtful end is worth n evaluations and two matrices, to measure the Hessian."""

ROUNDINGS = 256
"""A move of this many roundings of x may be all noise."""

LOCAL = 0.01
"""Over this share of x, or of the value, a function is taken to be a parabola."""

CLEAR = 1e3
"""A probe aims at a response of this many times its rounding."""

BEND = 32
"""From up its wall, a bent valley's floor may seem curved by this many times Σ|gᵢxᵢ|."""


class Limits(NamedTuple):
    eps: float

    @property
    def is_coarse(self) -> bool:
        """Whether this is float32 or less, where everyday valleys come near the dtype's limit."""
        return self.eps > 1e-10

    @property
    def distance(self) -> float:
        """The relative error of x that leaves six digits right, or else is clear of noise."""
        return max(3e-7, min(ROUNDINGS * self.eps, self.eps**0.5))

    @property
    def last_digits(self) -> float:
        """The distance that is not worth another step. Half precision has no digit to spare."""
        return 32 * self.eps if self.eps < 1e-6 else self.eps / 2

    @property
    def slight(self) -> float:
        """The share of the value that a slope may hide, whose square is well below √ε."""
        return min(self.eps ** (1 / 3), 1e-3)

    @property
    def zero(self) -> float:
        """The share of its terms that a value has at a third of `distance`, or a few roundings."""
        return max(1e-7, 16 * self.eps) ** 2

    @property
    def reach(self) -> float:
        """The relative length of a probe, which must go well past a minimum `distance` away."""
        return min(32 * self.distance, 0.2)
