"""What the containers of other libraries hold beside numbers: masks, units and fixed parameters.

They are known by their attributes, so none of those libraries is imported.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvq._inputs.data import as_array, is_data


def unmasked(value: Any) -> Any:
    """`as_array`, with NaN for what NumPy or astropy masks, or pandas misses."""
    if isinstance(value, list | tuple) and any(map(_has_mask, value)):
        return type(value)(map(unmasked, value))
    value = _contents(value)
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return unmasked(value.magnitude)
    if _has_mask(value) and value.dtype.kind in "biufc":
        numbers = value.unmasked if hasattr(value, "unmasked") else np.ma.getdata(value)
        return np.where(np.asarray(value.mask), np.nan, np.asarray(numbers))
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
    numbers = unmasked(value)
    return np.asarray(numbers) if isinstance(numbers, np.ndarray) else numbers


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
