"""Which axes of the arguments of `curve_fit` are the batch, and what the model takes as `xdata`."""

import dataclasses
import math
import operator
import pathlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree, full_precision
from jaxvq._inputs.containers import refuse_dates, unmasked, without_units
from jaxvq._inputs.data import is_data, is_list, readings
from jaxvq._inputs.observations import Noise, Shape, as_numbers, broadcasts
from jaxvq._inputs.parameters import Parameters
from jaxvq._tracing.from_numpy import as_written_or_dispatched
from jaxvq._tracing.function import kept, key_of

_LIBRARIES = str(pathlib.Path(__file__).parents[1]), *jax.__path__, *np.__path__


@dataclasses.dataclass(frozen=True)
class Shapes:
    model: Callable[..., Any]
    """In the form that JAX can trace."""
    output: Any
    """The shape and dtype of what it gives."""
    batch: Shape
    data: Shape
    """One problem's `ydata`."""
    parameters: dict[Any, Shape]
    treedef: Any
    inputs: list[Any]
    """The leaves of `xdata`."""
    own: list[bool]
    """Which of them have the batch's axes."""
    passed: list[bool]
    """Which of them reach the model as JAX's arrays. It gets the others as they are."""
    staged: Any = None

    def predictor(self, parameters: Parameters, inputs: list[Any]) -> Any:
        """The model as a function of its parameters and the passed inputs, which is traced once."""
        if self.staged is not None and all(map(operator.is_, inputs, self.inputs)):
            return self.staged

        def predict(values: PyTree, passed: list[Any]) -> Any:
            return jnp.asarray(parameters.call(self.model, self._xdata(inputs, passed), values))

        # Where JAX inlines it, it hands its constants to the caller's trace, which keeps copies.
        return jax.jit(predict, inline=True)

    def reads(self, parameters: Parameters, inputs: list[Any]) -> tuple[Any, ...]:
        """All that the `predictor` depends on, but for its arguments."""
        return self.model, self._xdata(inputs, ["passed"] * len(inputs)), parameters.is_named

    def _xdata(self, inputs: list[Any], passed: list[Any]) -> PyTree:
        given, pairs = iter(passed), zip(inputs, self.passed, strict=True)
        return self.treedef.unflatten(next(given) if flag else _frozen(a) for a, flag in pairs)

    def arguments(self, inputs: list[Any], y: Any, noise: Noise) -> tuple[Any, Any]:
        """(the passed inputs, y, noise) with one batch axis, and their `in_axes`."""
        chosen = [(a, own) for a, own, f in zip(inputs, self.own, self.passed, strict=True) if f]
        ranks = len(self.data), 2
        own_noise = [np.ndim(a) > rank for a, rank in zip(noise, ranks, strict=True)]
        noise_axes = tuple(0 if own else None for own in own_noise)
        arrays = [self._flat(*each) for each in chosen], self._flat(y, True)
        axes = [0 if own else None for _, own in chosen], 0, noise_axes
        return (*arrays, tuple(map(self._flat, noise, own_noise))), axes

    def flattened(self, name: str, values: dict[Any, Any]) -> tuple[Any, Any]:
        """A value for each parameter with one batch axis or none, and their `in_axes`."""
        flat, axes = {}, {}
        for key, value in values.items():
            one = self.parameters[key]
            own = value.shape not in ((), one)
            if own and value.shape != self.batch + one:
                raise ValueError(
                    f"`{name}` must be shared, or have the batch's axes {self.batch} in front, but "
                    f"gives parameter {key!r} the shape {value.shape}."
                )
            flat[key], axes[key] = self._flat(value, own), 0 if own else None
        return flat, axes

    def unflattened(self, results: PyTree) -> PyTree:
        if len(self.batch) < 2:
            return results
        return jax.tree.map(lambda leaf: leaf.reshape(self.batch + leaf.shape[1:]), results)

    def _flat(self, array: Any, own: bool) -> Any:
        if not own or len(self.batch) < 2:
            return array
        return array.reshape(math.prod(self.batch), *array.shape[len(self.batch) :])


