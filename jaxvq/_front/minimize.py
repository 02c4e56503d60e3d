"""`minimize` and `minimize_batch`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._engines import run
from jaxvq._front.arguments import SINGLE, gather
from jaxvq._front.callback import run_with_callback
from jaxvq._front.implicit import differentiable
from jaxvq._front.minimization import Minimization
from jaxvq._front.objective import value_and_gradient
from jaxvq._front.transformations import transformable
from jaxvq._line_searches import DEFAULT_SEARCH, LineSearch
from jaxvq._rules import Rule
from jaxvq._solver.layout import as_value, split_point
from jaxvq._solver.result import Result
from jaxvq._solver.solver import MAX_DENSE_BYTES, Solver
from jaxvq._storages import Storage


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    bounds: Any = None,
    hess_inv0: Any = None,
    keep_hess_inv: bool = True,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    method: str | Rule = "vbfgs",
    storage: str | Storage = "inverse",
    line_search: LineSearch = DEFAULT_SEARCH,
    gtol: Scalar = None,
    norm: float = math.inf,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    max_dense_bytes: float = MAX_DENSE_BYTES,
    tol: Scalar = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a local minimum of a smooth function.

    It works under `jax.jit`, `jax.vmap` takes the path of `minimize_batch`, and `jax.grad`
    differentiates the solution implicitly. Numerical trouble is a status, never an exception.

    >>> import jax.numpy as jnp, jaxvq
    >>> result = jaxvq.minimize(lambda x, c: jnp.sum((x - c) ** 2), [0, 0], args=(2.0,))
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [2.0, 2.0])

    Args:
        fun: `fun(x, *args)` returns a real scalar, or `(scalar, aux)`.
        x0: The start: a pytree of real or complex arrays. A list of plain numbers is one array.
        args: More arguments for `fun`. New arrays and floats of the same shapes compile nothing.
        has_aux: Whether `fun` returns `(scalar, aux)`.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`. ±inf or None is no bound.
        hess_inv0: The first inverse Hessian: a scalar, or an (n, n) matrix in `ravel_pytree`
            order. By default it is scaled to the problem.
        keep_hess_inv: Whether the result has `hess_inv`.
        history: How many of the first accepted steps to keep in `result.history`.
        callback: Called on the host with the result so far after each accepted step. Returning
            True, or raising `StopIteration`, stops the solve.
        method: See `Solver`.
        storage: See `Solver`.
        line_search: See `Solver`.
        gtol: See `Solver`.
        norm: See `Solver`.
        maxiter: See `Solver`.
        maxfev: See `Solver`.
        max_dense_bytes: See `Solver`.
        tol: SciPy's name for `gtol`, which it overrides.
        options: SciPy's way to give `maxiter`, `maxfev`, `gtol` and `norm`. It overrides the rest.
    """
    limits = dict(gtol=gtol if tol is None else tol, norm=norm, maxiter=maxiter, maxfev=maxfev)
    if options is not None:
        checks.instance("options", options, Mapping, "a dict such as {'maxiter': 100}")
        if unknown := sorted(set(options) - set(limits)):
            raise ValueError(f"Unknown `options` {unknown}. Use any of {sorted(limits)}.")
        limits.update(options)
    solver = Solver(method, storage, line_search, max_dense_bytes=max_dense_bytes, **limits)
    start = dict(solver=solver, bounds=bounds, hess_inv0=hess_inv0, x_scale=x_scale, diff=diff)
    return _solve(fun, x0, args, SINGLE, has_aux, keep_hess_inv, history, engine, callback, **start)


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = None,
    has_aux: bool = False,
    bounds: Any = None,
    hess_inv0: Any = None,
    keep_hess_inv: bool = False,
    history: int = 0,
    progress: bool = False,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    method: str | Rule = "vbfgs",
    storage: str | Storage = "inverse",
    line_search: LineSearch = DEFAULT_SEARCH,
    gtol: Scalar = None,
    norm: float = math.inf,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    max_dense_bytes: float = MAX_DENSE_BYTES,
) -> Result:
    """Solve many independent problems at once. Each field of the result has the batch axis first.

    Called eagerly, it uses every core or every local accelerator. Arrays that are sharded over a
    mesh are solved where they lie.

    >>> import jax.numpy as jnp, jaxvq
    >>> targets = jnp.array([1.0, 2.0, 3.0])
    >>> result = jaxvq.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, (targets,), in_axes=(None, 0))
    >>> result.x.round(3).tolist()
    [1.0, 2.0, 3.0]

    Args:
        fun: The objective of one problem, as for `minimize`.
        x0: The starts.
        args: More arguments for `fun`.
        in_axes: One entry for `x0` and one for each of `args`, read as `jax.vmap` reads them.
            The default, `(0, None, ...)`, is many starts. `(None, 0)` is many data sets.
        has_aux: As for `minimize`.
        bounds: As for `minimize`, shared by the batch. `jax.vmap(minimize)` gives each its own.
        hess_inv0: As for `minimize`, or one matrix for each problem.
        keep_hess_inv: As for `minimize`. It takes n² numbers for each problem.
        history: As for `minimize`.
        progress: Whether to draw a progress bar on standard error.
        method: See `Solver`.
        storage: See `Solver`.
        line_search: See `Solver`.
        gtol: See `Solver`.
        norm: See `Solver`.
        maxiter: See `Solver`.
        maxfev: See `Solver`.
        max_dense_bytes: See `Solver`.
    """
    solver = Solver(method, storage, line_search, gtol, norm, maxiter, maxfev, max_dense_bytes)
    start = dict(solver=solver, bounds=bounds, hess_inv0=hess_inv0, x_scale=x_scale, diff=diff)
    return _solve(
        fun, x0, args, in_axes, has_aux, keep_hess_inv, history, engine, None, progress, **start
    )


def check_engine(engine: Any) -> None:
    if not (isinstance(engine, str) and engine in ("auto", "xla", "native")):
        raise ValueError(f'`engine` must be "auto", "xla" or "native", but got {engine!r}.')


def _solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    in_axes: Any,
    has_aux: bool,
    keep_hess_inv: bool,
    history: int,
    engine: str,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    **start: Any,
) -> Result:
    check_engine(engine)
    history = checks.count("history", history, 0)
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function of a result, but got {callback!r}.")
    x0, restore = split_point(x0)
    whole = fun if restore is None else lambda x, *args: fun(restore(x), *args)
    read = _value_and_aux if has_aux else _value_alone
    function, objective, batch = gather(
        whole, x0, args, in_axes, read=read, derive=value_and_gradient, **start
    )

    program = Minimization(objective, bool(keep_hess_inv), history)
    solve = functools.partial(run, program, engine=engine, progress=bool(progress))
    if callback is not None:
        solve = functools.partial(
            run_with_callback, program, lambda r: callback(_whole(r, restore))
        )
    evaluate = functools.partial(value_and_gradient, function, objective.mode)
    derivatives = functools.partial(differentiable, function.layout, evaluate)
    return _whole(transformable(solve, derivatives, batch), restore)


def _whole(result: Result, restore: Callable[[PyTree], PyTree] | None) -> Result:
    """The result with the leaves of `x0` that are not numbers."""
    if restore is None:
        return result
    history = result.history and result.history._replace(x=restore(result.history.x))
    return result._replace(x=restore(result.x), jac=restore(result.jac), history=history)


def _value_alone(output: Any) -> tuple[Array, None]:
    return as_value(output), None


def _value_and_aux(output: Any) -> tuple[Array, PyTree]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            f"With `has_aux=True`, `fun` must return (value, aux), but returned {output!r}."
        )
    return as_value(output[0]), output[1]
