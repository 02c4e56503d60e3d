"""How a batch is searched: a sample in full, and the rest from the curves that look like them."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxvq._common.checks import is_known
from jaxvq._common.jaxprs import equations
from jaxvq._search.fits.curve import BRIEF_LIMIT, search_curves
from jaxvq._search.fits.data import Data
from jaxvq._search.fits.trials import (
    Ends,
    Trials,
    equals,
    is_as_good,
    is_cut_short,
    misfit_rounding,
    misfits,
    stands,
    succeeded,
)
from jaxvq._solvers.least_squares.fit import Fit

if TYPE_CHECKING:
    from jaxvq._api.fitting import Posed

# Up to so many curves are all searched. Of more, a sample is, and many lend their answers.
_SMALL, _SAMPLE, _LENDERS = 16, 8, 512

# A curve in doubt tries the answers of so many others, and has so many evaluations for each.
_NEIGHBOURS, _LIMIT = 6, 40

# A fit that is this many times worse than those that were searched is no matter of chance.
_BAD = 1.5


def wants_a_search(posed: "Posed", asked: bool | None, has_start: bool) -> bool:
    batch = posed.batch
    if not (asked or (asked is None and not has_start)) or batch.count == 0:
        return False
    leaves = jax.tree.leaves(batch.problem)
    if batch.is_traced or not all(
        is_known(a) and len(getattr(a, "devices", list)()) < 2 for a in leaves
    ):
        obstacle = "it runs on the host, and not under `jit`, `vmap` or `grad`, or on a mesh"
    elif any(dtype.kind == "c" for dtype in posed.program.objective.layout.dtypes):
        obstacle = "it needs real parameters"
    else:
        # A tight limit asks for a short fit, and leaves no room for a search.
        limits = batch.problem.solver.maxfev, batch.problem.solver.maxiter
        return bool(asked) or all(limit is None or limit >= BRIEF_LIMIT for limit in limits)
    if asked:
        raise ValueError(
            f"`search=True` is not possible here: {obstacle}. Search first, for a `p0`."
        )
    return False


def search(posed: "Posed", data: Data, is_asked: bool) -> Fit:
    with np.errstate(all="ignore"):
        trials = Trials(posed)
        enough = np.sum(np.isfinite(data.y), axis=1) >= np.sum(trials.lower < trials.upper, axis=1)
        curves = np.flatnonzero(enough & np.isfinite(data.y).any(axis=1))
        is_wary = _may_not_end(posed) and not is_asked
        if len(curves) > _SMALL and not is_wary:
            return trials.fit(_BatchSearch(trials, data, curves).run())
        ends = trials.from_the_plain_start()
        curves = curves[~succeeded(ends[curves])] if is_wary else curves
        if len(curves):
            ends[curves] = _or_searched(trials, data, curves, ends[curves])
        return trials.fit(ends)


def _may_not_end(posed: "Posed") -> bool:
    """A loop of unknown length, as in an adaptive ODE solver, may take very long from a wild start.

    So may a model on the host. By default such a model is searched only where its plain
    start has failed.
    """
    closed = posed.program.objective.closed
    has_a_loop = any(equation.primitive.name == "while" for equation in equations(closed.eqns))
    return has_a_loop or not isinstance(posed.engine, str)


def _or_searched(trials: Trials, data: Data, curves: np.ndarray, ends: Ends) -> Ends:
    found = search_curves(trials, data, curves, ends)
    return np.where(stands(ends, found, data.sizes[0, curves]), ends, found)


class _BatchSearch:
    """The ends of a large batch, as they improve."""

    def __init__(self, trials: Trials, data: Data, curves: np.ndarray) -> None:
        self._trials, self._data = trials, data
        self._curves = np.random.default_rng(0).permutation(curves)
        self._ends = trials.solve(None, trials.plain, BRIEF_LIMIT)
        self._is_searched = np.zeros(trials.count, bool)
        self._ratios, self._is_sound = self._judged(slice(None), self._ends)

    def run(self) -> Ends:
        curves, sample = self._curves, self._curves[:_SAMPLE]
        self._finish(sample)
        plain = self._ends[sample]
        self._search(sample)
        if np.mean(plain["cost"] == self._ends["cost"][sample]) > 0.75:
            self._finish(curves)
        # The first stage gives the second many curves to learn from.
        for stage in curves[:_LENDERS], curves[_LENDERS:]:
            self._borrow(self._doubtful(stage), 1, curves, _LENDERS // 3)
            self._borrow(self._doubtful(stage), _NEIGHBOURS, curves, _LENDERS)
            # Most slight doubts prove groundless, so the worst are tested first.
            some = _SAMPLE // 2
            while len(worst := self._doubtful(stage, some)):
                before = self._ends[worst]
                self._search(worst)
                is_idle = is_as_good(before, self._ends[worst], self._length(worst), 1).all()
                if is_idle and not np.any(self._doubts()[stage] > _BAD):
                    break
                some = _SMALL
                if not is_idle:
                    self._borrow(self._doubtful(stage), _NEIGHBOURS // 2, worst, _SMALL)
        self._finish(curves)
        return self._ends

    def _length(self, curves: np.ndarray) -> np.ndarray:
        return self._data.sizes[0, curves]

    def _judged(self, curves: Any, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """Each misfit over its curve's noise, and whether the fit has determined all it could."""
        length, _, noise = self._data.sizes[:, curves]
        ratios = np.nan_to_num(misfits(ends) / (noise + misfit_rounding(ends, length)))
        return ratios, succeeded(ends) & np.isfinite(ends["stderr"]).all(axis=1)

    def _keep(self, curves: np.ndarray, ends: Ends) -> None:
        self._ends[curves] = ends
        self._ratios[curves], self._is_sound[curves] = self._judged(curves, ends)

    def _finish(self, curves: np.ndarray) -> None:
        curves = curves[is_cut_short(self._ends)[curves]]
        self._keep(curves, self._trials.go_on(curves, self._ends[curves]))

    def _search(self, curves: np.ndarray) -> None:
        self._keep(curves, _or_searched(self._trials, self._data, curves, self._ends[curves]))
        self._is_searched[curves] = True

    def _doubts(self) -> np.ndarray:
        """Above 1 for a fit that has failed, or is far worse than those that were searched."""
        known = self._is_searched & succeeded(self._ends)
        usual, most = np.quantile(self._ratios[known], [0.5, 0.9]) if known.any() else (1, 1)
        # The estimate of the noise is uncertain where points are few, and high for sharp curves.
        leeway = 1 + 2 / np.sqrt(np.maximum(self._ends["dof"], 1))
        doubts = self._ratios / (max(usual, min(1, 3 * most), 1e-4) * leeway)
        if known.any():
            # That estimate takes a fast wave for noise. So a misfit is in doubt too if it is
            # large outright, unlike a faint curve's, and for its curve, unlike a bright one's.
            length, spread, _ = self._data.sizes
            outright = misfits(self._ends) + misfit_rounding(self._ends, length)
            both = (a / np.quantile(a[known], 0.9) for a in (outright, outright / spread))
            doubts = np.fmax(doubts, np.fmin(*both) / (_BAD * leeway))
        # A parameter that no searched curve determines is no sign of a poor start.
        is_sound = self._is_sound if self._is_sound[known].any() else succeeded(self._ends)
        return np.where(self._is_searched, 0, np.where(is_sound, doubts, np.fmax(doubts, 1.001)))

    def _doubtful(self, curves: np.ndarray, most: int | None = None) -> np.ndarray:
        """All of them, or so many of the worst."""
        doubts = self._doubts()
        curves = curves[doubts[curves] > 1]
        return np.sort(curves if most is None else curves[np.argsort(-doubts[curves])[:most]])

    def _borrow(self, curves: np.ndarray, count: int, lenders: np.ndarray, most: int) -> None:
        """Try the answers of the `count` nearest curves, among the `most` first that have one."""
        lenders = lenders[(succeeded(self._ends) & (self._doubts() <= 1))[lenders]][:most]
        if len(curves) and len(lenders):
            starts = self._ends["x"][lenders]
            for column in self._data.nearest(curves, lenders, min(count, len(lenders))).T:
                self._offer(curves, starts[column])

    def _offer(self, curves: np.ndarray, starts: np.ndarray) -> None:
        found, length = self._trials.solve(curves, starts, _LIMIT), self._length(curves)
        # A step may have crossed to a width's mirror image.
        has_crossed = (found["x"] < 0) & (starts > 0)
        if (some := np.flatnonzero(has_crossed.any(axis=1))).size:
            mirrored = np.where(has_crossed[some], -1, 1) * found["x"][some]
            again = self._trials.solve(curves[some], mirrored, BRIEF_LIMIT)
            is_equal = equals(again, found[some], length[some])
            found[some[is_equal]] = again[is_equal]
        is_better = ~stands(self._ends[curves], found, length)
        self._keep(curves[is_better], found[is_better])