def find_shapes(
    model: Callable[..., Any], xdata: Any, y: Shape, parameters: Parameters, batch_axes: int | None
) -> Shapes:
    """By tracing the model, with the first reading of `xdata` that it takes."""
    if (batch_axes or 0) > len(y):
        raise ValueError(f"`batch_axes` is {batch_axes}, but `ydata` has only the shape {y}.")
    try:
        return _matched(_traced(model, xdata, y, parameters, batch_axes), y, batch_axes)
    except Exception as error:
        refuse_dates("xdata", xdata)
        if batch_axes is None and _is_one_problem(model, xdata, y, parameters):
            raise ValueError(
                f"The first axes of `ydata`, {y}, were taken for a batch with a start for each "
                "problem, but the model takes arrays as parameters. To fit all curves together, "
                "with some parameters shared, pass `batch_axes=0`."
            ) from error
        raise


def _is_one_problem(
    model: Callable[..., Any], xdata: Any, y: Shape, parameters: Parameters
) -> bool:
    if parameters.shapes(y, None) == parameters.shapes(y, ()):
        return False
    try:
        return _traced(model, xdata, y, parameters, 0).output.shape == y
    except Exception:
        return False


def _traced(
    model: Callable[..., Any], xdata: Any, y: Shape, parameters: Parameters, batch_axes: int | None
) -> Shapes:
    batch = y[: batch_axes or 0]
    sizes = parameters.shapes(y, None if batch_axes is None else batch)

    def attempt(model: Callable[..., Any]) -> Shapes:
        errors = []
        for reading, as_is in _readings(xdata, may_stack=not batch):
            inputs, treedef = jax.tree.flatten(reading)
            own = [_has_batch(leaf, batch, y) for leaf in inputs]
            passed = [f or (is_data(a) and not as_is) for a, f in zip(inputs, own, strict=True)]
            shapes = Shapes(
                model, None, batch, y[len(batch) :], sizes, treedef, inputs, own, passed
            )
            try:
                return _with_output(parameters, shapes)
            except Exception as error:
                errors.append(error)
        # The reading that got furthest has met the real obstacle.
        raise max(errors, key=_progress)

    return as_written_or_dispatched(attempt, model)


def _progress(error: Exception) -> list[int]:
    frames = traceback.extract_tb(error.__traceback__)
    return [frame.lineno or 0 for frame in frames if not frame.filename.startswith(_LIBRARIES)]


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
    return (
        leaf.astype(float) if is_data(leaf) and np.ndim(leaf) and leaf.dtype.kind in "iu" else leaf
    )


def _with_output(parameters: Parameters, shapes: Shapes) -> Shapes:
    values = {
        key: jax.ShapeDtypeStruct(shapes.parameters[key], value.dtype)
        for key, value in parameters.start.items()
    }
    passed = [
        jax.ShapeDtypeStruct(np.shape(leaf)[len(shapes.batch) * own :], jax.typeof(leaf).dtype)
        for leaf, own, flag in zip(shapes.inputs, shapes.own, shapes.passed, strict=True)
        if flag
    ]
    staged = shapes.predictor(parameters, shapes.inputs)
    key = key_of(shapes.reads(parameters, shapes.inputs), values, passed)
    with full_precision():
        output = kept(shapes.model, "output", key, lambda: staged.eval_shape(values, passed))
    return dataclasses.replace(shapes, staged=staged, output=output)


def _matched(shapes: Shapes, y: Shape, batch_axes: int | None) -> Shapes:
    output = shapes.output.shape
    if not y:
        # One number as `ydata` stands for all points, as in SciPy.
        shapes = dataclasses.replace(shapes, data=output)
    elif batch_axes is None:
        # A model that gives one number is a constant curve, as in SciPy.
        split = max(len(y) - max(len(output), 1), 0)
        shapes = dataclasses.replace(shapes, batch=y[:split], data=y[split:])
    if not broadcasts(output, shapes.data):
        raise ValueError(
            f"`model` gives the shape {output}, which does not match the last axes of `ydata`, "
            f"whose shape is {y}. The batch's axes go first, and with an `xdata` for each problem, "
            "say how many they are with `batch_axes`."
        )
    if 0 in shapes.data:
        raise ValueError(f"`ydata` must have at least one point, but has shape {y}.")
    return shapes


def _has_batch(leaf: Any, batch: Shape, y: Shape) -> bool:
    if not (batch and is_data(leaf)):
        return False
    return np.shape(leaf)[: len(batch)] == batch and np.shape(leaf) != y[len(batch) :]


def _frozen(leaf: Any) -> Any:
    """The model may be traced more than once, so it must not change the user's array."""
    if isinstance(leaf, np.ndarray):
        leaf = leaf.view()
        leaf.flags.writeable = False
    return leaf
