"""`fit_along`, and the fit of one chunk of a cube, which Dask can send to its workers."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxvq._api.curve_fit import Curves, check_gaps
from jaxvq._common.arrays import setting, x64
from jaxvq._inputs.bounds import two_sides
from jaxvq._inputs.data import (
    from_lmfit,
    in_units_of_the_data,
    sigma_factor,
    unmasked,
    without_units,
)
from jaxvq._inputs.fit_options import FitOptions, read_options
from jaxvq._inputs.observations import Shape, is_labelled
from jaxvq._inputs.parameters import argument_names
from jaxvq._inputs.points import is_a_wide_curve


def fit_along(
    model: Callable[..., Any],
    data: Any,
    dim: Hashable | Sequence[Hashable],
    p0: Any = None,
    sigma: Any = None,
    *,
    bounds: Any = None,
    **curve_fit_options: Any,
) -> Any:
    """Fit an `xarray.DataArray` along some of its dimensions, and give maps over the others.

    The `Dataset` has `NAME` and `NAME_stderr` for each parameter, and `cost`, `dof`, `status` and
    `success`. With `level` it has `NAME_lower` and `NAME_upper` too. What was fitted in float64
    stays float64. Data that Dask holds give a lazy result, with one batch for each chunk.

    >>> import numpy as np, xarray as xr, jaxvq
    >>> t = xr.DataArray(np.arange(5.0), dims="t")
    >>> lines = (xr.DataArray([1.0, 2.0], dims="run") * t + 3).assign_coords(t=t)
    >>> fits = jaxvq.fit_along(lambda t, slope, start: slope * t + start, lines, "t", p0=[1, 0])
    >>> fits.slope.dims, fits.slope.values.round(3).tolist()
    (('run',), [1.0, 2.0])

    Args:
        model: As for `curve_fit`. Its `xdata` is the coordinate of `dim`. For several, it is a
            tuple of their grids, each in the shape of one problem's data.
        data: The `DataArray`. NaN is a gap.
        dim: The name of a dimension or of a coordinate along one, or a list of such names.
        p0: As for `curve_fit`. Any entry may be a `DataArray` over some of the other dimensions.
        sigma: As for `curve_fit`, or a `DataArray` over any of the dimensions of `data`.
        bounds: `(lower, upper)`, each a scalar or like `p0`, or a dict by name.
        curve_fit_options: Any of `curve_fit` but `batch_axes` and `full_output`.
    """
    if not is_labelled(data):
        raise TypeError(
            f"`data` must be an `xarray.DataArray`, but is a {type(data).__name__}. Choose one "
            "variable of a `Dataset`, and give plain arrays to `curve_fit`."
        )
    import xarray

    dims, xdata = _axes(data, dim)
    others = [name for name in data.dims if name not in dims]
    p0, sides = from_lmfit(p0, two_sides(bounds))
    p0 = in_units_of_the_data("p0", p0, xdata, data)
    sides = in_units_of_the_data("bounds", sides, xdata, data)
    names = _names(model, p0, data)
    fields: dict[Any, Any] = {}
    for role, given in ("p0", p0), *zip(("lower", "upper"), sides or (), strict=False):
        entries = {} if given is None else _by_name(role, given, names, data, others)
        fields |= {(role, name): entry for name, entry in entries.items()}
    if sigma is not None:
        fields["sigma", None] = _sigma(sigma, data, dims)
    maps = {
        key: _in_one_piece(a, data, others, dims) for key, a in fields.items() if is_labelled(a)
    }
    data, data_dims = _in_one_piece(data, data, others, dims)

    gaps = {name: curve_fit_options.pop(name, None) for name in ("nan_policy", "check_finite")}
    chunks = data.chunks and [max(data.chunksizes[name]) for name in others]
    fit = ChunkFit(
        model=model,
        xdata=xdata,
        shape=tuple(data.sizes[name] for name in dims),
        names=names,
        is_named=isinstance(p0, Mapping),
        shared={key: value for key, value in fields.items() if key not in maps},
        mapped={key: tuple(a.sizes[name] for name in core) for key, (a, core) in maps.items()},
        options=read_options(counts=True, **curve_fit_options),
        gaps=gaps,
        x64=bool(setting("jax_enable_x64")),
        is_wide=is_a_wide_curve(p0, xdata, data),
        count=None if chunks is None else math.prod(chunks),
    )
    outputs = fit.outputs(data.dtype, [a.dtype for a, _ in maps.values()])
    if fit.options.shared and data.chunks and math.prod(map(len, data.chunks)) > 1:
        raise ValueError("`shared` needs all curves in one batch. Call `data.compute()` first.")
    stems = {name + suffix: name for name in names for suffix in SUFFIXES.values()}
    own = [
        [f"{stems.get(name)}_dim_{k}" for k in range(len(a.shape))] for name, a in outputs.items()
    ]
    shapes = (each.shape for each in outputs.values())
    sizes = dict(zip(itertools.chain(*own), itertools.chain(*shapes), strict=True))
    found = xarray.apply_ufunc(
        fit,
        data,
        *(array for array, _ in maps.values()),
        input_core_dims=[data_dims, *(core for _, core in maps.values())],
        output_core_dims=own,
        dask="parallelized",
        output_dtypes=[each.dtype for each in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs="override",
    )
    return xarray.Dataset(
        {name: a.drop_attrs(deep=False) for name, a in zip(outputs, found, strict=True)}
    )


def _axes(data: Any, dim: Any) -> tuple[list[Hashable], Any]:
    """The dimensions to fit along, and the model's `xdata`."""
    names = list(dim) if isinstance(dim, list | tuple) else [dim]
    is_axis = [name in (*data.dims, *data.coords) and data[name].ndim == 1 for name in names]
    if not (names and all(is_axis)) or len({data[name].dims for name in names}) < len(names):
        raise ValueError(
            f"`dim` must name different dimensions of `data`, {data.dims}, or coordinates along "
            f"them, but got {dim!r}."
        )
    axes = [unmasked(data[name].compute()) for name in names]
    xdata = tuple(np.meshgrid(*axes, indexing="ij")) if len(axes) > 1 else axes[0]
    return [data[name].dims[0] for name in names], xdata


