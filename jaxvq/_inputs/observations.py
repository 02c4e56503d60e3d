"""The data of `curve_fit`: their shapes, their gaps and their weights.

A gap is a NaN. Masks become NaN here, and a NaN in `xdata` is moved into `ydata`, so that the model
sees only finite numbers and a lane has only `ydata` and `sigma` to look at.
"""

import contextlib
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common import checks
from jaxvq._common.arrays import array_module
from jaxvq._common.checks import is_known, require
from jaxvq._inputs.data import is_data, refuse_dates, without_units

Shape = tuple[int, ...]


class Noise(NamedTuple):
    """What `sigma` says. Each array is for one problem, or has the batch's axes in front."""

    deviation: Any = None
    """Broadcasts against one problem's data."""
    factor: Any = None
    """The Cholesky factor of their covariance."""


def as_numbers(name: str, value: Any) -> Any:
    """An array of floats or complex numbers, with NaN for what is masked or missing."""
    array = without_units(value)
    if isinstance(array, list | tuple):
        with contextlib.suppress(TypeError, ValueError):
            array = array_module(*jax.tree.leaves(array)).asarray(array)
    array = np.asarray(array) if isinstance(array, int | float | complex) else array
    if not is_data(array):
        refuse_dates(name, value)
        raise TypeError(f"`{name}` must be an array of numbers, but got {value!r:.200}.")
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype != np.longdouble:
        return array
    return array.astype(
        np.float32 if isinstance(array, np.ndarray) and array.itemsize < 4 else float
    )


def padded(xdata: Any, ydata: Any, sigma: Any, batch_axes: int | None) -> tuple[Any, ...]:
    """The same, with a list of curves of unequal length as a batch that has gaps at its ends."""
    if not (isinstance(ydata, list | tuple) and all(np.ndim(curve) == 1 for curve in ydata)):
        return xdata, ydata, sigma, batch_axes
    if len(set(lengths := list(map(len, ydata)))) < 2:
        return xdata, ydata, sigma, batch_axes

    def pad(name: str, curves: Any) -> np.ndarray:
        rows = [as_numbers(name, a) for a in curves] if isinstance(curves, list | tuple) else []
        if [np.shape(row)[-1:] for row in rows] != [(length,) for length in lengths]:
            raise ValueError(
                f"`ydata` has curves of unequal length, so `{name}` must be a list with an entry "
                f"of the same length for each: {lengths!r:.100}."
            )
        shape = len(rows), *rows[0].shape[:-1], max(lengths)
        table = np.full(shape, np.nan, np.result_type(*{row.dtype for row in rows}))
        for place, row in enumerate(rows):
            table[place, ..., : row.shape[-1]] = row
        return table

    is_listed = isinstance(sigma, list | tuple) and any(map(np.ndim, sigma))
    return pad("xdata", xdata), pad("ydata", ydata), pad("sigma", sigma) if is_listed else sigma, 1


def move_gaps(x: Any, y: Any, one: Shape, own: bool) -> tuple[Any, Any]:
    """A leaf of `xdata` without NaN, and `ydata` with NaN at those points.

    `one` is the shape of one problem's data, and `own` says whether `x` has the batch's axes.
    """
    if not (is_data(x) and np.ndim(x) and jnp.issubdtype(x.dtype, jnp.inexact)):
        return x, y
    missing = np.isnan(checks.peek(x)) if is_known(x) else jnp.isnan(x)
    if is_known(x) and not missing.any():
        return x, y
    front = y.ndim - len(one) if own else 0
    shape, rank = x.shape[front:], len(one)
    if len(shape) <= rank and broadcasts(shape, one):
        along = range(front, x.ndim)
    elif shape[-rank:] == one:
        along = range(x.ndim - rank, x.ndim)
    elif shape[:rank] == one:
        along = range(front, front + rank)
    elif is_known(x):
        raise ValueError(
            f"`xdata` has NaN, but its shape {shape} does not say at which of the points, which "
            f"have shape {one}. Put the NaN in `ydata`."
        )
    else:
        return x, y
    xp = array_module(x, y)
    gaps = missing.any(axis=tuple(set(range(front, x.ndim)) - set(along)))
    gaps = gaps.reshape(x.shape[:front] + (1,) * (y.ndim - gaps.ndim) + gaps.shape[front:])
    # The model is finite at the largest value that this variable has anywhere.
    stand_in = xp.where(missing, -np.inf, x.real).max(axis=tuple(along), keepdims=True)
    stand_in = xp.where(xp.isfinite(stand_in), stand_in, 1).astype(x.dtype)
    return xp.where(missing, stand_in, x), xp.where(gaps, np.nan, y)


def read_sigma(sigma: Any, y: Any, one: Shape) -> Noise:
    """Standard deviations that broadcast against `y`, one for each problem, or a covariance."""
    if sigma is None:
        return Noise()
    sigma, batch = as_numbers("sigma", sigma), y.shape[: y.ndim - len(one)]
    if jnp.iscomplexobj(sigma):
        raise TypeError("`sigma` must be real. It holds for real and imaginary parts alike.")
    is_square = len(one) == 1 and one != (1,) and sigma.shape == one + one
    if is_square and broadcasts(sigma.shape, y.shape):
        if not is_known(sigma):
            # It cannot be looked at yet, so one that turns out to be a covariance fails the fit.
            sigma = jnp.where(_is_symmetric(sigma), -1, sigma)
        elif _is_symmetric(checks.peek(sigma)):
            return Noise(factor=_factor_of_a_square(sigma, y))
    if not broadcasts(sigma.shape, y.shape):
        if len(one) == 1 and sigma.shape in (one + one, batch + one + one):
            return Noise(factor=_factor(sigma, y))
        if sigma.shape != batch:
            raise ValueError(
                f"`sigma` has shape {sigma.shape}, but must be a scalar, or match one problem's "
                f"data, {one}, or all of `ydata`, {y.shape}."
            )
        sigma = sigma.reshape(batch + (1,) * len(one))
    if is_known(sigma) and is_known(y) and (bad := checks.peek(sigma) <= 0).any():
        require(
            ~bad | np.isnan(y),
            "`sigma` must be positive, but has the entry {}. To leave a point out, make it NaN. "
            'For counts, which may be 0, use `loss="poisson"` without `sigma`.',
            np.nanmin(sigma),
        )
    if sigma.ndim <= len(one):
        return Noise(sigma)
    return Noise(
        array_module(sigma).broadcast_to(sigma, batch + sigma.shape[sigma.ndim - len(one) :])
    )


