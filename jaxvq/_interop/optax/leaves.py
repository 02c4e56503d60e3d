"""Optax's pytrees may hold more than parameters: functions, integers, None."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvq._common.arrays import PyTree


def trainable(params: PyTree) -> PyTree:
    """`params` with None for each leaf that is not floating."""

    def keep(leaf: Any) -> Any:
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        if not (floating or isinstance(leaf, float | complex)):
            return None
        # A copy, since a training step may donate both the parameters and the state.
        return jnp.array(leaf, jnp.result_type(leaf))

    return jax.tree.map(keep, params)


def restrict(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` on the leaves that `like` has, with zeros where it has None."""

    def keep(model: Any, leaf: Any) -> Any:
        if model is None:
            return None
        return jnp.zeros_like(model) if leaf is None else jnp.asarray(leaf).astype(model.dtype)

    return jax.tree.map(keep, like, tree, is_leaf=_is_none)


def merge(part: PyTree, whole: PyTree) -> PyTree:
    """`whole` with the leaves that `part` has."""
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=_is_none)


def as_updates(steps: PyTree, gradients: PyTree, params: PyTree) -> PyTree:
    """`steps` in the structure of the incoming gradients, and zero on what is not trained."""

    def keep(gradient: Any, step: Any, param: Any) -> Any:
        if gradient is None:
            return None
        return jnp.zeros_like(param) if step is None else step

    return jax.tree.map(keep, gradients, steps, params, is_leaf=_is_none)


def require_params(params: PyTree) -> None:
    if params is None:
        raise ValueError(
            "A quasi-Newton update measures its step from `params`, but got None. "
            "Call `update(grads, state, params)`."
        )


def _is_none(leaf: Any) -> bool:
    return leaf is None
