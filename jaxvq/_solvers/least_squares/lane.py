"""The state of one fit, and the settings that it runs under."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._updates.rules import Rule

RUNNING = -1

# Little enough that a good start takes Gauss–Newton steps from the first.
_FIRST_DAMPING = 1e-4

MANY = 24
"""With more parameters than this, as in a network, most are nearly redundant."""


class Settings(NamedTuple):
    rule: Rule
    box: Box | None
    eps: float
    """The relative spacing of the coarsest parameter's dtype."""
    gtol: Array | None
    maxiter: Array
    maxfev: Array
    x_scale: Array | None
    least_points: Array | int
    """With fewer points than this, the fit fails."""
    valid: Array | bool
    """False if an option that was traced is out of range."""
    in_kernel: bool
    """A native kernel skips a branch that no lane takes, and has no library's QR."""


class Model(NamedTuple):
    """The quadratic model that steps come from, and how far it is trusted."""

    factor: Array
    is_secant: Array
    """Whether `factor` comes from secant updates, and not from the Jacobian alone."""
    damping: Array
    metric: Array
    """Each variable's share of the damping. It is above 1 where a column has lately shrunk."""


class Trial(NamedTuple):
    x: Array
    stiffness: Array
    """The extra damping that would halve the step."""
    is_correction: Array
    """Whether it goes on from a trial that failed, whose `stiffness` it keeps."""
    predicted: Array
    """The fall of the cost that the model promised, if this is a correction."""


class First(NamedTuple):
    """What is the same at every x, or is kept from the start."""

    misfit: Array
    rank: Array
    used: Array
    """The points that are not gaps."""
    data: Array
    """The typical length of the weighted data."""


class Lane(NamedTuple):
    here: Linearization
    """At the last accepted point."""
    model: Model
    trial: Trial
    idle: Array
    """Steps, and trials that promised less than rounding, since the last record."""
    records: tuple[Array, Array]
    """The least misfit, and the step that remained at the last gain."""
    first: First
    refusals: Array
    """Steps that were refused only because they led toward a plateau."""
    nit: Array
    nfev: Array
    ending: Array


def start(x: Array) -> Lane:
    here, count = Linearization.blank(x), jnp.int32(0)
    zero, no = here.misfit, jnp.zeros((), bool)
    # Redundant parameters let a bold step fit by luck, in a place that is hard to leave.
    damping = min(_FIRST_DAMPING * max(x.size / MANY, 1) ** 3, 1)
    return Lane(
        here=here,
        model=Model(here.factor, no, zero + damping, jnp.ones_like(x)),
        trial=Trial(x, zero, no, zero),
        idle=count,
        records=(zero, zero),
        first=First(zero, count, count, zero),
        refusals=count,
        nit=count,
        nfev=count,
        ending=jnp.int32(RUNNING),
    )
