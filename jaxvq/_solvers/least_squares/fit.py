"""What a fit gives back."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._common.node import Node
from jaxvq._common.warn import warn
from jaxvq._solvers.endings import is_success
from jaxvq._solvers.least_squares import report


class Fit(Node):
    """Fitted parameters with their uncertainties. In a batch, the batch axes come first.

    It unpacks as SciPy's `popt, pcov`, with a warning if that hides a failure or an infinite
    covariance. `print` gives a table.

    Attributes:
        x: The parameters, in the structure of the start.
        covariance: Their covariance, in `ravel_pytree` order, which sorts a dict's keys.
        stderr: Their standard errors, in the structure of `x`. A fixed parameter has 0, and
            one on a bound the error of a free one. One that the data do not determine has infinity,
            as all do in a failure.
        cost: Half the sum of the loss, as in SciPy. For `"poisson"`, half the deviance.
        dof: The points that are not gaps, less the free parameters that they determine.
        nit: The number of accepted steps.
        nfev: The number of evaluations, each of the residuals and their Jacobian.
        status: A `Status`, as an integer array.
        active_mask: In the structure of `x`: −1 where the lower bound holds a parameter, 1 where
            the upper one does, and otherwise 0.
        lower: With `level`, the lower ends of the profile intervals, in the structure of `x`.
        upper: The upper ends.
        fun: The residuals at `x`, as one vector. It and the next three are SciPy's, and are None
            but for one problem of `least_squares`.
        jac: Their Jacobian, weighted by a robust loss's curvature.
        grad: The cost's gradient.
        optimality: Its largest entry among the parameters that no bound holds.
    """

    _static: ClassVar[tuple[str, ...]] = ("names",)

    x: PyTree
    covariance: Array
    stderr: PyTree
    cost: Array
    dof: Array
    nit: Array
    nfev: Array
    status: Array
    active_mask: PyTree
    ending: Array
    names: tuple[str, ...] | None = None
    fun: Array | None = None
    jac: Array | None = None
    grad: Array | None = None
    optimality: Array | None = None
    lower: PyTree = None
    upper: PyTree = None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED` or `PRECISION_LIMIT`."""
        return is_success(self.status)

    @property
    def njev(self) -> Array:
        """The number of Jacobians, which equals `nfev`."""
        return self.nfev

    @property
    def reduced_chi2(self) -> Array:
        """2·`cost`/`dof`, and NaN where `dof` is not positive."""
        xp: Any = jnp if isinstance(self.cost, Array) else np
        dof = xp.asarray(self.dof, self.cost.dtype)
        return xp.where(dof > 0, 2 * self.cost / xp.maximum(dof, 1), np.nan)

    @property
    def message(self) -> str:
        """What happened and what to try. In a batch, one line for each ending that occurs."""
        return report.message(self)

    def propagate(self, f: Callable[..., Any]) -> tuple[PyTree, PyTree]:
        """The value and the standard error of `f(*p)`, or of `f(**p)` if `x` is a dict.

        The error is to first order in the covariance. `f` is written for one fit, in NumPy or JAX,
        and may return arrays, such as the model on a fine grid. The batch's axes come in front.

        >>> import jaxvq
        >>> fit = jaxvq.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1.0, 3.1, 4.9], [1, 1])
        >>> [round(float(number), 3) for number in fit.propagate(lambda a, b: a + b)]
        [3.0, 0.071]
        """
        from jaxvq._api.propagation import propagate

        return propagate(f, self.x, self.covariance)

    def _is_readable(self) -> bool:
        arrays = Array, np.ndarray, np.generic
        return all(isinstance(a, arrays) and is_known(a) for a in jax.tree.leaves(self))

    def _pair(self) -> tuple[PyTree, Array]:
        """Whoever takes only these two has not looked at `success`."""
        if self._is_readable() and not np.isfinite(self.covariance).all():
            from scipy.optimize import OptimizeWarning

            failed = "The fit failed. " if np.ndim(self.status) == 0 else "Some fits failed.\n"
            warn(failed * (not np.all(self.success)) + self.message, OptimizeWarning)
        return self.x, self.covariance

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: Any) -> Any:
        return self._pair()[index]

    def __str__(self) -> str:
        return report.table(self) if self._is_readable() else repr(self)
