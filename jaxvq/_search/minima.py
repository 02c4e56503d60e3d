"""What a search gives back."""

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, is_array
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Struct
from jaxvq._solvers.result import Result


class Minima(Struct):
    """The lowest minima that a search found. In a batch, the batch axis comes first.

    Attributes:
        x: The minima in rising order, on a first axis of length `keep`, padded with NaN.
        fun: Their values, padded with infinity.
        count: How many of them are real.
        hits: How many solves ended in each.
        solves: The number of local solves.
        nfev: The number of evaluations in all of them.
        confirmations: How many walks, each from a start of its own, reached the lowest.
        lowest: What `best` gives.
        lowest_failure: The lowest end that was no success, such as a kink. Its `fun` is NaN if
            there was none.
    """

    x: PyTree
    fun: Array
    count: Array
    hits: Array
    solves: Array
    nfev: Array
    confirmations: Array
    lowest: Result
    lowest_failure: Result

    def best(self) -> Result:
        """The solve that ended in the lowest minimum, or the lowest failure if none was found."""
        return self.lowest

    def __str__(self) -> str:
        if not all(is_array(a) and is_known(a) for a in (self.fun, self.count)):
            return repr(self)
        count = np.asarray(self.count)
        solves, nfev = (np.asarray(a, np.int64).sum() for a in (self.solves, self.nfev))
        effort = f"{solves} solves and {nfev} evaluations"
        if count.ndim:
            found = f"{count.min()} to {count.max()} minima each" if count.size else "no minima"
            return f"{count.size} searches found {found}, in {effort}"
        if count == 0:
            return f"No minimum was found in {effort}. The lowest end:\n{self.lowest}"
        lines = [f"{count} minim{'um' if count == 1 else 'a'}, from {effort}"]
        lines += [f"  {'fun':>16}  {'hits':>6}  x", *map(self._row, range(count))]
        return "\n".join([*lines, *self._doubts()])

    def _row(self, k: int) -> str:
        with np.printoptions(threshold=6, edgeitems=2, precision=5, linewidth=10**6):
            x = jax.tree.map(
                lambda a: np.array2string(np.asarray(a)[k]) if is_array(a) else a, self.x
            )
        shown = str(x).replace("'", "").replace("\n", "")
        return f"  {np.asarray(self.fun)[k]:16.10g}  {np.asarray(self.hits)[k]:6}  {shown:.120}"

    def _doubts(self) -> list[str]:
        walks, hits = int(self.confirmations), np.asarray(self.hits)
        lines = [
            f"{walks} independent walk{'s' * (walks != 1)} reached the lowest. A lower minimum "
            f"that is as easy to reach was missed with a chance of {_chance(0.5 ** (walks + 1))}. "
            "No search can rule out a narrower one."
        ]
        if hits[-1]:
            lines += ["There may be higher minima, for which `keep` has no room."]
        else:
            # Good and Turing's estimate.
            unseen = (np.sum(hits == 1) + 1) / (hits.sum() + 1)
            lines += [
                f"One more solve would find a new minimum with a chance of {_chance(unseen)}."
            ]
        if (failure := self.lowest_failure).fun < self.fun[0]:
            lines += [
                f"A solve that failed went lower, to {float(failure.fun):.10g}: see "
                f"`lowest_failure`. {failure.message}"
            ]
        return lines


def _chance(chance: float) -> str:
    return f"about {100 * chance:.2g}%" if chance >= 1e-4 else "under 0.01%"
