"""The solver as a custom method of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvq._api.request import Request
from jaxvq._common import checks
from jaxvq._common.checks import warn
from jaxvq._common.precision import in_numpy, widened
from jaxvq._inputs import constraints as demanding
from jaxvq._inputs import options as named
from jaxvq._inputs.bounds import of_scipy
from jaxvq._inputs.options import as_callback
from jaxvq._inputs.problems import SINGLE
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Status
from jaxvq._tracing.choose import on_the_host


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
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, to solve a NumPy objective.

    It works in float64 whatever JAX's setting, and returns an `OptimizeResult` whose `status` is a
    `Status`. Without `jac` it takes second-order differences, which `nfev` counts. `bounds` is a
    `Bounds`, or a (min, max) pair for each variable. `options` takes those of `Solver`, `x_scale`,
    and those of SciPy's BFGS, L-BFGS-B, SLSQP and trust-constr. With `constraints`, the result also
    has `maxcv`, and SLSQP's flat array of `multipliers`.

    >>> import jaxvq, scipy.optimize as so
    >>> result = so.minimize(so.rosen, [0, 0], jac=so.rosen_der, method=jaxvq.scipy_method)
    >>> result.x.round(3).tolist()
    [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    named.warn_of_hessians(hess, hessp)
    # SciPy's contract: a custom method must put up with parameters that later versions add.
    if unknown := [k for k in options if k not in named.OPTIONS and options[k] is not None]:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real for SciPy. `jaxvq.minimize` takes complex numbers.")
    x0 = np.asarray(x0, float).ravel()
    box, wants_stop = of_scipy(bounds, x0.size), as_callback(callback, takes_x=True)
    path = [np.clip(x0, *box)]

    def on_step(so_far: Any) -> bool:
        path.append(so_far.x.copy())
        seen = OptimizeResult(x=so_far.x, fun=float(so_far.fun), nit=int(so_far.nit))
        return wants_stop is not None and wants_stop(seen)

    request = Request(
        named.solver_from({"gtol": tol} | options),
        bounds=None if bounds is None else box,
        demands=demanding.as_constraints(constraints),
        hess_inv0=options.get("hess_inv0"),
        x_scale=options.get("x_scale"),
        keep_hess_inv=True,
        callback=on_step if wants_stop or options.get("return_all") else None,
        jac=jac,
        stops=named.early_stops(options),
        as_operator=named.wants_operator(options),
    )
    most = options.get("maxfun")
    # The objective runs inside too: one that is written in JAX would otherwise round to float32.
    with widened():
        problems = request.read(fun, x0, args, SINGLE)
        callee = on_the_host(
            problems.calls,
            "",
            steps=(options.get("eps"), options.get("finite_diff_rel_step")),
            workers=options["workers"] if callable(options.get("workers")) else map,
            most_calls=np.inf if most is None else checks.number("maxfun", most),
        )
        result = in_numpy(request.pose(problems, callee)().result)
    if options.get("disp"):
        print(result)
        if not result.success:
            warn(result.message, OptimizeWarning)
    more: dict[str, Any] = {"allvecs": path} if options.get("return_all") else {}
    if request.demands:
        shapes = tuple(each.shape for each in result.multipliers)
        sides = demanding.as_sides(request.demands, shapes, float, ())
        more |= dict(multipliers=_as_slsqp(result.multipliers, sides), maxcv=float(result.maxcv))
    assert callee.host is not None
    is_differenced = not (jac is True or callable(jac))
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        jac=np.where((box[0] == box[1]) & is_differenced, np.nan, result.jac),
        hess_inv=result.hess_inv,
        nit=int(result.nit),
        nfev=callee.host.calls,
        njev=callee.host.gradients,
        status=Status(int(result.status)),
        success=bool(result.success),
        message=result.message,
        **more,
    )


def _as_slsqp(multipliers: list[np.ndarray], sides: Box) -> np.ndarray:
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
