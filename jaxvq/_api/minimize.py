"""`minimize` and `minimize_batch`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxvq._api.request import Request
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.checks import is_known
from jaxvq._inputs.constraints import as_constraints
from jaxvq._inputs.options import (
    as_callback,
    early_stops,
    scipy_options,
    solver_from,
    wants_operator,
    warn_of_hessians,
)
from jaxvq._inputs.points import as_point
from jaxvq._inputs.problems import SINGLE
from jaxvq._solvers.quasi_newton.descent import MAX_DENSE_BYTES
from jaxvq._solvers.result import Result
from jaxvq._updates.line_searches import DEFAULT_SEARCH, LineSearch
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages import Storage


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    hess_inv0: Any = None,
    keep_hess_inv: bool = True,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    method: str | Rule = "vbfgs",
    storage: str | Storage | None = None,
    line_search: LineSearch = DEFAULT_SEARCH,
    gtol: Scalar = None,
    norm: float = math.inf,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    max_dense_bytes: float = MAX_DENSE_BYTES,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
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
            Leaves that are not numbers stay as they are.
        args: More arguments for `fun`. Tables and lists of numbers serve as arrays.
        has_aux: Whether `fun` returns `(scalar, aux)`.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`. ±inf or None is no bound.
            For an array `x0`, SciPy's `Bounds` and its (min, max) pairs work too.
        constraints: A `Constraint` or a list of them. SciPy's dicts, `LinearConstraint` and
            `NonlinearConstraint` work too. Unlike `bounds`, they hold only at the end.
        hess_inv0: The first inverse Hessian: a scalar, or an (n, n) matrix in `ravel_pytree`
            order. By default it is scaled to the problem.
        keep_hess_inv: Whether the result has `hess_inv`.
        history: How many of the first accepted steps to keep in `result.history`.
        callback: Called on the host with the result so far after each accepted step. Returning
            True, or raising `StopIteration`, stops the solve.
        x_scale: Each variable's typical size: a scalar or like `x0`. By default it is found.
        diff: `"reverse"`, `"forward"`, or `"auto"`, which goes forward where reverse mode cannot.
        engine: `"xla"`, `"native"`, or `"auto"`, which takes the native one on a CPU where it can.
        method: It and the options from here to `max_dense_bytes` are those of `Solver`.
        storage: By default it is dense, and from 400 variables limited memory,
            unless another option needs the matrix.
        jac: SciPy's way to give the gradient: `jac(x, *args)`, or True if `fun` returns it second.
        hess: Ignored with a warning, as by SciPy's own quasi-Newton methods.
        hessp: Likewise.
        tol: SciPy's name for `gtol`, which it overrides.
        options: The options of SciPy's BFGS, L-BFGS-B, SLSQP and trust-constr. They override
            the other arguments.
    """
    own = dict(method=method, storage=storage, line_search=line_search, gtol=gtol, norm=norm)
    own |= dict(maxiter=maxiter, maxfev=maxfev, max_dense_bytes=max_dense_bytes)
    warn_of_hessians(hess, hessp)
    given = own | ({} if tol is None else {"gtol": tol}) | scipy_options(options)
    given["maxfev"] = given.get("maxfun") or given["maxfev"]
    wants_stop, path = as_callback(callback), []

    def recording(so_far: Result) -> bool:
        path.append(so_far.x)
        return wants_stop is not None and wants_stop(so_far)

    result = Request(
        solver_from(given),
        has_aux,
        bounds,
        as_constraints(constraints),
        given.get("hess_inv0", hess_inv0),
        given.get("x_scale", x_scale),
        keep_hess_inv,
        history,
        diff,
        engine,
        callback=recording if given.get("return_all") else wants_stop,
        jac=jac,
        stops=early_stops(given),
        as_operator=wants_operator(given),
        may_limit=given["storage"] is None and not wants_operator(given),
    ).solve(fun, x0, args, SINGLE)
    if given.get("return_all"):
        if not is_known(result.status):
            raise ValueError(
                "`return_all` cannot be traced, as its length varies. Use `history=k`."
            )
        result = result._replace(allvecs=[as_point(x0), *path])
    if given.get("disp") and is_known(result.status):
        print(result)
    elif given.get("disp"):
        jax.debug.callback(print, result._replace(x=as_point(result.x), jac=None, history=None))
    return result


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = None,
    has_aux: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    hess_inv0: Any = None,
    keep_hess_inv: bool = False,
    history: int = 0,
    progress: bool = False,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    method: str | Rule = "vbfgs",
    storage: str | Storage | None = None,
    line_search: LineSearch = DEFAULT_SEARCH,
    gtol: Scalar = None,
    norm: float = math.inf,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    max_dense_bytes: float = MAX_DENSE_BYTES,
) -> Result:
    """Solve many independent problems at once. Each field of the result has the batch axis first.

    It uses every core, or called eagerly every local accelerator. Arrays that are sharded over a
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
        bounds: As for `minimize`, and a side with the batch axis in front gives each its own.
        constraints: As for `minimize`, and likewise for their sides.
        hess_inv0: As for `minimize`, or one matrix for each problem.
        keep_hess_inv: As for `minimize`. It takes n² numbers for each problem.
        history: As for `minimize`.
        progress: Whether to draw a progress bar on standard error.
        x_scale: It and the rest are as for `minimize`. `keep_hess_inv` keeps the default storage
            dense.
    """
    own = dict(method=method, storage=storage, line_search=line_search, gtol=gtol, norm=norm)
    own |= dict(maxiter=maxiter, maxfev=maxfev, max_dense_bytes=max_dense_bytes)
    posing = solver_from(own), has_aux, bounds, as_constraints(constraints), hess_inv0, x_scale
    may_limit = storage is None and not keep_hess_inv
    request = Request(*posing, keep_hess_inv, history, diff, engine, progress, may_limit=may_limit)
    return request.solve(fun, x0, args, in_axes)
