"""Data as people hold it: arrays, lists of numbers, pandas, xarray and whatever has `__array__`.

A list may be data or a shape, and a table may be read by its methods or computed with. Only the
objective knows, so it is offered each reading in turn, beginning with the objects as they are.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, in_native_order
from jaxvq._inputs.points import is_plain_list


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced. Other arguments may set shapes or branches, and are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, Array | float | complex)


def is_list(node: Any) -> bool:
    return is_plain_list(node) and len(node) > 0


def as_array(leaf: Any) -> Any:
    """A list of numbers or an array of another library as a NumPy array. The rest stays."""
    if is_data(leaf):
        return in_native_order(leaf)
    if isinstance(leaf, type) or not (is_list(leaf) or hasattr(leaf, "__array__")):
        return leaf
    try:
        array = np.asarray(leaf)
        # A table whose columns differ in type gives objects.
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        return leaf
    return as_array(array) if is_data(array) else leaf


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Columns:
    """A table's columns as arrays, for `table["y"]` and `table.y`."""

    arrays: dict[Any, Any]

    def __getitem__(self, name: Any) -> Any:
        return self.arrays[name]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("arrays", ()):
            raise AttributeError(f"The table has no column {name!r}.")
        return self.arrays[name]

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        return [(jax.tree_util.DictKey(k), a) for k, a in self.arrays.items()], tuple(self.arrays)

    @classmethod
    def tree_unflatten(cls, names: Any, arrays: Any) -> "Columns":
        return cls(dict(zip(names, arrays, strict=True)))


def _floats_as_arrays(leaf: Any) -> Any:
    array = as_array(leaf)
    return leaf if is_list(leaf) and is_data(array) and array.dtype.kind in "biu" else array


def _tables_as_columns(leaf: Any) -> Any:
    names = getattr(leaf, "data_vars", getattr(leaf, "columns", None))
    if names is None or not hasattr(leaf, "__array__"):
        return _floats_as_arrays(leaf)
    columns = {name: as_array(leaf[name]) for name in [*names, *getattr(leaf, "coords", ())]}
    return Columns({name: column for name, column in columns.items() if is_data(column)})


def readings(leaves: list[Any], batched: list[bool]) -> Iterator[list[PyTree]]:
    """The different ways to hand these leaves to the objective. Batched ones are always arrays."""
    if any(isinstance(a, np.ndarray) and np.any(getattr(a, "mask", False)) for a in leaves):
        raise ValueError(
            "An array in `args` has masked entries, and JAX would compute with what lies under "
            "them. Pass `array.filled(0)` and the mask apart, or use `curve_fit`, which skips them."
        )
    seen = []
    for convert in lambda leaf: leaf, _floats_as_arrays, as_array, _tables_as_columns:
        pairs = zip(map(convert, leaves), batched, strict=True)
        reading = [as_array(leaf) if varies else leaf for leaf, varies in pairs]
        if (kinds := [(type(a), getattr(a, "dtype", None)) for a in reading]) not in seen:
            seen.append(kinds)
            yield reading
