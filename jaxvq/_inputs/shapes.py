"""Which axes of the arguments of `curve_fit` are the batch, and what the model takes as `xdata`."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree, array_module
from jaxvq._common.layout import Layout
from jaxvq._inputs.data import is_data, is_list, readings, refuse_dates, unmasked, without_units
from jaxvq._inputs.observations import Shape, as_numbers, broadcasts, move_gaps
from jaxvq._inputs.parameters import Parameters
from jaxvq._inputs.points import as_floats
from jaxvq._tracing.calls import Arguments, Calls, Part
from jaxvq._tracing.choose import Callee, callee_for


@dataclasses.dataclass(frozen=True)
class Shapes:
    parameters: Parameters
    sizes: dict[Any, Shape]
    """Of each parameter, in one problem."""
    batch: Shape
    data: Shape
    """Of one problem's `ydata`."""
    y: Any
    """With a NaN wherever `xdata` has one."""
    inputs: list[tuple[Any, bool]]
    """The leaves of `xdata`, and whether each has a row for each problem."""

    def flattened(self, name: str, values: dict[Any, Any]) -> tuple[Any, Any]:
        """A value for each parameter with one batch axis or none, and their `in_axes`."""
        flat, axes = {}, {}
        for key, value in values.items():
            one = self.sizes[key]
            own = value.shape not in ((), one)
            if own and value.shape != self.batch + one:
                raise ValueError(
                    f"`{name}` must be shared, or have the batch's axes {self.batch} in front, but "
                    f"gives parameter {key!r} the shape {value.shape}."
                )
            flat[key], axes[key] = self.flat(value, own), 0 if own else None
        return flat, axes

    def unflattened(self, results: PyTree) -> PyTree:
        if len(self.batch) < 2:
            return results
        return jax.tree.map(lambda leaf: leaf.reshape(self.batch + leaf.shape[1:]), results)

    def flat(self, array: Any, own: bool | None) -> Any:
        return _with_one_axis(self.batch, array, bool(own))


def _with_one_axis(batch: Shape, array: Any, own: bool) -> Any:
    if not own or len(batch) < 2:
        return array
    return array.reshape(math.prod(batch), *array.shape[len(batch) :])


def find_shapes(
    model: Callable[..., Any], xdata: Any, y: Any, parameters: Parameters, batch_axes: int | None
) -> tuple[Shapes, Callee]:
    """From what the model gives, with the first reading of `xdata` that it takes."""
    if (batch_axes or 0) > y.ndim:
        raise ValueError(f"`batch_axes` is {batch_axes}, but `ydata` has only the shape {y.shape}.")
    try:
        calls = _calls(model, xdata, y.shape, parameters, batch_axes)
        callee = callee_for(calls, math.prod(y.shape[:-1]))
        batch, data = _split(callee.function.outputs[0].value.shape, y.shape, batch_axes)
    except Exception as error:
        refuse_dates("xdata", xdata)
        if batch_axes is None and _is_one_problem(model, xdata, y.shape, parameters):
            raise ValueError(
                f"The first axes of `ydata`, {y.shape}, were taken for a batch with a start for "
                "each problem, but the model takes arrays as parameters. To fit all curves "
                "together, with some parameters shared, pass `batch_axes=0`."
            ) from error
        raise
    y, reading, leaves = array_module(y).broadcast_to(y, batch + data), callee.reading, []
    flat = _with_one_axis(batch, y, True)
    for leaf, own in zip(reading.leaves, reading.batched, strict=True):
        leaf, flat = move_gaps(leaf, flat, data, own)
        leaves.append(leaf)
    if not all(map(operator.is_, leaves, reading.leaves)):
        calls = dataclasses.replace(calls, readings=[reading._replace(leaves=leaves)], own=None)
        callee, y = callee_for(calls, math.prod(batch)), flat.reshape(y.shape)
    sizes = dict(zip(sorted(parameters.start), calls.layout.shapes, strict=True))
    inputs = list(zip(leaves, reading.batched, strict=True))
    return Shapes(parameters, sizes, batch, data, y, inputs), callee


def _is_one_problem(
    model: Callable[..., Any], xdata: Any, y: Shape, parameters: Parameters
) -> bool:
    if parameters.shapes(y, None) == parameters.shapes(y, ()):
        return False
    try:
        function = callee_for(_calls(model, xdata, y, parameters, 0), None).function
    except Exception:
        return False
    return function.outputs[0].value.shape == y


