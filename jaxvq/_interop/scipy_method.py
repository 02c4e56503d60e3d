"""The solver as a custom method of `scipy.optimize.minimize`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.call import parameters_of, takes_state, warn_of_hessians
from jaxvq._api.solver import Solver, SolverState
from jaxvq._common import checks
from jaxvq._common.arrays import x64
from jaxvq._common.layout import Layout
from jaxvq._common.warn import warn
from jaxvq._inputs.constraints import as_demands
from jaxvq._inputs.options import OPTIONS, early_stops, solver_from, wants_operator
from jaxvq._interop.constrained import solve_constrained
from jaxvq._interop.objective import Objective
from jaxvq._solvers.quasi_newton.early_stops import EarlyStops
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.inverse_hessian import InverseHessian
from jaxvq._solvers.quasi_newton.options import machine_for
from jaxvq._solvers.result import Status

_apply = jax.jit(EarlyStops.apply)
_size = jax.jit(lambda lane: lane.size)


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

    warn_of_hessians(hess, hessp)
    # SciPy's contract: a custom method must put up with parameters that later versions add.
    if unknown := [name for name in options if name not in OPTIONS and options[name] is not None]:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real for SciPy. `jaxvq.minimize` takes complex numbers.")
    x0 = np.asarray(x0, float).ravel()
    solver, box = solver_from({"gtol": tol} | options), _as_box(bounds, x0.size)
    objective, path = Objective(fun, args, jac, box, options), [np.clip(x0, *box)]

    def on_step(x: np.ndarray, value: float, nit: int) -> bool:
        if options.get("return_all"):
            path.append(x.copy())
        return callback is not None and _wants_stop(
            callback, OptimizeResult(x=x, fun=value, nit=nit)
        )

    # The objective runs inside too: one that is written in JAX would otherwise round to float32.
    with x64(True):
        start = {name: options.get(name) for name in ("hess_inv0", "x_scale")}
        if demands := as_demands(constraints):
            result, more = solve_constrained(
                solver, objective, demands, x0, args, box, on_step, options
            )
        else:
            state = solver.init(x0, bounds=None if bounds is None else box, **start)
            state = _run(solver, state, objective, on_step, options)
            result, more = solver.result(state), {}
            if wants_operator(options):
                machine = machine_for(solver, Layout.of(x0))
                result = result._replace(hess_inv=InverseHessian.of(machine, state.lane))
        result = jax.tree.map(np.array, result)
    if options.get("disp"):
        print(result)
        if not result.success:
            warn(result.message, OptimizeWarning)
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        jac=np.where(objective.unknown_slopes, np.nan, result.jac),
        hess_inv=result.hess_inv,
        nit=int(result.nit),
        nfev=objective.calls,
        njev=objective.gradients,
        status=Status(int(result.status)),
        success=bool(result.success),
        message=result.message,
        **more,
        **({"allvecs": path} if options.get("return_all") else {}),
    )


def _run(
    solver: Solver,
    state: SolverState,
    objective: Objective,
    on_step: Callable[[np.ndarray, float, int], bool],
    options: Mapping[str, Any],
) -> SolverState:
    stops, trials = early_stops(options), np.int32(0)
    maxfun = np.inf if options.get("maxfun") is None else checks.number("maxfun", options["maxfun"])
    while not solver.done(state):
        before = state.lane
        state = solver.tell(state, *objective(np.array(solver.ask(state)), np.array(_size(before))))
        lane = state.lane
        if stops is not None:
            lane, trials = _apply(stops, before, lane, trials)
        nit = int(lane.nit)
        if nit > int(before.nit) and on_step(np.array(lane.x), float(lane.fun), nit):
            lane = lane.in_phase(Ending.STOPPED, jnp.bool_(True))
        elif objective.calls >= maxfun:
            lane = lane.in_phase(Ending.MAX_STEPS, ~lane.done)
        state = state._replace(lane=lane)
    return state


def _as_box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if bounds is None or hasattr(bounds, "lb"):
            sides = getattr(bounds, "lb", -np.inf), getattr(bounds, "ub", np.inf)
        else:
            pairs = list(bounds)
            sides = (
                [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs],
                [np.inf if high is None else np.asarray(high).item() for _, high in pairs],
            )
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a `Bounds` or {n} pairs (min, max), but got {bounds!r}."
        ) from None
    return lower, upper


def _wants_stop(callback: Callable[..., Any], so_far: Any) -> bool:
    try:
        if parameters_of(callback) == ["intermediate_result"]:
            return callback(intermediate_result=so_far) is True
        return callback(so_far.x, *[so_far] * takes_state(callback)) is True
    except StopIteration:
        return True
