"""The rows and Jacobian of constraints that are written in NumPy, and SLSQP's multipliers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvq._inputs.constraints import Demand, check_columns, check_rows
from jaxvq._inputs.rows import as_jacobian
from jaxvq._solvers.box import Box

_EPS = np.finfo(float).eps

# This share of a variable's size balances rounding against the error of a parabola.
_SHARE = np.cbrt(_EPS)

DIFFERENCES_EPS = float(_SHARE**2)
"""The relative error that such differences leave."""


class Rows:
    def __init__(
        self, demands: list[Demand], args: Any, box: tuple[np.ndarray, np.ndarray], x0: np.ndarray
    ) -> None:
        self._demands, self._args, self._box = demands, args, box
        for demand in demands:
            if demand.matrix is not None:
                check_columns(demand.name, demand.matrix, x0.size)
        self.shapes = tuple(self._values(demand, x0).shape for demand in demands)
        check_rows(self.shapes)
        self.takes_differences = any(d.jac is None and d.matrix is None for d in demands)

    def __call__(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, blocks = [], []
        for demand, shape in zip(self._demands, self.shapes, strict=True):
            if (values := self._values(demand, x)).size != np.prod(shape):
                raise ValueError(
                    f"`{demand.name}` gave the shape {shape}, and then {values.shape}."
                )
            rows.append(values.ravel())
            blocks.append(self._jacobian(demand, x, rows[-1], size))
        if not sum(map(len, rows)):
            return np.zeros(1), np.zeros((1, x.size))
        return np.concatenate(rows), np.concatenate(blocks)

    def _values(self, demand: Demand, x: np.ndarray) -> np.ndarray:
        if demand.matrix is not None:
            return demand.matrix @ x
        return np.array(demand.fun(x.copy(), *self._args), float)

    def _jacobian(self, demand: Demand, x: np.ndarray, rows: np.ndarray, size: np.ndarray) -> Any:
        if demand.matrix is not None:
            return demand.matrix
        if demand.jac is None:
            return _differences(functools.partial(self._values, demand), self._box, x, rows, size)
        given = demand.jac(x.copy(), *self._args)
        dense = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
        return as_jacobian(demand, dense, rows.size, x.size)


def _differences(
    values_at: Callable[[np.ndarray], np.ndarray], box: Any, x: Any, rows: Any, size: Any
) -> np.ndarray:
    """Slopes of parabolas through x and two neighbours inside the box.

    A variable far below its typical size gets a step for each of the two. The long one has less
    rounding, and serves wherever the short one cannot tell that it is wrong.
    """

    def column(j: int, step: float) -> np.ndarray:
        lower, upper = (side[j] - x[j] for side in box)
        reach = np.clip(upper if upper >= -lower else lower, -2 * step, 2 * step)
        offsets = np.array([-step, step] if min(-lower, upper) >= step else [reach / 2, reach])
        places = np.clip(x[j] + offsets, box[0][j], box[1][j])
        a, b = places - x[j]
        if a * b * (b - a) == 0:
            return np.zeros_like(rows)
        moved = (np.where(np.arange(x.size) == j, place, x) for place in places)
        near, far = (values_at(point).ravel() - rows for point in moved)
        return near / a * (b / (b - a)) - far / b * (a / (b - a))

    long, short = _SHARE * np.maximum(np.abs(x), size), _SHARE * np.abs(x)
    with np.errstate(all="ignore"):
        jacobian = np.stack([column(j, step) for j, step in enumerate(long)], axis=1)
        noise = 8 * _EPS * (np.abs(rows) + np.nan_to_num(np.abs(jacobian)) @ np.abs(x))
        for j in np.flatnonzero((short > 0) & (short < long / 10)).tolist():
            close, wide = column(j, short[j]), jacobian[:, j]
            is_blind = (close == 0) & np.isfinite(wide)
            agrees = np.abs(close - wide) <= noise / short[j]
            jacobian[:, j] = np.where(agrees | is_blind, wide, close)
    return jacobian


def as_slsqp(multipliers: list[np.ndarray], sides: Box) -> np.ndarray:
    """SLSQP's flat array: the equalities, and then an entry of at least 0 for each finite side.

    SciPy splits a constraint that has both kinds of row, and moves its inequalities to the end.
    """
    equalities: list[Any] = []
    inequalities: list[Any] = []
    moved: list[Any] = []
    first = 0
    for flat in map(np.ravel, multipliers):
        lower, upper = (side[first : first + flat.size] for side in sides)
        first, equal = first + flat.size, lower == upper
        equalities.append(flat[equal])
        pulls = np.append(flat[~equal & (lower > -np.inf)], -flat[~equal & (upper < np.inf)])
        (moved if equal.any() else inequalities).append(np.maximum(pulls, 0))
    return np.concatenate(equalities + inequalities + moved)
