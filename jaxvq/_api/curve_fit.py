"""`curve_fit`."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxvq._api import scipy_calls
from jaxvq._api.curves import Curves
from jaxvq._common.arrays import Scalar
from jaxvq._inputs.fit_options import read_options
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
    options = read_options(
        loss,
        f_scale,
        absolute_sigma,
        progress,
        counts=True,
        level=level,
        shared=shared,
        search=search,
        method=method,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        x_scale=x_scale,
        diff=diff,
        engine=engine,
        **scipy_options,
    )
    curves = Curves.read(model, xdata, ydata, p0, sigma, bounds, batch_axes, options)
    scipy_calls.check_gaps((xdata, curves.y), nan_policy, check_finite)
    fit = curves.fit(bool(full_output))
    return scipy_calls.full_output(fit) if full_output else fit