def _calls(
    model: Callable[..., Any], xdata: Any, y: Shape, parameters: Parameters, batch_axes: int | None
) -> Calls:
    batch, start = y[: batch_axes or 0], parameters.start
    sizes = parameters.shapes(y, None if batch_axes is None else batch)
    layout = Layout.of({key: jax.ShapeDtypeStruct(sizes[key], a.dtype) for key, a in start.items()})

    def arguments(reading: PyTree, as_is: bool) -> Arguments:
        leaves, treedef = jax.tree.flatten((reading,))
        own = [_has_batch(leaf, batch, y) for leaf in leaves]
        traced = [flag or (is_data(a) and not as_is) for a, flag in zip(leaves, own, strict=True)]
        leaves = list(map(functools.partial(_with_one_axis, batch), leaves, own))
        return Arguments(treedef, leaves, own, traced)

    part = Part("model", model, _as_prediction, call=_by_name if parameters.is_named else _by_place)
    forms = [arguments(*each) for each in _readings(xdata, may_stack=not batch)]
    # SciPy hands a Series or a table to the model as it is.
    own = arguments(xdata, True) if hasattr(xdata, "iloc") and not batch else None
    return Calls([part], layout, None, start, parameters.sides, forms, own)


def _by_name(model: Callable[..., Any], values: dict[str, Any], args: Any) -> Any:
    return model(*args, **values)


def _by_place(model: Callable[..., Any], values: dict[int, Any], args: Any) -> Any:
    return model(*args, *values.values())


def _as_prediction(output: Any) -> Any:
    if (array := as_floats(output)) is None:
        raise TypeError(f"`model` must return an array of numbers, but returned {output!r:.200}.")
    return array


def _readings(xdata: Any, may_stack: bool) -> Iterator[tuple[PyTree, bool]]:
    """Each form of `xdata`, and whether the model is to get it as it is.

    A model that gets NumPy's arrays may use NumPy on them. What it computes from them alone is then
    computed once, and in their own precision.
    """
    if hasattr(xdata, "columns"):
        *_, (columns,) = readings([xdata], [False])
        forms = [columns, unmasked(xdata)]
    else:
        forms = [jax.tree.map(unmasked, xdata, is_leaf=is_list)]
        if any(hasattr(leaf, "unit") for leaf in jax.tree.leaves(forms)):
            forms += [jax.tree.map(without_units, forms[0])]
    for form in forms:
        is_whole = any(is_data(a) and a is not _as_floats(a) for a in jax.tree.leaves(form))
        rows = form if isinstance(form, list | tuple) and all(map(is_data, form)) else ()
        stacks = may_stack and len({np.shape(row) for row in rows}) == 1
        # Integers become floats as in SciPy, unless the model indexes with them.
        floats = as_numbers("xdata", form) if stacks else jax.tree.map(_as_floats, form)
        for numbers in (floats, form)[: 1 + (is_whole or stacks)]:
            yield numbers, True
            yield numbers, False


def _as_floats(leaf: Any) -> Any:
    is_whole = is_data(leaf) and np.ndim(leaf) and leaf.dtype.kind in "iu"
    return leaf.astype(float) if is_whole else leaf


def _split(output: Shape, y: Shape, batch_axes: int | None) -> tuple[Shape, Shape]:
    """The shapes of the batch, and of one problem's data."""
    # A model that gives one number is a constant curve, and one number as `ydata` stands for all
    # points, as in SciPy.
    split = max(len(y) - max(len(output), 1), 0) if batch_axes is None else batch_axes
    batch, data = y[:split], y[split:] if y else output
    if not broadcasts(output, data):
        raise ValueError(
            f"`model` gives the shape {output}, which does not match the last axes of `ydata`, "
            f"whose shape is {y}. The batch's axes go first, and with an `xdata` for each problem, "
            "say how many they are with `batch_axes`."
        )
    if 0 in data:
        raise ValueError(f"`ydata` must have at least one point, but has shape {y}.")
    return batch, data


def _has_batch(leaf: Any, batch: Shape, y: Shape) -> bool:
    if not (batch and is_data(leaf)):
        return False
    return np.shape(leaf)[: len(batch)] == batch and np.shape(leaf) != y[len(batch) :]
