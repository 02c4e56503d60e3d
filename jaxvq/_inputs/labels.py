"""xarray's named dimensions among the arguments of `curve_fit`, put in the order that it reads."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import jax


def is_labelled(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def by_name(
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
