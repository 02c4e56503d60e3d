"""SciPy's names for options."""

from collections.abc import Mapping
from typing import Any

from jaxvq._api.solver import Solver
from jaxvq._common import checks
from jaxvq._solvers.quasi_newton.early_stops import EarlyStops
from jaxvq._solvers.quasi_newton.options import OPTION_NAMES
from jaxvq._updates.line_searches.strong_wolfe import StrongWolfe
from jaxvq._updates.storages import LimitedMemory

OPTIONS = {
    *OPTION_NAMES,
    *("hess_inv0", "x_scale", "ftol", "xrtol", "maxls", "maxfun", "maxcor", "c1", "c2"),
    *("disp", "iprint", "return_all", "eps", "finite_diff_rel_step", "workers"),
    # Those of trust-constr that tune its own workings.
    *("xtol", "barrier_tol", "verbose", "sparse_jacobian", "factorization_method"),
    *("initial_tr_radius", "initial_constr_penalty"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
}


def wants_operator(options: Mapping[str, Any]) -> bool:
    """Whether this is a call of L-BFGS-B, whose `hess_inv` has `todense`."""
    return _is_lbfgsb(options.get("method")) or options.get("maxcor") is not None


def _is_lbfgsb(method: Any) -> bool:
    return isinstance(method, str) and method.lower() == "l-bfgs-b"


def solver_from(options: Mapping[str, Any]) -> Solver:
    """The solver for a mixture of its own options and SciPy's. None stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    own = {name: given[name] for name in OPTION_NAMES if name in given}
    if str(own.get("method")).lower() in ("slsqp", "trust-constr"):
        del own["method"]
    if _is_lbfgsb(own.get("method")):
        own["method"] = "bfgs"
        if own.get("storage", "inverse") == "inverse":
            own["storage"] = LimitedMemory()
    if "maxcor" in given:
        own["storage"] = LimitedMemory(checks.count("maxcor", given["maxcor"], 1))
    if conditions := {name: given[name] for name in ("c1", "c2") if name in given}:
        own["line_search"] = StrongWolfe(**conditions)
    return Solver(**own)


def early_stops(options: Mapping[str, Any]) -> EarlyStops | None:
    def tolerance(name: str) -> float | None:
        if (value := options.get(name)) is None:
            return None
        if not checks.is_known(value):
            raise TypeError(f"`{name}` must be a plain number, but is traced. Use `gtol` instead.")
        message = "`{}` must be at least 0, but got {}."
        checks.require(checks.number(name, value) >= 0, message, name, value)
        return float(value) or None

    maxls = None if options.get("maxls") is None else checks.count("maxls", options["maxls"], 1)
    stops = EarlyStops(tolerance("ftol"), tolerance("xrtol"), maxls)
    return stops if any(stops) else None
