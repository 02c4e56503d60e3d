"""A check of `PRECISION_LIMIT` that shares nothing with the solver."""

import jax
import numpy as np

from jaxvq._common.arrays import x64


def newton_excess(fun, x, free=None):
    """The decrease that a Newton step promises, over what rounding hides. Above 1 is no minimum.

    The gradient and the exact Hessian are taken in float64. What rounding hides is √eps of the
    value, plus the change of the value when x moves by a hundred roundings of its own dtype.
    """
    eps = np.finfo(x.dtype).eps
    x = np.asarray(x, np.float64)
    free = np.ones(x.size, bool) if free is None else free
    if not free.any():
        return 0.0
    with x64(True):
        value, gradient = jax.jit(jax.value_and_grad(fun))(x)
        hessian = np.asarray(jax.jit(jax.hessian(fun))(x))[np.ix_(free, free)]
    gradient, x = np.asarray(gradient)[free], x[free]
    if not np.isfinite(hessian).all():
        return np.inf
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale[scale == 0] = 1
    curvatures, axes = np.linalg.eigh(hessian / scale / scale[:, None])
    curvatures = np.maximum(np.abs(curvatures), np.finfo(float).eps * max(1, curvatures.max()))
    promise = np.sum((axes.T @ (gradient / scale)) ** 2 / curvatures) / 2
    hidden = np.sqrt(eps) * abs(float(value)) + (100 * eps) ** 2 * np.sum((scale * x) ** 2)
    return promise / max(hidden, np.finfo(float).tiny)
