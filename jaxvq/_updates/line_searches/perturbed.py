"""The paper's model of an inexact line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import Scalar, is_key
from jaxvq._common.checks import Flag, number, require
from jaxvq._updates.line_searches.base import LineSearch, Trial, Verdict, check_search


class Found(NamedTuple):
    inner: Any
    step: Array
    """The step that the inner search accepted, or 0 while it is still looking."""


class Perturbed(LineSearch):
    """Multiply each step that `search` finds by 1 + U[−`noise`, `noise`].

    The step is taken even if the value rises. Only where the objective is not finite is the
    unperturbed step taken instead. A draw depends on the key, on the problem's place in its
    batch and on the step's number, and on nothing else.

    Attributes:
        search: The line search to perturb.
        noise: The half-width of the relative error, in [0, 1).
        key: A JAX random key.
    """

    search: LineSearch
    noise: Scalar
    key: Array

    def __post_init__(self) -> None:
        check_search("search", self.search)
        object.__setattr__(self, "key", as_key(self.key))
        self.check()

    def check(self) -> Flag:
        noise = number("noise", self.noise)
        message = "`noise` must lie in [0, 1), but got {}."
        return self.search.check() & require((noise >= 0) & (noise < 1), message, noise)

    @property
    def scale_free(self) -> bool:
        return self.search.scale_free

    @property
    def first_step(self) -> Scalar:
        return self.search.first_step

    def start(self, dtype: Any) -> Found:
        return Found(self.search.start(dtype), jnp.zeros((), dtype))

    def judge(self, memory: Found, trial: Trial) -> tuple[Found, Verdict]:
        inner, verdict = self.search.judge(memory.inner, trial)
        draw = jax.random.uniform(jax.random.fold_in(self.key, trial.nit), (), jnp.float32, -1, 1)
        perturbed = trial.step * (1 + self.noise * draw.astype(trial.step.dtype))
        landed = memory.step > 0
        finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
        found = jnp.where(landed, memory.step, jnp.where(verdict.accept, trial.step, 0))
        return Found(inner, found), Verdict(
            accept=jnp.where(landed, finite, verdict.accept & (perturbed == trial.step)),
            fail=jnp.where(landed, ~finite & (trial.step == found), verdict.fail),
            unbounded=verdict.unbounded & ~landed,
            step=jnp.where(landed, found, jnp.where(verdict.accept, perturbed, verdict.step)),
        )


def as_key(key: Any) -> Array:
    """A typed key, from either of JAX's two kinds."""
    if is_key(key):
        return key
    if getattr(key, "dtype", None) != jnp.uint32:
        raise TypeError(f"`key` must be a key such as `jax.random.key(0)`, but got {key!r}.")
    return jax.random.wrap_key_data(key)
