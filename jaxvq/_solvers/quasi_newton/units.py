"""Each variable's unit, and the value's. The curvature is kept in them, where it is of order one.

The start alone misleads, as a random one has entries near zero. So does the gradient alone, as a
variable may start at its best value. But they err in opposite ways, and so bracket the unit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, max_norm

# Variables whose guessed units lie within this factor of the largest entry of x share one unit.
# A guess is rough, so equal units are the better bet wherever they are plausible.
_ALIKE = 30.0

# How far a guess may exceed the start. A unit that is too long can throw x onto a plateau, while
# one that is too short costs only time.
_STRETCH = 4.0

# A difference of units that is far above the stopping test's distance, and costs no step.
_SKEW = 0.003

# A first trial that raises the value this many times more than it promised to lower it was wild.
WILD = 100.0


class Units(NamedTuple):
    """Factors between the user's numbers and the solver's."""

    x: Any
    per_x: Any
    per_gradient: Any
    """`x`·`per_value`. It is zero for a variable that has had no gradient yet to give it a unit."""
    per_value: Any

    @classmethod
    def of(cls, x: Array, value: Any) -> "Units":
        info = jnp.finfo(x.dtype)
        least, most = float(info.tiny) * 16, float(info.max) / 16
        x, per_value = (
            jnp.clip(x, least, most),
            1 / jnp.clip(jnp.asarray(value, x.dtype), least, most),
        )
        return cls(x, 1 / x, jnp.clip(x * per_value, least, most), per_value)

    @classmethod
    def unknown(cls, x: Array) -> "Units":
        """Before the first gradient. `x` is the start, or the user's `x_scale`."""
        return cls(x, jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype))

    @property
    def root(self) -> Array:
        """The factor on each side of H that brings it to the user's units."""
        root = self.x * jnp.sqrt(self.per_value)
        return jnp.where(root > 0, root, 1)


AS_GIVEN = Units(1.0, 1.0, 1.0, 1.0)
"""For a training loop, where the sizes of random weights say nothing about their units."""


def is_missing(units: Units, gradient: Array) -> Array:
    """The variables that have a gradient for the first time."""
    return (units.per_gradient == 0) & (gradient != 0)


def complete(units: Units, x: Array, value: Array, gradient: Array, chosen: Array) -> Units:
    """Give the missing variables units. They have not moved yet, so H holds nothing on them.

    If `chosen`, the user has set `units.x`, and only the value's unit is needed.
    """
    size, pull = jnp.where(chosen, units.x, jnp.abs(x)), jnp.abs(gradient)
    fall = _fall(size, value, pull)
    longest, missing = fall / pull, is_missing(units, gradient)
    # `size` may be too short by chance, and `longest`, which alone would give that fall, too long.
    between = jnp.where(size > 0, jnp.sqrt(size) * jnp.sqrt(longest / x.size), longest)
    own = jnp.where(size > 0, jnp.clip(between, size, _STRETCH * size), longest)

    common = max_norm(jnp.where(units.per_x > 0, units.x, size))
    unlike = (common == 0) & (longest > jnp.min(longest) * _ALIKE**2)
    common = jnp.where(common > 0, common, jnp.min(longest))
    near_zero = size * _ALIKE**3 <= longest
    short = jnp.where(near_zero, longest, jnp.maximum(size, between)) * _ALIKE < common
    unlike |= (size == 0) & (longest > common * _ALIKE**3)
    agreed = 4 * jnp.sum(missing & (short | unlike)) < jnp.sum(missing)
    unit = jnp.where(chosen, size, jnp.where(agreed & ~short, common, own))

    found = Units.of(unit, jnp.where(units.per_value > 0, 1 / units.per_value, fall))
    vectors = [jnp.where(missing, *both) for both in zip(found[:3], units[:3], strict=True)]
    return Units._make([*vectors, jnp.where(jnp.any(missing), found.per_value, units.per_value)])


def are_rough(units: Units) -> Array:
    """Whether every variable has a unit, and a quarter or more have a guess of their own."""
    apart = jnp.sum((1 + 2 * _SKEW) * units.x < jnp.max(units.x))
    return jnp.all(units.per_x > 0) & (4 * apart >= units.x.size)


def overshoot(units: Units, x: Array, s: Array, y: Array, promise: Array) -> Array:
    """By what factor a wild first trial shows each guessed unit to be too long, or else 1.

    A variable that starts at zero, with a gradient that is only rounding, gets such a unit.
    """
    rise = jnp.abs(s * y) / promise
    guessed = units.x > _ALIKE**2 * jnp.abs(x)
    # Its neighbours' gradients are thrown off too, but by far less.
    blamed = guessed & (rise > WILD) & (rise * WILD >= jnp.max(rise)) & jnp.isfinite(rise)
    return jnp.where(blamed, jnp.sqrt(rise), 1)


def shortened(units: Units, factor: Array) -> Units:
    return units._replace(
        x=units.x / factor, per_x=units.per_x * factor, per_gradient=units.per_gradient / factor
    )


def skewed(units: Units, fresh: Array, gradient: Array) -> Units:
    """The `fresh` units, made to differ a little with their slopes.

    Steps in equal units keep to any mirror line that they start on, and may end on a saddle. These
    leave an oblique one. Lines that variables share alike are kept, as that is far cheaper, and the
    stopping test knows them.
    """
    pull = jnp.where(fresh, jnp.abs(gradient) * units.per_gradient, 0)
    return shortened(
        units, 1 + _SKEW * pull / jnp.maximum(jnp.max(pull), jnp.finfo(pull.dtype).tiny)
    )


def _fall(size: Array, value: Array, pull: Array) -> Array:
    """A change of the value that does not depend on the variables' units."""
    fall = dot(pull, size)
    return jnp.where(fall > 0, fall, jnp.where(value != 0, jnp.abs(value), max_norm(pull)))
