"""The options that `curve_fit` and `least_squares` share, checked."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxvq._common.checks import number, require
from jaxvq._common.layout import Layout
from jaxvq._engines import check_engine
from jaxvq._solvers.least_squares import losses
from jaxvq._solvers.quasi_newton.descent import Options
from jaxvq._tracing.objective import check_diff
from jaxvq._updates.rules import Rule, as_rule

# SciPy's options that choose among its algorithms, or that the default stopping test makes
# needless. They are accepted, so that calls written for SciPy run.
_SCIPY_METHODS = "lm", "trf", "dogbox"
_IGNORED = {"check_finite", "nan_policy", "jac", "ftol", "xtol", "verbose", "diff_step", "epsfcn"}
_IGNORED |= {"factor", "diag", "col_deriv", "tr_solver", "tr_options", "jac_sparsity", "workers"}

# A step costs n³ operations, and a fit keeps several matrices of n² numbers.
MAX_PARAMETERS = 2000


class FitOptions(NamedTuple):
    solver: Options
    loss: str
    f_scale: Any
    is_absolute: bool
    level: float | None
    shared: tuple[str | int, ...]
    search: bool | None
    x_scale: Any
    diff: str
    engine: str
    progress: bool


def read_options(
    loss: str = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: bool = False,
    progress: bool = False,
    *,
    counts: bool,
    level: float | None = None,
    shared: Any = (),
    search: bool | None = None,
    method: str | Rule | None = None,
    gtol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    **scipy: Any,
) -> FitOptions:
    """`counts` says whether there are data, which the Poisson loss needs."""
    known = ["linear", *losses.ROBUST, *["poisson"] * counts]
    if not (isinstance(loss, str) and loss in known):
        hint = ' `curve_fit` also has "poisson".' * (not counts)
        raise ValueError(f"`loss` must be one of {known}, but got {loss!r}.{hint}")
    scale = number("f_scale", f_scale)
    message = "`f_scale` must be one positive, finite number, but got {}."
    require(np.ndim(scale) == 0, message, scale)
    require((scale > 0) & (scale < np.inf), message, scale)
    if unknown := sorted(set(scipy) - _IGNORED - {"max_nfev"}):
        raise TypeError(f"Unknown options {unknown}. See the function's signature.")
    if search not in ((None, False, True) if counts else (None,)):
        raise TypeError(
            f"`search` is None, False or True, and for `curve_fit`, but got {search!r}."
        )
    is_several = isinstance(shared, Iterable) and not isinstance(shared, str)
    shared = tuple(shared) if is_several else (shared,)
    if level is not None:
        level = check_level(level)
        if loss in losses.ROBUST or shared:
            raise ValueError(
                "`level` profiles the likelihood of each curve alone, so it takes neither a robust "
                "`loss` nor `shared`. Use `stderr`, or `jaxvq.intervals` on a likelihood."
            )
    check_engine(engine)
    check_diff(diff)
    rule = as_rule("vbfgs" if method is None or method in _SCIPY_METHODS else method)
    if not rule.bfgs_form:
        raise ValueError(
            f'A fit needs a `method` of the BFGS form, such as "vbfgs", "bfgs" or "ssbfgs", but '
            f"got {method!r}."
        )
    # MINPACK reads a limit of 0 as its default.
    maxfev = scipy.get("max_nfev", maxfev)
    maxfev = None if isinstance(maxfev, int) and maxfev == 0 else maxfev
    solver = Options(rule, gtol=gtol, maxiter=maxiter, maxfev=maxfev)
    x_scale = None if isinstance(x_scale, str) and x_scale == "jac" else x_scale
    is_absolute = bool(absolute_sigma) or loss == "poisson"
    running = x_scale, diff, engine, bool(progress)
    return FitOptions(solver, loss, f_scale, is_absolute, level, shared, search, *running)


def check_level(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, but got {level!r}.")
    return float(level)


def check_size(layout: Layout) -> None:
    if layout.size > MAX_PARAMETERS:
        raise ValueError(
            f"A fit is dense, and takes at most {MAX_PARAMETERS} parameters, but this one has "
            f"{layout.size}. Give `minimize` half the sum of the squared residuals."
        )
