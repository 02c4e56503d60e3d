"""What a search reads off the data, without the model."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxvq._inputs.data import is_data
from jaxvq._inputs.observations import Noise, Shape

# Curves are compared in at most so many bins, and so many at a time.
_BINS, _AT_ONCE = 128, 2048

# The weight of a factor of e in size, beside that of a wholly different shape.
_WEIGHT_OF_SIZE = 0.1


@dataclasses.dataclass(frozen=True)
class Data:
    y: np.ndarray
    """A row for each curve, with NaN at gaps."""
    deviation: np.ndarray | None
    """Like `y`. None is 1."""
    inputs: list[tuple[Any, bool]]
    """The leaves of `xdata`, and whether each has a row for each curve."""
    shape: Shape
    """Of one curve."""
    are_counts: bool

    @classmethod
    def read(
        cls, inputs: list[tuple[Any, bool]], y: Any, noise: Noise, batch: Shape, are_counts: bool
    ) -> "Data":
        """From arrays that may have the axes of `batch` in front. Of complex data, the modulus."""
        count, shape = math.prod(batch), y.shape[len(batch) :]
        deviation = noise.deviation
        if noise.factor is not None:
            deviation = np.linalg.norm(noise.factor, axis=-1)
        rows = np.asarray(y).reshape(count, -1)
        if deviation is not None:
            has_gaps = np.isnan(deviation).any()
            deviation = np.broadcast_to(deviation, y.shape).reshape(count, -1)
            rows = np.where(np.isnan(deviation), np.nan, rows) if has_gaps else rows
        return cls(
            np.abs(rows) if np.iscomplexobj(rows) else rows, deviation, inputs, shape, are_counts
        )

    def axes(self, curve: int) -> list[np.ndarray]:
        """The variables of one curve, each with a value at each point."""
        found: list[np.ndarray] = []
        for leaf, own in self.inputs:
            if is_data(leaf) and np.ndim(leaf) and leaf.dtype.kind in "iuf":
                found += _variables(np.asarray(leaf[curve] if own else leaf, float), self.shape)
        return found or [np.arange(self.y.shape[1], dtype=float)]

    @functools.cached_property
    def _order(self) -> Any:
        if any(own for _, own in self.inputs) or len(axes := self.axes(0)) > 1:
            return slice(None)
        return slice(None) if np.all(np.diff(axes[0]) >= 0) else np.argsort(axes[0], kind="stable")

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Three rows of weighted lengths: of each curve, of its spread, and of its noise.

        The noise is from second differences, so a curve that turns at each point has too much.
        """
        found = np.empty((3, len(self.y)))
        for first in range(0, len(self.y), _AT_ONCE):
            rows = slice(first, first + _AT_ONCE)
            y, deviation = self.y[rows][:, self._order], self._deviation(rows)
            spread, bends = y - _mean(y)[:, None], y[:, 2:] + y[:, :-2] - 2 * y[:, 1:-1]
            if deviation is not None:
                y, spread, bends = y / deviation, spread / deviation, bends / deviation[:, 1:-1]
            found[:, rows] = _length(y), _length(spread), _length(bends) / 6**0.5
        return found

    def _deviation(self, rows: slice) -> np.ndarray | None:
        if self.are_counts:
            return np.sqrt(self.y[rows][:, self._order] + 1)
        if self.deviation is None:
            return None
        return self.deviation[rows][:, self._order]

    def nearest(self, curves: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        """For each of `curves`, the places in `among` of the `count` that look most like it."""
        known, found = self._looks(among), []
        offsets = np.sum(known**2, axis=1) / 2
        for first in range(0, len(curves), _AT_ONCE):
            likeness = self._looks(curves[first : first + _AT_ONCE]) @ known.T
            likeness -= offsets
            if count == 1:
                found.append(likeness.argmax(axis=1)[:, None])
            else:
                found.append(np.argpartition(-likeness, count - 1, axis=1)[:, :count])
        return np.concatenate(found)

    def _looks(self, curves: np.ndarray) -> np.ndarray:
        """Each curve's shape at unit length, and then the logarithm of its size."""
        y = self.y[curves]
        y -= _mean(y)[:, None]
        if np.isnan(y).any():
            y = np.nan_to_num(y, copy=False)
        if (width := -(-y.shape[1] // _BINS)) > 1 and self.shape[1:] == ():
            y = np.add.reduceat(y[:, self._order], np.arange(0, y.shape[1], width), axis=1)
        size = np.maximum(_length(y), np.finfo(float).tiny)[:, None]
        looks = np.empty((len(y), y.shape[1] + 1), np.float32)
        np.divide(y, size, out=looks[:, :-1], casting="unsafe")
        looks[:, -1:] = _WEIGHT_OF_SIZE * np.log(size)
        return looks


def _variables(x: np.ndarray, shape: Shape) -> list[np.ndarray]:
    """A table may have a variable in each row or column."""
    for table in x[None], x, np.moveaxis(x, -1, 0):
        if table.ndim - 1 <= len(shape) and all(
            size in (1, wanted)
            for size, wanted in zip(table.shape[:0:-1], shape[::-1], strict=False)
        ):
            return [np.broadcast_to(row, shape).ravel() for row in table[:8]]
    return []


def _mean(rows: np.ndarray) -> np.ndarray:
    found = rows.mean(axis=1)
    if (gappy := np.isnan(found)).any():
        some = rows[gappy]
        found[gappy] = np.nansum(some, axis=1) / np.sum(~np.isnan(some), axis=1)
    return found


def _length(rows: np.ndarray) -> np.ndarray:
    """Without the gaps. A float32 square may be out of range, and is then taken in float64."""
    found = np.einsum("ij,ij->i", rows, rows).astype(float)
    if (again := ~((found > 1e-30) & (found < 1e30))).any():
        found[again] = np.nansum(rows[again].astype(float) ** 2, axis=1)
    return np.sqrt(found)
