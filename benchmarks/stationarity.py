"""A check of a success that shares nothing with the solver."""

import jax
import numpy as np

from jaxvq._common.arrays import x64


class Inspector:
    """The value, gradient and exact Hessian of one objective, in float64."""

    def __init__(self, fun, bounds=None):
        self.bounds = bounds
        self.both = jax.jit(jax.value_and_grad(fun))
        self._hessian = jax.jit(jax.hessian(fun))

    def descent(self, x):
        """The part of the negative gradient that the bounds let x follow."""
        x = np.asarray(x, float)
        with x64(True):
            pull = -np.asarray(self.both(x)[1])
        if self.bounds is None:
            return pull
        # A bound that was rounded to float32, or to other units, is still that bound.
        lower, upper = (np.isclose(x, side, rtol=3e-7, atol=0) for side in self.bounds)
        return np.where((lower & (pull < 0)) | (upper & (pull > 0)), 0, pull)

    def newton_excess(self, x, x0, dtype):
        """The fall that a Newton step promises, over what is negligible. Above 1 is no minimum.

        Negligible is √eps of the value, plus its change when x moves by a hundred roundings, or
        by a millionth if that is more. At the origin, which has no scale, eps of the first value
        is too.
        """
        eps, x, x0 = float(np.finfo(dtype).eps), np.asarray(x, float), np.asarray(x0, float)
        pull = self.descent(x)
        free = np.ones(x.size, bool) if self.bounds is None else pull != 0
        if not pull.any():
            return 0.0
        with x64(True):
            value, first = (abs(float(self.both(point)[0])) for point in (x, x0))
            hessian = np.asarray(self._hessian(x))[np.ix_(free, free)]
        at_the_origin = np.abs(x).max() <= 0.01 * np.abs(x0).max() and value <= eps * first
        if not np.isfinite(hessian).all():
            # Very near the origin, the Hessian's own arithmetic may underflow.
            return 0.0 if at_the_origin and value <= eps**2 * first else np.inf
        scale = np.sqrt(np.abs(hessian.diagonal()))
        scale[scale == 0] = 1
        curvatures, axes = np.linalg.eigh(hessian / scale / scale[:, None])
        curvatures = np.maximum(np.abs(curvatures), np.finfo(float).eps * max(1, curvatures.max()))
        promise = np.sum((axes.T @ (pull[free] / scale)) ** 2 / curvatures) / 2
        hidden = np.sqrt(eps) * value + max(100 * eps, 1e-6) ** 2 * np.sum((scale * x[free]) ** 2)
        hidden += eps * first * at_the_origin
        return promise / max(hidden, np.finfo(float).tiny)
