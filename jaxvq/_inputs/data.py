"""Data as people hold it: arrays, lists of numbers, pandas, xarray and whatever has `__array__`.

A list may be data or a shape, and a table may be read by its methods or computed with. Only the
objective knows, so it is offered each reading in turn, beginning with the objects as they are.
"""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, in_native_order


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced. Other arguments may set shapes or branches, and are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, Array | float | complex)


def is_plain_list(tree: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, or of such lists."""
    return type(tree) in (list, tuple) and all(
        isinstance(item, numbers.Number) or is_plain_list(item) for item in tree
    )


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


# What the containers of other libraries hold beside numbers: masks, units and fixed parameters.
#
# They are known by their attributes, so none of those libraries is imported.


def unmasked(value: Any) -> Any:
    """`as_array`, with NaN for what NumPy or astropy masks, or pandas misses."""
    if isinstance(value, list | tuple) and any(map(_has_mask, value)):
        return type(value)(map(unmasked, value))
    value = _contents(value)
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return unmasked(value.magnitude)
    if _has_mask(value) and value.dtype.kind in "biufc":
        plain = value.unmasked if hasattr(value, "unmasked") else np.ma.getdata(value)
        return np.where(np.asarray(value.mask), np.nan, np.asarray(plain))
    array = as_array(list(value) if isinstance(value, range) else value)
    if not is_data(array) and hasattr(value, "isna") and not is_dates(value):
        return as_array(value.to_numpy(na_value=np.nan, dtype=object))
    return array


def _has_mask(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def _contents(value: Any) -> Any:
    """A `DataArray` may hold a quantity."""
    return value.data if hasattr(value, "dims") and hasattr(value, "coords") else value


def is_dates(value: Any) -> bool:
    is_time = any(hasattr(type(value), name) for name in ("isoformat", "total_seconds", "mjd"))
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return is_dates(value.flat[0])
    return is_time or getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")


def refuse_dates(name: str, value: Any) -> None:
    if any(map(is_dates, jax.tree.leaves(value))):
        raise TypeError(
            f"`{name}` holds dates or durations, and a model needs numbers. Choose an origin and a "
            'unit, as in `(t - t[0]) / np.timedelta64(1, "s")`.'
        )


def _unit_step(value: Any) -> Any:
    """A difference of one in its unit, which unlike a temperature has no offset. Or None."""
    value = _contents(value)
    if isinstance(value, list | tuple):
        return _unit_step(value[0]) if value else None
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return type(value)(1.0, value.units) - type(value)(0.0, value.units)
    unit: Any = getattr(value, "unit", None)
    return 1.0 * unit if hasattr(unit, "physical_type") else None


def _ratio(step: Any, target: Any) -> float | None:
    try:
        return float((step / target).to(""))
    except (TypeError, ValueError):
        return None


def without_units(value: Any) -> Any:
    """The numbers of a quantity, or of a list of them in the unit of the first."""
    if isinstance(value, list | tuple) and (first := _unit_step(value)) is not None:
        return [_in_steps_of(first, "the first entry", entry) for entry in value]
    plain = unmasked(value)
    return np.asarray(plain) if isinstance(plain, np.ndarray) else plain


def _in_steps_of(target: Any, owner: str, value: Any) -> Any:
    step = _unit_step(value)
    if step is None or (ratio := _ratio(step, target)) is None:
        raise ValueError(f"{value!r:.100} cannot be converted to the unit of {owner}, {target}.")
    return np.asarray(without_units(value)) * ratio


def sigma_factor(sigma: Any, ydata: Any) -> float:
    """What brings the numbers of `sigma` to the unit of `ydata`, or for a covariance its square."""
    step, target = _unit_step(sigma), _unit_step(ydata)
    labels = [getattr(each, "attrs", {}).get("units") for each in (sigma, ydata)]
    if step is None:
        if None not in labels and labels[0] != labels[1]:
            raise ValueError(f"The `units` of `sigma` and `ydata` differ: {labels}. Convert one.")
        return 1.0
    powers = [1] if target is None else [target, target**2][: np.ndim(sigma) or 1]
    if not (ratios := [ratio for power in powers if (ratio := _ratio(step, power))]):
        raise ValueError(
            f"`sigma` is in steps of {step}, which cannot be converted to those of `ydata`, "
            f"{'which has no unit' if target is None else target}. Give both units, or neither."
        )
    return ratios[0]


def in_units_of_the_data(name: str, given: Any, xdata: Any, ydata: Any) -> Any:
    """Parameters, as plain numbers. The model sees none of the units."""
    if isinstance(given, Mapping):
        return {key: in_units_of_the_data(name, a, xdata, ydata) for key, a in given.items()}
    if type(given) in (list, tuple):
        return type(given)(in_units_of_the_data(name, a, xdata, ydata) for a in given)
    if (step := _unit_step(given)) is None:
        return given
    x, y = (1 if each is None else each for each in map(_unit_step, (xdata, ydata)))
    for target in y, x, 1, 1 / x, y / x, y * x:
        if ratio := _ratio(step, target):
            return without_units(given) * ratio
    raise ValueError(
        f"`{name}` has an entry in steps of {step}, which no unit of the data fits. Pass it as a "
        "plain number, in the units that the model works in."
    )


def from_lmfit(p0: Any, sides: Any) -> tuple[Any, Any]:
    """lmfit's `Parameters` as a dict and its bounds. Anything else stays as it is."""
    if not (isinstance(p0, Mapping) and any(hasattr(each, "vary") for each in p0.values())):
        return p0, sides
    if tied := [name for name, each in p0.items() if getattr(each, "expr", None)]:
        raise ValueError(
            f"`p0` ties {tied} by an `expr`, which is not read. Compute that inside the model, and "
            "get its error from `fit.propagate`."
        )
    if sides is not None:
        raise ValueError("`p0` is lmfit's `Parameters`. Set their `min` and `max`, not `bounds`.")
    named = {name: each for name, each in p0.items() if hasattr(each, "vary")}
    lower = {name: each.min if each.vary else each.value for name, each in named.items()}
    upper = {name: each.max if each.vary else each.value for name, each in named.items()}
    return {**p0, **{name: each.value for name, each in named.items()}}, (lower, upper)
