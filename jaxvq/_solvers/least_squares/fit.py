"""What a fit gives back, and how it is printed."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, is_array
from jaxvq._common.checks import is_known, warn
from jaxvq._common.layout import Struct
from jaxvq._solvers.endings import MESSAGES, Ending, Status, describe, is_success


class Fit(Struct):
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
        return _message(self)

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
        return all(is_array(a) and is_known(a) for a in jax.tree.leaves(self))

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
        return _table(self) if self._is_readable() else repr(self)


_MOST_ROWS = 40

_MESSAGES = {
    **MESSAGES,
    Ending.SETTLED: "The step that remains is negligible beside the standard errors.",
    Ending.SMALL_GRADIENT: "The cost's gradient is within gtol.",
    Ending.MAX_STEPS: "maxiter or maxfev was reached. Raise it, or start nearer to the answer.",
    Ending.NO_DESCENT: (
        "The cost does not fall, though the Jacobian promises that it will. Look for a kink or a "
        "NaN region next to x (a Poisson mean must stay positive), and add bounds to avoid it. "
        "Large numbers that cancel in the residuals do the same: subtract them first, or use "
        "float64."
    ),
    Ending.PLATEAU: (
        "x lies on a plateau, where a parameter has no effect on the model, as for a peak outside "
        "the data. Start nearer to the answer, or add bounds. The best value may lie at infinity."
    ),
    Ending.BEYOND_THE_DTYPE: (
        "At x some parameters are too nearly dependent for this dtype to find the minimum. Start "
        "nearer to the answer, centre the inputs (years, timestamps), or use float64."
    ),
    Ending.SPOILED: (
        "The rounding of float32 has spoiled this fit: the model's numbers are too large beside "
        "their differences, or the weights are too far apart. Subtract the offset from the inputs "
        "(timestamps, dates, wavelengths), or fit in float64: pass float64 data "
        "outside `jit`, or set `jax_enable_x64`."
    ),
    Ending.WRONG_SCALE: (
        "Most residuals lie far beyond `f_scale`, where this loss ignores them, so the fit follows "
        "a few points by chance. Set `f_scale` to about twice the noise."
    ),
    Ending.BAD_START: (
        "The start, or a residual there, is NaN or infinite, a Poisson mean is negative, or a "
        "value that was traced is out of range. Evaluate the model at the start. Constants in SI "
        "may need float64."
    ),
    Ending.BAD_GRADIENT: (
        "The Jacobian at the start is NaN or infinite, though the residuals are finite. Look for a "
        "parameter that starts just where a root, power or logarithm is infinitely steep, and "
        "start beside that. Constants in SI may need float64."
    ),
    Ending.TOO_FEW_POINTS: "Without the gaps, there are fewer points than free parameters.",
    Ending.ROUNDING: "x is a minimum, as closely as rounding can place it.",
}


class _Parameter(NamedTuple):
    """One number of `x`. Each array has an entry for each fit that succeeded, or the only one."""

    name: str
    value: np.ndarray
    stderr: np.ndarray
    active: np.ndarray


def _message(fit: Any) -> str:
    is_batch = np.ndim(fit.ending) > 0
    remarks = _remarks(_parameters(fit, np.asarray(fit.success)), is_batch)
    return ("\n" if is_batch else " ").join([describe(fit.status, fit.ending, _MESSAGES), *remarks])


def _table(fit: Any) -> str:
    if np.ndim(fit.status) > 0:
        return _summary(fit)
    rows = [(each.name, _with_error(each)) for each in _parameters(fit, np.True_)]
    footer = f"reduced χ² = {float(fit.reduced_chi2):.5g}, dof = {fit.dof}, nfev = {fit.nfev}"
    heading = f"{Status(int(fit.status)).name}: {_message(fit)}"
    return "\n".join([heading, *_aligned(rows), f"  {footer}"])


def _summary(fit: Any) -> str:
    success, shape = np.asarray(fit.success), np.shape(fit.status)
    lines = [f"{success.size} fits" + f" in the shape {shape}" * (len(shape) > 1)]
    lines += [f"  {line}" for line in _message(fit).splitlines()]
    if success.any():
        rows = [("", "median", "5% to 95%", "median error")]
        for name, value, stderr, _ in _parameters(fit, success):
            low, middle, high = np.percentile(value, [5, 50, 95])
            rows += [(name, f"{middle:.6g}", f"{low:.4g} to {high:.4g}", f"{_median(stderr):.2g}")]
        chi2, nfev = _median(np.asarray(fit.reduced_chi2)[success]), np.asarray(fit.nfev)
        lines += _aligned(rows)
        lines += [
            f"  median reduced χ² = {chi2:.5g}, nfev: median {_median(nfev):g}, max {nfev.max()}"
        ]
    return "\n".join(lines)


def _named(parameters: list[_Parameter], is_batch: bool, flags: list[np.ndarray]) -> str:
    names = [each.name for each, flag in zip(parameters, flags, strict=True) if flag.any()]
    more = f" and {len(names) - 8} more" * (len(names) > 8)
    where = f" in {np.any(flags, axis=0).sum()} fits" * is_batch
    return ", ".join(names[:8]) + more + where if names else ""


def _remarks(parameters: list[_Parameter], is_batch: bool) -> list[str]:
    named = functools.partial(_named, parameters, is_batch)
    remarks = []
    if names := named([np.isinf(each.stderr) for each in parameters]):
        remarks += [
            f"The data do not determine {names}, so the standard error is infinite. Look for a "
            "redundant parameter, too few points, a poor start, or inputs that need centring."
        ]
    if names := named([each.active != 0 for each in parameters]):
        remarks += [
            f"Bounds hold {names}. Unless it is fixed, such a one has the error of a free one."
        ]
    return remarks


def _parameters(fit: Any, chosen: Any) -> list[_Parameter]:
    rank = np.ndim(fit.status)
    found: list[_Parameter] = []
    others = jax.tree.leaves(fit.stderr), jax.tree.leaves(fit.active_mask)
    for (path, leaf), *rest in zip(jax.tree.leaves_with_path(fit.x), *others, strict=True):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        arrays = [np.asarray(array)[chosen] for array in (leaf, *rest)]
        for index in np.ndindex(np.shape(leaf)[rank:]):
            name = fit.names[len(found)] if fit.names else f"{stem}{list(index) if index else ''}"
            value, stderr, active = (array[:, *index] for array in arrays)
            if np.iscomplexobj(value):
                found += [_Parameter(f"{name}.real", value.real, stderr.real, active)]
                name, value, stderr = f"{name}.imag", value.imag, stderr.imag
            found += [_Parameter(name, value, stderr, active)]
    return found


def _with_error(parameter: _Parameter) -> str:
    """The value to the error's second digit."""
    value, stderr = float(parameter.value[0]), float(parameter.stderr[0])
    if parameter.active[0]:
        return f"= {value:.7g}" + (f" ± {stderr:.2g} (on a bound)" if stderr else " (fixed)")
    if not (0 < stderr < math.inf and 0 < abs(value) < math.inf):
        return f"= {value:.7g} ± {stderr:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2
    return f"= {_rounded(value, min(max(digits, 2), 16))} ± {_rounded(stderr, 2)}"


def _rounded(number: float, digits: int) -> str:
    text = f"{number:#.{digits}g}".removesuffix(".")
    return f"{float(text):.0f}" if "e" in text and 1 <= abs(number) < 1e6 else text


def _median(values: np.ndarray) -> float:
    """Of those that are not NaN. Unlike `np.nanmedian`, it never warns."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[known.size // 2]) if known.size else math.nan


def _aligned(rows: list[Any]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = " " if len(widths) == 2 else "   "
    lines = [("  " + gap.join(map(str.ljust, row, widths))).rstrip() for row in rows[:_MOST_ROWS]]
    return lines + [f"  and {len(rows) - _MOST_ROWS} more"] * (len(rows) > _MOST_ROWS)
