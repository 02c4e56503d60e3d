"""The solver as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import x64
from jaxvq._solver.result import Status
from jaxvq._solver.solver import Solver

_EPS = np.finfo(float).eps


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    hess_inv0: Any = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, to solve a NumPy objective.

    It works in float64 whatever JAX's setting, and returns an `OptimizeResult` whose `status` is a
    `Status`. Without `jac` it takes second-order differences, which `nfev` counts. `bounds` is a
    `Bounds`, or a (min, max) pair for each variable. `options` takes those of `Solver`, and
    `hess_inv0` and `disp`. Constraints are an error.

    >>> import jaxvq, scipy.optimize as so
    >>> result = so.minimize(so.rosen, [0, 0], jac=so.rosen_der, method=jaxvq.scipy_method)
    >>> result.x.round(3).tolist()
    [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError("jaxvq cannot honour `constraints`. Use `bounds`, or a method like SLSQP.")
    if hess is not None or hessp is not None:
        warnings.warn("jaxvq does not use `hess` or `hessp`.", RuntimeWarning, stacklevel=3)
    # SciPy's contract: a custom method must put up with parameters that later versions add.
    known = {field.name for field in dataclasses.fields(Solver)}  # type: ignore[arg-type]
    if unknown := [name for name in options if name not in known and options[name] is not None]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    options = {name: value for name, value in options.items() if name in known}
    if tol is not None:
        options.setdefault("gtol", tol)
    solver = Solver(**options)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real for SciPy. `jaxvq.minimize` takes complex numbers.")
    x0 = np.asarray(x0, float).ravel()
    box = None if bounds is None else _as_box(bounds, x0.size)
    objective = _Objective(fun, args, jac, box)

    # The objective runs inside too: one that is written in JAX would otherwise round to float32.
    with x64(True):
        state, steps, stop = solver.init(x0, bounds=box, hess_inv0=hess_inv0), 0, False
        while not (stop or solver.done(state)):
            state = solver.tell(state, *objective(np.array(solver.ask(state))))
            if callback is not None and int(state.lane.nit) > steps:
                steps += 1
                x, value = np.array(state.lane.x), float(state.lane.fun)
                stop = _wants_stop(callback, OptimizeResult(x=x, fun=value, nit=steps))
        result = jax.tree.map(np.array, solver.result(state))
    if stop:
        result = result._replace(status=np.array(Status.STOPPED.value))
    if disp:
        print(result)
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        jac=result.jac,
        hess_inv=result.hess_inv,
        nit=int(result.nit),
        nfev=objective.calls,
        njev=int(result.nfev),
        status=Status(int(result.status)),
        success=bool(result.success),
        message=result.message,
    )


class _Objective:
    """The value and gradient of a NumPy function, however SciPy describes it."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, box: Any) -> None:
        self._fun, self._args, self._jac = fun, args, jac
        self._box = (-np.inf, np.inf) if box is None else box
        self.calls = 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._jac is True:
            value, gradient = self._value(x)
        else:
            value = self._value(x)
            gradient = self._jac(x.copy(), *self._args) if callable(self._jac) else None
        value = np.asarray(value)
        if gradient is None and value.size == 1:
            gradient = [self._difference(x, value.item(), i) for i in range(x.size)]
        if value.size == 1 and np.size(gradient) != x.size:
            raise ValueError(f"`jac` must return {x.size} numbers, but gave {np.shape(gradient)}.")
        return value, np.asarray(gradient, float).ravel()

    def _value(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self._fun(x.copy(), *self._args)

    def _difference(self, x: np.ndarray, value: float, i: int) -> float:
        """The slope of a parabola through x and two neighbours, which lie inside the box."""
        lower, upper = (np.broadcast_to(side, x.shape)[i] for side in self._box)
        step = np.cbrt(_EPS) * max(abs(x[i]), 1)
        offsets = np.array([-step, step])
        if x[i] - step < lower or x[i] + step > upper:
            room = max(upper - x[i], lower - x[i], key=abs)
            offsets = np.array([0.5, 1]) * np.clip(room, -2 * step, 2 * step)
        points = np.tile(x, (2, 1))
        points[:, i] = np.clip(x[i] + offsets, lower, upper)
        a, b = (points[:, i] - x[i]).tolist()
        if a == 0 or a == b:
            return 0.0
        to_a, to_b = (np.asarray(self._value(point)).item() - value for point in points)
        return (to_a / a * b - to_b / b * a) / (b - a)


def _as_box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
            upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
        return np.broadcast_to(np.asarray(lower, float), n), np.broadcast_to(
            np.asarray(upper, float), n
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a `Bounds` or {n} pairs (min, max), but got {bounds!r}."
        ) from None


def _wants_stop(callback: Callable[..., Any], so_far: Any) -> bool:
    try:
        parameters = set(inspect.signature(callback).parameters)
    except ValueError:
        parameters = set()
    try:
        if parameters == {"intermediate_result"}:
            return callback(intermediate_result=so_far) is True
        return callback(so_far.x) is True
    except StopIteration:
        return True
