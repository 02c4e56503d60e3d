"""`curve_fit`: a model and its data, from the arguments to their `Fit`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxvq._api import fitting
from jaxvq._api.call import Pose, Solved, carry_out
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.checks import is_known
from jaxvq._common.precision import is_widened
from jaxvq._inputs import observations, points
from jaxvq._inputs.bounds import of_a_fit, two_sides
from jaxvq._inputs.data import (
    from_lmfit,
    in_units_of_the_data,
    is_data,
    is_list,
    sigma_factor,
    unmasked,
)
from jaxvq._inputs.fit_options import FitOptions, check_size, read_options
from jaxvq._inputs.observations import as_numbers, padded, read_sigma
from jaxvq._inputs.parameters import Parameters
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._inputs.shapes import Shapes, find_shapes
from jaxvq._search.fits import Data, search, wants_a_search
from jaxvq._solvers.endings import Status
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.derivatives import Observed
from jaxvq._updates.rules import Rule


def curve_fit(
    model: Callable[..., Any] | None = None,
    xdata: Any = None,
    ydata: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    batch_axes: int | None = None,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    level: float | None = None,
    shared: Sequence[str | int] = (),
    search: bool | None = None,
    progress: bool = False,
    method: str | Rule | None = None,
    gtol: Scalar = None,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    nan_policy: str | None = None,
    check_finite: bool | None = None,
    full_output: bool = False,
    **scipy_options: Any,
) -> Any:
    """Fit a model to one data set or to many, with the uncertainties of its parameters.

    The axes of `ydata` in front of the model's output are the batch. NaN and masked entries are
    gaps. Float64 data are fitted in float64. It gives a `Fit`, which unpacks as
    `popt, pcov`. It works under `jax.jit` and `jax.vmap`, and `x` and `cost` have derivatives.

    >>> import jax.numpy as jnp, jaxvq
    >>> t = jnp.linspace(0, 4, 20)
    >>> curves = 3 * jnp.exp(-jnp.outer(jnp.array([0.5, 2.0]), t))
    >>> fit = jaxvq.curve_fit(lambda t, a, rate: a * jnp.exp(-rate * t), t, curves)
    >>> [round(rate, 3) for rate in fit.x[:, 1].tolist()], fit.stderr.shape
    ([0.5, 2.0], (2, 2))

    Args:
        model: `model(xdata, *p)`, or `model(xdata, **p)` if `p0` is a dict, in NumPy or JAX.
        xdata: The independent variables: an array, or a tuple, dict or table of them.
        ydata: The data, real or complex. xarray's dimensions are matched by name.
        p0: The start: a sequence, a dict or lmfit's `Parameters`. Without it, the plain start is
            ones, or a point inside `bounds`. It, `sigma` and each side of `bounds` are shared, or
            have the batch's axes in front.
        sigma: The standard deviations of `ydata`, or the covariance matrix of one curve. A
            quantity is converted to the unit of `ydata`.
        absolute_sigma: Whether `sigma` is the true size of the noise. Otherwise the covariance is
            scaled by the reduced χ².
        batch_axes: How many of the first axes of `ydata` are the batch. With it, an `xdata` that
            begins with those axes gives each problem its own.
        bounds: `(lower, upper)`, each a scalar or like `p0`. A dict may leave names out. Equal
            bounds fix a parameter.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy, or
            `"poisson"`, which maximises the likelihood of counts.
        f_scale: The weighted residual from which a robust loss treats a point as an outlier.
        level: A confidence level. With it the fit has `lower` and `upper`, the ends of profile
            intervals. Where the noise is estimated from the residuals, they are the F test's.
        shared: The names or places of parameters that all curves of a batch have in common. Each
            stands in every curve's place, and all errors include the doubt in it. A curve that
            cannot be fitted is left out, and has a status that says why.
        search: Whether to look for the best start, within `bounds`. By default only where there is
            no `p0`, and not under a transformation. The plain start's answer stands unless another
            fits better.
        progress: Whether to draw a progress bar on standard error.
        method: The update for large residuals: `"vbfgs"`, `"bfgs"`, `"ssbfgs"` or a `VBFGS`.
            SciPy's `"lm"`, `"trf"` and `"dogbox"` mean the default.
        gtol: With a number, converged means that no entry of the cost's gradient exceeds it. By
            default the step that remains must be negligible beside the standard errors.
        maxiter: The most accepted steps. The default is 500·(n + 4).
        maxfev: The most evaluations. By default only `maxiter` bounds them.
        x_scale: Each parameter's typical size, which shapes the damping. By default it follows
            the Jacobian.
        diff: `"forward"`, `"reverse"`, or `"auto"`, which takes forward mode where that works.
        engine: As for `minimize`.
        nan_policy: `"raise"` refuses a NaN in `xdata` or `ydata`. `"omit"` is the default.
        check_finite: True refuses NaN and infinity there.
        full_output: For one curve, return SciPy's `popt, pcov, infodict, mesg, ier`.
        scipy_options: `f` is `model`, and `max_nfev` is `maxfev`. SciPy's `jac`, `ftol`, `xtol`
            and the settings of its algorithms are accepted, and have no effect.
    """
    model = scipy_options.pop("f", None) if model is None else model
    if ydata is None:
        raise TypeError("`curve_fit` needs a model, `xdata` and `ydata`.")
    if "args" in scipy_options:
        raise ValueError("`curve_fit` takes no `args`. Let the model close over them.")
    given = dict(level=level, shared=shared, search=search, method=method, gtol=gtol, diff=diff)
    given |= dict(maxiter=maxiter, maxfev=maxfev, x_scale=x_scale, engine=engine, **scipy_options)
    options = read_options(loss, f_scale, absolute_sigma, progress, counts=True, **given)
    curves = Curves.read(model, xdata, ydata, p0, sigma, bounds, batch_axes, options)
    check_gaps((xdata, curves.y), nan_policy, check_finite)
    fit = curves.fit(bool(full_output))
    return as_full_output(fit) if full_output else fit


_LIKE_P0 = "x", "stderr", "active_mask", "lower", "upper"


@dataclasses.dataclass(frozen=True)
class Curves:
    """The arguments of `curve_fit`, as plain arrays in their order."""

    model: Callable[..., Any]
    xdata: Any
    y: Any
    p0: Any
    sigma: Any
    sides: Any
    batch_axes: int | None
    options: FitOptions
    is_wide: bool

    @classmethod
    def read(
        cls,
        model: Any,
        xdata: Any,
        ydata: Any,
        p0: Any,
        sigma: Any,
        bounds: Any,
        batch_axes: int | None,
        options: FitOptions,
    ) -> "Curves":
        if not callable(model):
            raise TypeError(f"`model` must be a function `model(xdata, *p)`, but got {model!r}.")
        batch_axes = batch_axes if batch_axes is None else checks.count("batch_axes", batch_axes, 0)
        settings = from_lmfit(p0, two_sides(bounds))
        xdata, ydata, sigma, settings = observations.by_dimension(
            xdata, ydata, sigma, settings, batch_axes
        )
        xdata, ydata, sigma, batch_axes = padded(xdata, ydata, sigma, batch_axes)
        p0, bounds = (
            in_units_of_the_data(name, given, xdata, ydata)
            for name, given in zip(("p0", "bounds"), settings, strict=True)
        )
        y = as_numbers("ydata", ydata)
        if sigma is not None:
            factor, sigma = sigma_factor(sigma, ydata), as_numbers("sigma", sigma)
            sigma = sigma if factor == 1 else sigma * factor
        if options.loss == "poisson":
            _check_counts(y, sigma)
        is_wide = points.is_a_wide_curve(p0, xdata, ydata if hasattr(ydata, "dtype") else y)
        return cls(model, xdata, y, p0, sigma, of_a_fit(bounds), batch_axes, options, is_wide)

    def fit(self, with_residuals: bool = False) -> Fit:
        def read() -> tuple[Callee, Pose]:
            shapes, callee = self.shapes()
            return callee, functools.partial(self._pose, shapes, with_residuals)

        options = self.options.f_scale, self.options.solver, self.options.x_scale
        given = self.xdata, self.y, self.p0, self.sigma, self.sides, options
        return carry_out(read, self.is_wide, given)

    def shapes(self) -> tuple[Shapes, Callee]:
        parameters = Parameters.read(self.model, self.p0, self.sides, is_widened())
        return find_shapes(self.model, self.xdata, self.y, parameters, self.batch_axes)

    def _pose(self, shapes: Shapes, with_residuals: bool, callee: Callee) -> Callable[[], Solved]:
        parameters, options, y = shapes.parameters, self.options, shapes.y
        if with_residuals and shapes.batch:
            raise ValueError("`full_output` is for one curve. A batch's `Fit` has `nfev` and more.")
        noise = read_sigma(self.sigma, y, shapes.data)
        start, start_axes = shapes.flattened("p0", parameters.start)
        sides = parameters.sides and tuple(
            shapes.flattened("bounds", a)[0] for a in parameters.sides
        )
        x_scale = None if options.x_scale is None else parameters.spread("x_scale", options.x_scale)
        ranks = len(shapes.data), len(shapes.data), 2
        arrays = y, *noise
        varies = [None if a is None else np.ndim(a) > k for a, k in zip(arrays, ranks, strict=True)]
        observed = Observed(*map(shapes.flat, arrays, varies))
        in_axes = (start_axes, 0) if shapes.batch else SINGLE
        limits: Any = dict(bounds=sides, x_scale=x_scale, check=check_size)
        problems = Problems.read([], start, (observed.y,), in_axes, options.solver, **limits)
        places = parameters.places(self.model, options.shared, problems.calls.layout)
        posed = fitting.pose_fit(problems, callee, options, observed, Observed(*varies))

        def finish() -> Solved:
            found = None
            if wants_a_search(posed, options.search, self.p0 is not None):
                is_counts = options.loss == "poisson"
                data = Data.read(shapes.inputs, y, noise, shapes.batch, is_counts)
                found = search(posed, data, bool(options.search))
            if places and posed.batch.shape and posed.batch.count:
                found = posed.solve_shared(places, found)
            found = posed.with_intervals(posed.solve() if found is None else found)
            fit = posed.with_residuals(found) if with_residuals else shapes.unflattened(found)
            fields = {name: getattr(fit, name) for name in _LIKE_P0}
            joined = {name: parameters.joined(a) for name, a in fields.items() if a is not None}
            fit = fit._replace(names=parameters.names(self.model), **joined)
            return Solved(fit, found.x, found.success)

        return finish


def _check_counts(y: Any, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError('`loss="poisson"` takes no `sigma`: the model gives the variance.')
    if jnp.iscomplexobj(y):
        raise TypeError('`loss="poisson"` needs counts, but `ydata` is complex.')
    if checks.is_known(y) and (checks.peek(y) < 0).any():
        raise ValueError(
            f'`loss="poisson"` needs counts, but `ydata` has the entry {np.nanmin(y)}. Put any '
            "background in the model, and do not subtract it from the data."
        )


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


def as_full_output(fit: Fit) -> tuple[Any, Any, dict[str, Any], str, int]:
    """`popt, pcov, infodict, mesg, ier`, with MINPACK's pivoted QR and its codes."""
    residuals, jacobian = np.asarray(fit.fun, float), np.asarray(fit.jac, float)
    q, r, order = scipy.linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    fjac = np.pad(r, [(0, len(residuals) - len(r)), (0, 0)]).T
    info = dict(nfev=int(fit.nfev), fvec=residuals, fjac=fjac, ipvt=order, qtf=q.T @ residuals)
    code = 1 if fit.success else 5 if fit.status == Status.MAX_STEPS else 0
    popt, pcov = fit
    return popt, pcov, info, fit.message, code