def _is_symmetric(sigma: Any) -> Any:
    """One number throughout is a deviation. Symmetry is otherwise no accident."""
    xp = array_module(sigma)
    root = xp.sqrt(xp.abs(xp.diagonal(sigma)))
    is_near = xp.abs(sigma - sigma.T) <= 1e-5 * root[:, None] * root[None, :]
    return xp.all(is_near) & (xp.max(sigma) > 1.001 * xp.min(sigma))


def _factor_of_a_square(sigma: Any, y: Any) -> Any:
    try:
        return _factor(sigma, y)
    except ValueError as error:
        raise ValueError(
            f"`sigma` has the shape {sigma.shape} and is symmetric, so it may be the covariance of "
            f"each curve, or the standard deviation of each point of the batch. As a covariance: "
            f"{error} For deviations, pass `ydata[None]` and `sigma[None]`."
        ) from None


def _factor(covariance: Any, y: Any) -> Any:
    """The factor of the covariance without the gaps, whose rows become the identity's."""
    checks.positive_definite("sigma", covariance)
    xp = array_module(covariance, y)
    if not is_known(y) or np.isnan(y).any():
        gaps = xp.isnan(y)
        apart = gaps[..., :, None] | gaps[..., None, :]
        covariance = xp.where(apart, xp.eye(y.shape[-1], dtype=covariance.dtype), covariance)
    return xp.linalg.cholesky(covariance)


def broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def is_labelled(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def by_dimension(
    xdata: Any, ydata: Any, sigma: Any, settings: Any, batch_axes: int | None
) -> tuple[Any, Any, Any, Any]:
    """The arguments, with the dimensions of `xdata` last and the others in the order of `ydata`.

    `settings` holds what has an entry for each parameter: `p0` and the sides of `bounds`.
    """
    _check_order(ydata, xdata=xdata, sigma=sigma)
    if not is_labelled(ydata):
        return xdata, ydata, sigma, settings
    axes = [leaf for leaf in jax.tree.leaves(xdata) if is_labelled(leaf)]
    along = [dim for dim in ydata.dims if any(dim in _shared(axis, ydata) for axis in axes)]
    if len(along) <= ydata.ndim - (batch_axes or 0):
        ydata = ydata.transpose(..., *along)
    count = ydata.ndim - max(len(along), 1) if batch_axes is None else batch_axes
    batch = ydata.isel(dict.fromkeys(ydata.dims[count:], 0), drop=True)

    def in_order(axis: Any) -> Any:
        if not is_labelled(axis):
            return axis
        shared = iter(dims := _shared(axis, ydata))
        return axis.transpose(*(next(shared) if dim in dims else dim for dim in axis.dims))

    def for_each_problem(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: for_each_problem(entry) for key, entry in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(for_each_problem, value))
        return _spread(value, batch)

    if is_labelled(sigma) and len(_shared(sigma, ydata)) == sigma.ndim:
        is_shared = set(sigma.dims) == set(ydata.dims[count:])
        sigma = in_order(sigma) if is_shared else _spread(sigma, ydata)
    return jax.tree.map(in_order, xdata), ydata, sigma, for_each_problem(settings)


def _check_order(ydata: Any, **others: Any) -> None:
    """pandas would pair the same labels, and a fit pairs the same places."""
    for name, given in others.items() if hasattr(ydata, "iloc") else ():
        for labels in (leaf.index for leaf in jax.tree.leaves(given) if hasattr(leaf, "iloc")):
            ours = ydata.axes[-1]
            if len(labels) == len(ours) and not labels.equals(ours) and labels.isin(ours).all():
                raise ValueError(
                    f"`{name}` and `ydata` have the same labels in different orders. To pair them "
                    "by label, use `reindex`. To pair them by place, pass `.to_numpy()`."
                )


def _shared(array: Any, data: Any) -> list[Any]:
    """Their common dimensions, in the order of `data`. xarray's default names say nothing."""
    dims = [
        dim for dim in data.dims if dim in array.dims and not re.fullmatch(r"dim_\d+", str(dim))
    ]
    for dim in dims:
        labels = [each.indexes.get(dim) for each in (array, data)]
        differ = all(each is not None for each in labels) and not labels[0].equals(labels[1])
        if differ or array.sizes[dim] != data.sizes[dim]:
            raise ValueError(
                f"The dimension {dim!r} of {array.name or 'an argument'} differs from that of "
                "`ydata` in its size or its coordinates. Match them with `xarray.align`."
            )
    return dims


def _spread(value: Any, data: Any) -> Any:
    """With all dimensions of `data` in front, if it has any of them."""
    if not (is_labelled(value) and _shared(value, data)):
        return value
    missing = {dim: size for dim, size in data.sizes.items() if dim not in value.dims}
    return value.expand_dims(missing).transpose(*data.dims, ...)
