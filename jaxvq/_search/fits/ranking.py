"""Which of several fits to the same curve is the answer."""

import numpy as np

from jaxvq._search.fits.trials import Ends, misfits, succeeded

# A failure is the answer only if it fits better than any success by this much χ².
_SIGNIFICANT = 10

# Fits within this much χ² are the same but for a symmetry, which rounded inputs may blur.
_SAME = 1e-3

# A negative number counts as so many times its size. So a phase is near 0, and a height positive.
_NEGATIVE = 3


def rounding(ends: Ends, length: np.ndarray | float) -> np.ndarray:
    """What rounding may do to the misfit, for weighted data of this length."""
    return float(np.finfo(ends["cost"].dtype).eps) ** 0.8 * (length + misfits(ends))


def is_as_good(ends: Ends, others: Ends, length: np.ndarray | float, chi2: float = 0) -> np.ndarray:
    """Whether `others` fit no better by more than rounding, and by more than so much χ²."""
    slack = np.sqrt(1 + chi2 / np.maximum(others["dof"], 1))
    return misfits(ends) <= misfits(others) * slack + rounding(others, length)


def stands(ends: Ends, others: Ends, length: np.ndarray | float) -> np.ndarray:
    """Whether each of `ends` is the answer, against its rival."""
    ours, theirs = succeeded(ends), succeeded(others)
    holds_out = is_as_good(ends, others, length, _SIGNIFICANT)
    prevails = ~is_as_good(others, ends, length, _SIGNIFICANT)
    return np.where(
        ours == theirs, is_as_good(ends, others, length), np.where(ours, holds_out, prevails)
    )


def equals(ends: Ends, best: Ends, length: np.ndarray | float) -> np.ndarray:
    return succeeded(ends) & is_as_good(ends, best, length, _SAME)


def answer(ends: Ends, length: float) -> Ends:
    """The best of one curve's ends, and of equal ones the plainest. It keeps its first axis."""
    ends = ends[np.argsort(misfits(ends), kind="stable")]
    best = ends[succeeded(ends)][:1]
    if not (len(best) and stands(best, ends[:1], length)[0]):
        return ends[:1]
    same = ends[equals(ends, best, length)]
    unknown = np.isinf(same["stderr"]).sum(axis=1)
    same = same[unknown == unknown.min()]
    return same[[np.argmin(oddness(same))]]


def oddness(ends: Ends) -> np.ndarray:
    """The parameters' sizes in units of their effects, for fits that are equally good.

    An alias has the same effect as its frequency and is larger. As a period it is smaller, and has
    a far greater effect. So either way the slowest wave is the least odd.
    """
    errors = ends["stderr"] / np.sqrt(ends["cost"])[:, None]
    is_known = np.isfinite(errors) & (errors > 0)
    # Data that are met to the last bit give no errors. Another of the fits then lends its own.
    lent = np.where(is_known, errors, 0).max(axis=0)
    lent = np.where(lent > 0, lent, np.abs(ends["x"]).min(axis=0) + np.finfo(errors.dtype).tiny)
    sizes = np.where(ends["x"] < 0, -_NEGATIVE, 1) * ends["x"] / np.where(is_known, errors, lent)
    return np.sum(np.where(np.isinf(ends["stderr"]).all(axis=0), 0, sizes), axis=1)
