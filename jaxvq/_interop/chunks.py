"""The fit of one chunk of a cube, as a function that Dask can send to its workers."""

import dataclasses
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvq._api.curves import Curves
from jaxvq._api.scipy_calls import check_gaps
from jaxvq._common.arrays import x64
from jaxvq._inputs.fit_options import FitOptions
from jaxvq._inputs.observations import Shape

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
