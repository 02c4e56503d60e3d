"""States that an earlier release stored."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from jaxvq._common.arrays import PyTree, is_key, over, promoting
from jaxvq._common.layout import Layout
from jaxvq._solvers.quasi_newton.descent import EVALUATING_X, SEARCHING
from jaxvq._stored.old_names import Lane
from jaxvq._updates.storages import as_storage
from jaxvq._updates.storages.dense import Direct, Factor
from jaxvq._updates.storages.limited import Pairs

# With a learning rate, a matrix was the default at any size before release 0.4. It stays a matrix.
_DAMPED = ".memory.curvature"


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


def is_earlier(part: Any) -> bool:
    """Whether this part of a state was unpickled from a release before 0.4."""
    return isinstance(part, Lane)


@promoting
def _solver_fields(stored: Any, lane: Any, like: Any) -> dict[str, Any]:
    """It goes on from x, H and the counts. These releases kept H in units of their own."""
    x, phase, nfev, length = (
        jnp.asarray(_at(lane, name)) for name in ("x", "phase", "nfev", "length")
    )
    unit = root = size = jnp.ones_like(x) * length[..., None]
    per_value, is_chosen = jnp.ones_like(length), False
    if _at(lane, "units") is None:
        unit = root = jnp.ones_like(x)
    else:
        unit, per_value = _at(lane, "units", "x"), _at(lane, "units", "per_value")
        root = unit * jnp.sqrt(per_value)[..., None]
        root, size = jnp.where(root > 0, root, 1), _at(lane, "origin", "size")
        is_chosen = _at(lane, "origin", "chosen")[..., None]
    searches, lacks_units = phase == SEARCHING, (nfev == 0) & _at(lane, "unscaled")
    first_fun = jnp.where(nfev == 0, 0 * length, _at(lane, "first_fun"))
    descent = _kept(lane, like.solve.descent) | {
        "curvature": _rescaled(_at(lane, "curvature"), like.solve.descent.curvature, root),
        "direction": jnp.where(searches[..., None], _at(lane, "direction") * unit, 0),
        "slope": jnp.where(searches, _at(lane, "slope") / per_value, 0),
        "search": like.solve.descent.search,
        "phase": jnp.where(phase < SEARCHING, EVALUATING_X, phase),
        "unit": jnp.where(lacks_units[..., None], -size * is_chosen, jnp.where(size > 0, size, 1)),
        "first_fun": first_fun,
    }
    origin = x if _at(lane, "origin") is None else _at(lane, "origin", "x")
    record = like.solve.record._replace(origin=origin, due=like.solve.record.due + nfev)
    # Probes that were under way are dropped, and x is evaluated again.
    point = _fill(_at(stored, "point"), like.point, ".point")

    def here(x: Any, point: Any) -> Any:
        return jnp.where(jnp.expand_dims(phase < SEARCHING, range(phase.ndim, x.ndim)), x, point)

    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[phase.ndim :], a.dtype), point)
    unflatten = over(Layout.of(one).unflatten, phase.ndim)
    solve = like.solve._replace(descent=descent, record=record)
    return {"point": jax.tree.map(here, unflatten(x), point), "solve": solve}


def _training_fields(stored: Any, lane: Any, like: Any) -> dict[str, Any]:
    notes = {name: _at(lane, name) for name in ("length", "unscaled")}
    notes["stalls"] = _at(lane, "review", "strikes")
    return _kept(stored, like) | {
        "descent": _kept(lane, like.descent) | {"least_norm": _at(lane, "best", "grad_norm")},
        "watch": _kept(_at(stored, "watch"), like.watch) | notes,
        "gauge": None,
        "count": _at(lane, "nit") if _at(stored, "count") is None else _at(stored, "count"),
    }


def _kept(stored: Any, like: Any) -> dict[str, Any]:
    """The fields of `like`, as they were stored if they were."""
    found = {name: _at(stored, name) for name in like._fields}
    return {name: getattr(like, name) if a is None else a for name, a in found.items()}


def _rescaled(stored: Any, like: Any, root: Any) -> dict[str, Any]:
    """The curvature of root·H·root."""
    left, right = root[..., :, None], root[..., None, :]
    matrix = {Factor: 1 / left, Direct: 1 / (left * right)}.get(type(like), left * right)
    factors = {"matrix": matrix, "rows": right, "s": right, "y": 1 / right, "base": root**2}
    fields = _kept(stored, like)
    if "base" in fields and np.ndim(fields["base"]) < root.ndim:
        fields["base"] = fields["base"][..., None]
    return {name: a * factors[name] if name in factors else a for name, a in fields.items()}


def _at(stored: Any, *names: str) -> Any:
    for name in names:
        if isinstance(stored, Mapping):
            stored = stored.get(name)
        else:
            stored = getattr(stored, name) if name in getattr(stored, "_fields", ()) else None
    return stored


def _fill(stored: Any, like: PyTree, path: str) -> PyTree:
    treedef: Any
    children, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if children and children[0][0] == ():
        return _leaf(stored, like, path)
    for field, fields in ("solve", _solver_fields), ("descent", _training_fields):
        if type(like).__module__.startswith("jaxvq") and field in getattr(like, "_fields", ())[1:]:
            lane = _at(stored, field) if is_earlier(_at(stored, field)) else _at(stored, "lane")
            stored = stored if lane is None else fields(stored, lane, like)
    if isinstance(like, Pairs) and _at(stored, "matrix") is not None and path.endswith(_DAMPED):
        n, one = like.s.shape[1], jnp.ones((), like.s.dtype)
        return _fill(stored, as_storage("inverse", n).init(n, one, like.log_det is not None), path)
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
