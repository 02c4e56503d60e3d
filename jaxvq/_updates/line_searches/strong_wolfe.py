"""SciPy's line search, for calls that set its `c1` or `c2`."""

from jaxvq._updates.line_searches.base import Trial, Verdict
from jaxvq._updates.line_searches.bracket import Bracket
from jaxvq._updates.line_searches.wolfe import _CLOSED, Wolfe


class StrongWolfe(Wolfe):
    """`Wolfe`, which also rejects a step so long that the slope is steep again, uphill."""

    def judge(self, memory: Bracket, trial: Trial) -> tuple[Bracket, Verdict]:
        _, weak = Wolfe.judge(self, memory, trial)
        uphill = (trial.slope > -self.c2 * trial.slope0) & ~memory.is_narrow(_CLOSED)
        decreased = trial.rise <= self.c1 * trial.step * trial.slope0
        short = decreased & (trial.slope < self.c2 * trial.slope0) & (trial.slope0 < 0)
        return memory.narrow(trial, weak.accept & ~uphill, short)
