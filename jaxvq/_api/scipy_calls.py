"""What SciPy's fitting functions refuse, and what they return, beyond a `Fit`."""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._inputs.containers import unmasked
from jaxvq._inputs.data import is_data, is_list
from jaxvq._solvers.endings import Status
from jaxvq._solvers.least_squares.fit import Fit


def check_gaps(data: PyTree, nan_policy: Any, check_finite: Any) -> None:
    """By default a NaN is a gap, as with SciPy's `"omit"`. The messages are those that it has."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(
            f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}."
        )
    if not (check_finite or nan_policy == "raise"):
        return
    for array in map(unmasked, jax.tree.leaves(data, is_leaf=is_list)):
        if is_data(array) and is_known(array):
            if np.isnan(array).any():
                raise ValueError("The input contains nan values. By default they are left out.")
            if check_finite and np.isinf(array).any():
                raise ValueError("The input contains infinite values.")


def full_output(fit: Fit) -> tuple[Any, Any, dict[str, Any], str, int]:
    """`popt, pcov, infodict, mesg, ier`, with MINPACK's pivoted QR and its codes."""
    residuals, jacobian = np.asarray(fit.fun, float), np.asarray(fit.jac, float)
    q, r, order = scipy.linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    fjac = np.pad(r, [(0, len(residuals) - len(r)), (0, 0)]).T
    info = dict(nfev=int(fit.nfev), fvec=residuals, fjac=fjac, ipvt=order, qtf=q.T @ residuals)
    code = 1 if fit.success else 5 if fit.status == Status.MAX_STEPS else 0
    popt, pcov = fit
    return popt, pcov, info, fit.message, code
