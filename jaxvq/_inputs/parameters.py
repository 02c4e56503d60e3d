"""The parameters of `curve_fit`: from `p0`, `bounds` and `x_scale` to one leaf for each."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, array_module
from jaxvq._common.layout import Layout
from jaxvq._inputs.observations import Shape, as_numbers
from jaxvq._inputs.points import as_point, in_float64

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


@dataclasses.dataclass(frozen=True)
class Parameters:
    """A dict of parameters, whose keys are their names or else their places."""

    start: dict[Any, Any]
    is_named: bool
    sides: tuple[dict[Any, Any], ...] | None = None
    """The bounds, each side like `start`."""

    @classmethod
    def read(cls, model: Callable[..., Any], p0: Any, sides: Any, is_wide: bool) -> "Parameters":
        if isinstance(p0, Mapping):
            start = {name: as_numbers(f"p0[{name!r}]", value) for name, value in p0.items()}
        else:
            p0 = _default_start(len(argument_names(model)), sides) if p0 is None else p0
            count = None
            with contextlib.suppress(ValueError):
                count = len(argument_names(model)) if isinstance(p0, list | tuple) else None
            start = _entries("p0", p0, count) or _columns(as_numbers("p0", p0))
        start = as_point(start, "p0")
        found = cls(in_float64(start) if is_wide else start, isinstance(p0, Mapping))
        if sides is None:
            return found
        ends = zip(sides, (-np.inf, np.inf), strict=True)
        return dataclasses.replace(found, sides=tuple(found.spread("bounds", *end) for end in ends))

    def shapes(self, data: Shape, batch: Shape | None) -> dict[Any, Shape]:
        """Each parameter's shape in one problem. Only a named one may be an array."""

        def one(shape: Shape) -> Shape:
            if not self.is_named:
                return ()
            if batch is None:
                return () if len(shape) < len(data) and shape == data[: len(shape)] else shape
            return shape[len(batch) :] if shape[: len(batch)] == batch else shape

        return {key: one(value.shape) for key, value in self.start.items()}

    def spread(self, name: str, given: Any, missing: float | None = None) -> dict[Any, Any]:
        """A value for each parameter, from a scalar, a dict or an array with theirs last."""
        if isinstance(given, Mapping) and self.is_named:
            if unknown := set(given) - set(self.start):
                raise ValueError(f"`{name}` names {sorted(unknown)}, which `p0` does not have.")
            if missing is None and (absent := set(self.start) - set(given)):
                raise ValueError(f"`{name}` needs an entry for each of {sorted(absent)}.")
            values = {key: given.get(key) for key in self.start}
            return {k: as_numbers(name, missing if a is None else a) for k, a in values.items()}
        entries = None if self.is_named else _entries(name, given, len(self.start))
        if entries and len(entries) == len(self.start):
            return entries
        array = as_numbers(name, given)
        if array.ndim == 0:
            return dict.fromkeys(self.start, array)
        if self.is_named or array.shape[-1] != len(self.start):
            wanted = "a dict like `p0`" if self.is_named else f"of length {len(self.start)}"
            raise ValueError(
                f"`{name}` must be a scalar or {wanted} for each problem, but has shape "
                f"{array.shape}."
            )
        return _columns(array)

    def joined(self, values: dict[Any, Any]) -> PyTree:
        """In the structure of `p0`."""
        if self.is_named:
            return values
        columns = [values[key] for key in sorted(values)]
        if array_module(*columns) is np:
            return np.stack(np.broadcast_arrays(*columns), -1)
        return _stack(columns)

    def places(self, model: Callable[..., Any], shared: Sequence[Any], layout: Layout) -> list[int]:
        """The entries of the flat vector that belong to the `shared` parameters."""
        keys, names = list(self.start), self.names(model) or ()
        known = dict(enumerate(keys)) | dict(zip(names, keys, strict=False))
        known |= {key: key for key in keys}
        if unknown := [name for name in shared if name not in known]:
            raise ValueError(
                f"`shared` has {unknown}, but the parameters are {list(names) or keys}. Give their "
                "names, or their places from 0."
            )
        if shared and any(dtype.kind == "c" for dtype in layout.dtypes):
            raise TypeError("`shared` needs real parameters. Use real and imaginary parts instead.")
        is_shared = [key in {known[name] for name in shared} for key in sorted(keys)]
        return np.flatnonzero(np.repeat(is_shared, layout.sizes)).tolist()

    def names(self, model: Callable[..., Any]) -> tuple[str, ...] | None:
        """What the model calls positional parameters, if it says."""
        try:
            names = () if self.is_named else argument_names(model)
        except ValueError:
            return None
        return names[: len(self.start)] if len(names) >= len(self.start) else None


@jax.jit
def _stack(columns: list[Any]) -> Any:
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def _entries(name: str, given: Any, count: int | None) -> dict[int, Any] | None:
    """A list like `[heights, 0, 1]` by its entries. A list of each problem's rows is not one."""
    if not isinstance(given, list | tuple) or any(isinstance(a, list | tuple) for a in given):
        return None
    shapes = {np.shape(entry) for entry in given}
    if len(shapes) > 1 or (len(given) == count and shapes != {(count,)}):
        return {place: as_numbers(name, entry) for place, entry in enumerate(given)}
    return None


def _columns(array: Any) -> dict[int, Any]:
    array = array if array.ndim else array.reshape(1)
    columns = jnp.unstack(array, axis=-1) if isinstance(array, Array) else np.moveaxis(array, -1, 0)
    return dict(enumerate(columns))


def argument_names(model: Callable[..., Any]) -> tuple[str, ...]:
    arguments = inspect.signature(model).parameters.values()
    names = tuple(each.name for each in arguments if each.kind in _POSITIONAL)[1:]
    if not names:
        raise ValueError("The signature of `model` does not count its parameters. Pass `p0`.")
    return names


def _default_start(n: int, sides: Any) -> Any:
    """SciPy's: 1, or the middle of the bounds, or 1 inside the only bound."""
    if sides is None:
        return np.ones(n)
    sides = [as_numbers("bounds", side) for side in sides]
    if any(side.shape[-1:] not in ((), (n,)) for side in sides):
        raise ValueError(
            f"`model` has {n} parameters, but the sides of `bounds` have shapes "
            f"{[side.shape for side in sides]}."
        )
    xp = array_module(*sides)
    lower, upper, _ = xp.broadcast_arrays(*sides, np.ones(n))
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    return xp.where(has_upper, xp.where(has_lower, lower / 2 + upper / 2, upper - 1), lower + 1)
