"""A `Fit` in words: its message, and the table that `print` shows."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvq._solvers.endings import MESSAGES, Ending, Status, describe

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


def message(fit: Any) -> str:
    is_batch = np.ndim(fit.ending) > 0
    remarks = _remarks(_parameters(fit, np.asarray(fit.success)), is_batch)
    return ("\n" if is_batch else " ").join([describe(fit.status, fit.ending, _MESSAGES), *remarks])


def table(fit: Any) -> str:
    if np.ndim(fit.status) > 0:
        return _summary(fit)
    rows = [(each.name, _with_error(each)) for each in _parameters(fit, np.True_)]
    footer = f"reduced χ² = {float(fit.reduced_chi2):.5g}, dof = {fit.dof}, nfev = {fit.nfev}"
    heading = f"{Status(int(fit.status)).name}: {message(fit)}"
    return "\n".join([heading, *_aligned(rows), f"  {footer}"])


def _summary(fit: Any) -> str:
    success, shape = np.asarray(fit.success), np.shape(fit.status)
    lines = [f"{success.size} fits" + f" in the shape {shape}" * (len(shape) > 1)]
    lines += [f"  {line}" for line in message(fit).splitlines()]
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