def _names(model: Any, p0: Any, data: Any) -> tuple[str, ...]:
    if p0 is None or isinstance(p0, Mapping):
        names = argument_names(model) if p0 is None else tuple(p0)
    else:
        if is_labelled(p0):
            count = math.prod(size for name, size in p0.sizes.items() if name not in data.dims)
        else:
            count = len(p0) if isinstance(p0, list | tuple) else (np.shape(p0) or (1,))[-1]
        try:
            names = argument_names(model)[:count]
        except ValueError:
            names = ()
        names += tuple(f"p{place}" for place in range(len(names), count))
    taken = {*SUMMARIES, *data.dims, *data.coords}
    taken |= {name + suffix for name in names for suffix in SUFFIXES.values() if suffix}
    if clashes := sorted(taken.intersection(names)):
        raise ValueError(
            f"The parameters {clashes} have the names of other variables or coordinates of the "
            "result. Rename them, or those of `data`."
        )
    return names


def _by_name(
    role: str, given: Any, names: tuple[str, ...], data: Any, others: list[Hashable]
) -> dict[str, Any]:
    """An entry for each parameter. A plain array in the shape of the maps gets their dimensions."""
    label = "p0" if role == "p0" else "bounds"
    if isinstance(given, Mapping):
        if unknown := sorted(set(given) - set(names)):
            raise ValueError(f"`{label}` names {unknown}, but the parameters are {list(names)}.")
        entries = [given.get(name) for name in names]
    elif is_labelled(given) and (extra := [name for name in given.dims if name not in data.dims]):
        if extra[0] in given.indexes and set(given.indexes[extra[0]]) == set(names):
            given = given.sel({extra[0]: list(names)})
        entries = [given.isel({extra[0]: k}, drop=True) for k in range(given.sizes[extra[0]])]
    elif isinstance(given, list | tuple):
        entries = list(given)
    elif is_labelled(given) or np.ndim(given) == 0:
        entries = [given] * len(names)
    else:
        entries = list(np.moveaxis(np.asarray(given), -1, 0))
    if len(entries) != len(names):
        raise ValueError(f"`{label}` has {len(entries)} entries, for the parameters {list(names)}.")
    end, shape = -np.inf if role == "lower" else np.inf, tuple(data.sizes[name] for name in others)

    def read(entry: Any) -> Any:
        if is_labelled(entry) and not set(entry.dims) & set(data.dims) <= set(others):
            raise ValueError(
                f"`{label}` may vary along {others}, but has the dimensions {entry.dims}."
            )
        is_map = shape and not is_labelled(entry) and np.shape(entry) == shape
        return type(data)(entry, dims=others) if is_map else end if entry is None else entry

    return dict(zip(names, map(read, entries), strict=True))


def _sigma(sigma: Any, data: Any, dims: list[Hashable]) -> Any:
    factor = sigma_factor(sigma, data)
    if not is_labelled(sigma):
        sigma = np.asarray(without_units(sigma))
        is_square = data.ndim == 2 and len(dims) == 1 and sigma.shape == sigma.shape[::-1]
        if sigma.shape != data.shape or (is_square and np.allclose(sigma, sigma.T, atol=0)):
            return sigma * factor
        sigma = type(data)(sigma, dims=data.dims)
    missing = {name: data.sizes[name] for name in dims if name not in sigma.dims}
    return (_magnitude(sigma) * factor).expand_dims(missing)


def _magnitude(array: Any) -> Any:
    return array.copy(data=array.data.magnitude) if hasattr(array.data, "magnitude") else array


def _in_one_piece(
    array: Any, data: Any, others: list[Hashable], dims: list[Hashable]
) -> tuple[Any, list[Hashable]]:
    """The array in the chunks of `data`, with each problem's part whole, and that part's names."""
    core = [name for name in dims if name in array.dims]
    core += [name for name in array.dims if name not in data.dims]
    array = _magnitude(array)
    if data.chunks is None:
        return array.compute(), core
    sizes = {
        name: data.chunksizes[name] for name in others if array.sizes.get(name) == data.sizes[name]
    }
    return array.chunk(sizes | dict.fromkeys(core, -1)), core


