"""An objective that is written in NumPy, with its gradient."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxvq._tracing.differences import Differences


class Objective:
    """The value and gradient of a NumPy function, however SciPy describes it."""

    def __init__(self, fun: Any, args: Any, jac: Any, box: Any, options: Mapping[str, Any]) -> None:
        self._fun, self._args, self._jac = fun, args, jac
        self._map = options["workers"] if callable(options.get("workers")) else map
        steps = options.get("eps"), options.get("finite_diff_rel_step")
        self._differences = Differences(self._values_at, box, *steps)
        self._last: tuple[Any, Any] = None, None
        self.takes_differences = jac is not True and not callable(jac)
        self.unknown_slopes = (box[0] == box[1]) & self.takes_differences
        self.calls = self.gradients = 0

    def __call__(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(x, self._last[0]):
            self._last = x, self._evaluate(x, size)
        return self._last[1]

    def _evaluate(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.calls, self.gradients = self.calls + 1, self.gradients + 1
        output = self._fun(x.copy(), *self._args)
        value, gradient = output if self._jac is True else (output, None)
        if (value := np.asarray(value)).size != 1:
            raise ValueError(f"The objective must return a scalar, but returned {value.shape}.")
        if callable(self._jac):
            gradient = self._jac(x.copy(), *self._args)
        elif gradient is None:
            gradient = self._differences.gradient(x, value.item(), size)
        if np.size(gradient) != x.size:
            raise ValueError(f"`jac` must return {x.size} numbers, but gave {np.shape(gradient)}.")
        return value, np.array(gradient, float).ravel()

    def _values_at(self, points: Iterable[np.ndarray]) -> list[float]:
        def counted(point: np.ndarray) -> np.ndarray:
            self.calls += 1
            return point

        values = self._map(functools.partial(_call, self._fun, self._args), map(counted, points))
        return [np.asarray(value).item() for value in values]


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    """At the top of the module, so that a pool of processes can pickle it."""
    return fun(x, *args)
