"""Where a solve may go. This is the unconstrained case; `box` has the other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._updates.rules import Rule
from jaxvq._updates.storages import Curvature, Pair, Storage


class Everywhere(NamedTuple):
    def project(self, x: Array) -> Array:
        """The nearest allowed point."""
        return x

    def inward(self, x: Array, step: Array) -> Array:
        """`step`, turned around to fit: as a whole if that will do, and else by coordinates."""
        return step

    def feasible(self, x: Array, direction: Array) -> Array:
        """The part of `direction` that can be followed from `x`."""
        return direction

    def holds(self, x: Array, gradient: Array) -> Array:
        """The variables that a bound keeps from going downhill."""
        return jnp.zeros(x.shape, bool)

    def advance(
        self,
        storage: Storage,
        curvature: Curvature,
        rule: Rule,
        pair: Pair,
        x: Array,
        gradient: Array,
        direction: Array,
        accepted: Array,
    ) -> tuple[Curvature, Array]:
        """`Storage.advance`, for a step that ends at `x`."""
        return storage.advance(curvature, rule, pair, gradient, direction, accepted)