SUMMARIES = {"cost": None, "dof": np.int32, "status": np.int32, "success": np.bool_}

SUFFIXES = {"x": "", "stderr": "_stderr", "lower": "_lower", "upper": "_upper"}

Key = tuple[str, Any]
"""("p0", "lower" or "upper", a parameter's name), or ("sigma", None)."""

# One batch uses every core. So a worker's threads take turns, and only the first compiles.
_TURNS = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class ChunkFit:
    model: Callable[..., Any]
    xdata: Any
    shape: Shape
    """One problem's data."""
    names: tuple[str, ...]
    is_named: bool
    shared: dict[Key, Any]
    mapped: dict[Key, Shape]
    """What comes with each chunk, and its shape in one problem."""
    options: FitOptions
    gaps: dict[str, Any]
    x64: bool
    """The caller's setting, which a worker need not have."""
    is_wide: bool
    count: int | None
    """The problems of the largest chunk. Others are padded with gaps, so one program serves."""

    def outputs(self, dtype: np.dtype, dtypes: list[np.dtype]) -> dict[str, Any]:
        """One problem's results, by name. It traces the model, so that mistakes show at once."""
        ends = {"lower": -np.inf, "upper": np.inf}
        fields = [
            np.full((1, *shape), ends.get(key[0], 1), np.result_type(each, np.float32))
            for (key, shape), each in zip(self.mapped.items(), dtypes, strict=True)
        ]
        with x64(self.x64):
            curves = self._curves(np.ones((1, *self.shape), dtype), fields)
            curves = dataclasses.replace(curves, sigma=None, sides=None)
            shapes = curves.shapes()[0].sizes
        found: dict[str, Any] = {}
        for place, name in enumerate(self.names):
            key = name if self.is_named else place
            is_complex = np.iscomplexobj(curves.p0[name] if self.is_named else curves.p0)
            one = jax.ShapeDtypeStruct(
                shapes[key], np.result_type(self._dtype, 1j if is_complex else 1)
            )
            found |= {name + suffix: one for suffix in self._fields.values()}
        return found | {a: jax.ShapeDtypeStruct((), b or self._dtype) for a, b in SUMMARIES.items()}

    def __call__(self, y: np.ndarray, *fields: np.ndarray) -> tuple[np.ndarray, ...]:
        batch = y.shape[: y.ndim - len(self.shape)]
        count = math.prod(batch)

        def rows(array: np.ndarray, shape: Shape, **padding: Any) -> np.ndarray:
            array = np.broadcast_to(array, batch + shape).reshape(count, *shape)
            if not 0 < count < (self.count or 0):
                return array
            array = array.astype(np.result_type(array, np.float32))
            return np.pad(
                array, [(0, (self.count or 0) - count)] + [(0, 0)] * len(shape), **padding
            )

        check_gaps((self.xdata, y), **self.gaps)
        y = rows(y, self.shape, constant_values=np.nan)
        pairs = zip(fields, self.mapped.values(), strict=True)
        with _TURNS, x64(self.x64):
            curves = self._curves(y, [rows(*pair, mode="edge") for pair in pairs])
            fit = jax.tree.map(np.asarray, curves.fit())
        columns = []
        for place, name in enumerate(self.names):
            columns += [
                a[name] if self.is_named else a[:, place]
                for a in (getattr(fit, field) for field in self._fields)
            ]
        columns += [np.asarray(getattr(fit, name)) for name in SUMMARIES]
        return tuple(self._cast(a[:count]).reshape(batch + a.shape[1:]) for a in columns)

    @property
    def _fields(self) -> dict[str, str]:
        """Those of a `Fit` that are like x, each with the suffix of its variables."""
        return dict(list(SUFFIXES.items())[: 2 if self.options.level is None else None])

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.x64 or self.is_wide else np.float32)

    def _cast(self, array: np.ndarray) -> np.ndarray:
        is_inexact = array.dtype.kind in "fc"
        return array.astype(np.result_type(array, self._dtype) if is_inexact else array.dtype)

    def _curves(self, y: np.ndarray, fields: list[np.ndarray]) -> Curves:
        given = self.shared | dict(zip(self.mapped, fields, strict=True))

        def of(role: str) -> Any:
            """Arrays get the batch's axis, so that no size can be mistaken for it."""
            if (role, self.names[0]) not in given:
                return None
            entries = {name: given[role, name] for name in self.names}
            for name, entry in entries.items():
                if (role, name) in self.shared and np.ndim(entry):
                    entries[name] = np.broadcast_to(entry, (len(y), *np.shape(entry)))
            if self.is_named:
                return entries
            return np.stack(np.broadcast_arrays(*entries.values()), axis=-1)

        sides = of("lower"), of("upper")
        curves = Curves.read(
            self.model, self.xdata, y, of("p0"), given.get(("sigma", None)), sides, 1, self.options
        )
        return dataclasses.replace(curves, is_wide=self.is_wide)
