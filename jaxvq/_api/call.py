"""What `minimize` does for a call that was written for SciPy."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxvq._api.request import Request
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree
from jaxvq._common.warn import warn
from jaxvq._inputs.callback import Callback
from jaxvq._inputs.options import OPTIONS, early_stops, solver_from, wants_operator
from jaxvq._inputs.points import as_point
from jaxvq._inputs.problems import SINGLE
from jaxvq._solvers.result import Result


def solve_as_scipy(
    request: Request,
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    own: dict[str, Any],
    options: Mapping[str, Any] | None,
) -> Result:
    """Solve one problem with the solver's `own` options, which SciPy's `options` override."""
    options = own | _checked(options)
    options["maxfev"] = options.get("maxfun") or options["maxfev"]
    start = {name: options[name] for name in ("hess_inv0", "x_scale") if name in options}
    callback, path = _callback_of_a_result(request.callback), []

    def recording(so_far: Result) -> Any:
        path.append(so_far.x)
        return callback is not None and callback(so_far)

    result = dataclasses.replace(
        request,
        callback=recording if options.get("return_all") else callback,
        stops=early_stops(options),
        as_operator=wants_operator(options),
        may_limit=options["storage"] is None and not wants_operator(options),
        **start,
    ).solve(solver_from(options), fun, x0, args, SINGLE)
    if options.get("return_all"):
        if not checks.is_known(result.status):
            raise ValueError(
                "`return_all` cannot be traced, as its length varies. Use `history=k`."
            )
        result = result._replace(allvecs=[as_point(x0), *path])
    if options.get("disp"):
        summary = result._replace(x=as_point(result.x), jac=None, history=None)
        if checks.is_known(result.status):
            print(summary)
        else:
            jax.debug.callback(print, summary)
    return result


def warn_of_hessians(hess: Any, hessp: Any) -> None:
    if hess is not None or hessp is not None:
        warn("jaxvq does not use Hessian information (`hess` or `hessp`).", RuntimeWarning)


def takes_state(callback: Callable[..., Any]) -> bool:
    """Whether it is trust-constr's `callback(xk, state)`: it cannot be called with x alone."""
    try:
        inspect.signature(callback).bind(None)
    except (TypeError, ValueError):
        return len(parameters_of(callback)) > 1
    return False


def parameters_of(callback: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(callback).parameters)
    except ValueError:
        return []


def _checked(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is None:
        return {}
    checks.instance("options", options, Mapping, "a dict such as {'maxiter': 100}")
    if unknown := sorted(set(options) - OPTIONS):
        raise ValueError(f"Unknown `options` {unknown}. Use any of {sorted(OPTIONS)}.")
    return dict(options)


def _callback_of_a_result(callback: Any) -> Callback | None:
    """SciPy's signatures go by the names and the number of their parameters."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(
            f"`callback` must be a function of the result so far, but got {callback!r}."
        )
    if (parameters := parameters_of(callback)) == ["intermediate_result"]:
        return lambda so_far: callback(intermediate_result=so_far)
    if takes_state(callback):
        return lambda so_far: callback(so_far.x, so_far)
    return (lambda so_far: callback(so_far.x)) if parameters[:1] == ["xk"] else callback
