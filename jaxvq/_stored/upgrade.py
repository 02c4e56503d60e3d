"""States that an earlier release stored."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._solvers.quasi_newton.lane import IDLE, PROBING, Lane, Origin, Record
from jaxvq._solvers.quasi_newton.settle.settling import Settling
from jaxvq._solvers.quasi_newton.settle.survey import Survey
from jaxvq._solvers.quasi_newton.units import Units


def upgrade_state(stored: Any, like: PyTree) -> PyTree:
    """Turn a solver or optax state that any release stored into one of this release.

    >>> import flax.serialization, jaxvq
    >>> fresh = jaxvq.vbfgs().init({"weight": 1.0})
    >>> saved = flax.serialization.to_bytes(fresh)
    >>> state = jaxvq.upgrade_state(flax.serialization.msgpack_restore(saved), like=fresh)

    Args:
        stored: What `pickle.load`, Flax's `msgpack_restore` or Orbax's `restore` gave, with no
            target. It may hold more than the state, as a `TrainState` does.
        like: A fresh state of the same solver or optimiser, in the same place in the same tree.

    Returns:
        The stored numbers in the structure of `like`, with what is new derived from them.
    """
    return _fill(stored, like, "")


def is_current(lane: Lane) -> bool:
    return getattr(lane.settling, "swing", None) is not None


def upgraded(lane: Lane) -> Lane:
    """A solver's lane of an earlier release. Probes under way begin again."""
    if jnp.ndim(lane.fun) > 0:
        return jax.vmap(upgraded)(lane)
    x = jnp.asarray(lane.x)
    if lane.units is None:  # Release 0.1.0 kept H in the user's units.
        lane = lane._replace(
            units=Units.of(jnp.ones_like(x), 1),
            origin=Origin(x, jnp.full_like(x, lane.length), jnp.bool_(True)),
            safe_step=jnp.full((), jnp.inf, x.dtype),
        )
    return lane._replace(
        phase=jnp.where(lane.phase <= PROBING, IDLE, lane.phase),
        review=Record(*(getattr(lane.review, name) for name in Record._fields)),
        settling=_overlaid(Settling.first(jnp.abs(x)), lane.settling),
        survey=_overlaid(Survey.blank(x), lane.survey),
    )


def _overlaid(fresh: Any, stored: Any) -> Any:
    """`fresh`, with each field that `stored` has too."""
    found = {name: getattr(stored, name, None) for name in fresh._fields}
    return fresh._replace(**{name: field for name, field in found.items() if field is not None})


def _fill(stored: Any, like: PyTree, path: str) -> PyTree:
    treedef: Any
    children, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if children and children[0][0] == ():
        return _leaf(stored, like, path)
    # A field with a default is one that a later release added.
    added = (
        getattr(like, "_field_defaults", {}) if type(like).__module__.startswith("jaxvq") else {}
    )
    filled = []
    for (key,), child in children:
        name = jax.tree_util.keystr((key,), simple=True)
        found = _child(stored, key, name)
        absent = found is None and name in added
        filled.append(None if absent else _fill(found, child, path + str(key)))
    node = treedef.unflatten(filled)
    return node.completed() if hasattr(node, "completed") else node


def _child(stored: Any, key: Any, name: str) -> Any:
    if isinstance(stored, Mapping):
        return next((value for label, value in stored.items() if str(label) == name), None)
    if isinstance(key, jax.tree_util.SequenceKey) and isinstance(stored, list | tuple):
        return stored[key.idx] if key.idx < len(stored) else None
    if name == "value" and isinstance(stored, np.ndarray | jax.Array):
        return stored  # Flax's variables are stored as their bare values.
    return getattr(stored, name, None)


def _leaf(stored: Any, like: Any, path: str) -> Any:
    if not hasattr(like, "dtype"):
        return like if stored is None else stored
    if is_key(like) and stored is not None and not is_key(stored):
        stored = jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    if stored is None or np.shape(stored) != like.shape:
        found = "nothing" if stored is None else f"the shape {np.shape(stored)}"
        raise ValueError(
            f"`stored` has {found} at {path or 'its root'}, where `like` has the shape "
            f"{like.shape}. Make `like` with the options and parameters of the stored run."
        )
    dtype = getattr(stored, "dtype", like.dtype)
    # A start in NumPy's float64 gives a state in NumPy. Before release 0.4 it was in float32.
    if not isinstance(like, jax.Array) and dtype in (like.dtype, canonicalize_dtype(like.dtype)):
        return np.asarray(stored, like.dtype)[()] if dtype == like.dtype else jnp.asarray(stored)
    if dtype != like.dtype:
        raise ValueError(
            f"`stored` has {stored.dtype} at {path}, where `like` has {like.dtype}. Make `like` "
            "with the dtypes, and the setting of `jax_enable_x64`, of the stored run."
        )
    committed = getattr(like, "committed", False)
    return jax.device_put(jnp.asarray(stored, like.dtype), like.sharding if committed else None)
