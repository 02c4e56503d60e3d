"""The search of single curves: fresh starts, and hops from the best ends so far."""

import numpy as np

from jaxvq._search.fits import ranking
from jaxvq._search.fits.data import Data
from jaxvq._search.fits.guesses import FREQUENCY, KINDS, PRIOR, Guesses
from jaxvq._search.fits.trials import Ends, Trials, is_cut_short, misfits, succeeded

# Every start gets the first number of evaluations, and the best few of a round the second.
GLANCE, _LOOK, _FEW = 16, 200, 8

# The distinct ends that hops begin from, and the copies of the best that are kept for their signs.
_PARENTS, _COPIES = 8, 24

_MOST_ROUNDS = 60

SEED = 0
"""It is fixed, so that a call gives the same answer each time."""


class Hunt:
    """The state of the search of one curve."""

    def __init__(self, trials: Trials, data: Data, curve: int, known: Ends) -> None:
        self._rng = np.random.default_rng(SEED)
        self._guesses = Guesses(data.axes(curve), data.y[curve], self._rng)
        self._sides = trials.lower[curve], trials.upper[curve]
        self._length, self._spread, self._noise = data.sizes[:, curve]
        self._n, self._points = trials.plain.shape[1], data.y.shape[1]
        self._chances = np.tile(PRIOR, (self._n, 1))
        self._kinds = np.empty((0, self._n), int)
        self.curve, self.ends, self._rounds, self._idle = curve, known, 0, 0

    @property
    def is_over(self) -> bool:
        """More parameters need more patience, and residuals that look like noise less."""
        best = self.ends[:1]
        misfit, is_sound = misfits(best)[0], np.isfinite(best["stderr"]).all()
        if succeeded(best)[0] and misfit <= ranking.rounding(best, self._length)[0]:
            return self._idle >= 1
        is_noise = is_sound and misfit < 1.25 * self._noise < self._spread / 3
        patience = max(self._n - 3, 1) if is_noise else max(2 * self._n - 3, 1)
        return self._idle >= patience or self._rounds >= _MOST_ROUNDS

    def starts(self) -> np.ndarray:
        # A curve of very many points gets fewer, as it costs more and has fewer false minima.
        count = 256 if self._points <= 2000 else 64
        if self._rounds == 0:
            return self._fresh(count)
        return np.concatenate([self._fresh(count // 2), self._hops(count // 2)])

    def take(self, ends: Ends, further: Ends) -> None:
        """Learn from the ends of `starts`, and from those that were solved further."""
        fresh = misfits(ends[: len(self._kinds)])
        good = self._kinds[np.argsort(fresh)[: len(fresh) // 10]]
        shares = np.mean(good[:, :, None] == np.arange(KINDS), axis=0)
        self._chances = 0.5 * self._chances + 0.25 * shares + 0.25 * PRIOR
        before = self.ends[:1]
        self.ends = self._kept(np.concatenate([self.ends, further, ends[~is_cut_short(ends)]]))
        has_gained = not ranking.is_as_good(before, self.ends[:1], self._length, 1)[0]
        self._rounds, self._idle = self._rounds + 1, 0 if has_gained else self._idle + 1

    def plainer_starts(self) -> np.ndarray:
        """The answer with positive signs, and with one parameter drawn anew.

        For half of them that is the one known most sharply, as a frequency, in case it is an alias.
        """
        (answer,), rng, n, count = self.answer(), self._rng, self._n, 64
        x, places = answer["x"], np.arange(count // 2) % (n + 1) - 1
        sharpest = np.argmax(np.nan_to_num(np.abs(x) / answer["stderr"], posinf=0))
        is_drawn = np.append(places, [sharpest] * (count // 2))[:, None] == np.arange(n)
        kinds = self._draw_kinds(count)
        kinds[count // 2 :] = FREQUENCY
        is_flipped = rng.random((count, n)) < np.linspace(1.5, 0.3, count)[:, None]
        drawn = self._guesses.draw(kinds, *self._sides)
        return np.where(is_drawn, np.abs(drawn), np.where(is_flipped, np.abs(x), x))

    def is_plainer_with(self, ends: Ends) -> bool:
        """Take these in, and say whether the answer has changed by much."""
        before, self.ends = self.answer(), np.concatenate([self.ends, ends])
        old, new = ranking.oddness(np.concatenate([before, self.answer()]))
        return bool(new < old / 2)

    def answer(self) -> Ends:
        return ranking.answer(self.ends, self._length)

    def _draw_kinds(self, count: int) -> np.ndarray:
        edges = np.cumsum(self._chances, axis=1)[:, :-1]
        return np.sum(self._rng.random((count, self._n, 1)) > edges, axis=2)

    def _fresh(self, count: int) -> np.ndarray:
        self._kinds = self._draw_kinds(count)
        return self._guesses.draw(self._kinds, *self._sides)

    def _hops(self, count: int) -> np.ndarray:
        """Good ends with some parameters drawn anew: a run of neighbours, or those least known."""
        rng, n, parents = self._rng, self._n, self.ends[distinct(self.ends, _PARENTS)]
        parents = parents[(len(parents) * rng.random(count) ** 2).astype(int)]
        first, width = rng.integers(n, size=(count, 1)), rng.integers(1, min(n, 3) + 1, (count, 1))
        in_a_run = (np.arange(n) - first) % n < width
        is_vague = ~(parents["stderr"] < np.abs(parents["x"])) & succeeded(parents)[:, None]
        by_chance = rng.random((count, n)) < np.where(is_vague, 0.7, 1.5 / n)
        is_drawn = np.where(rng.random((count, 1)) < 0.5, in_a_run, by_chance)
        drawn = self._guesses.draw(self._draw_kinds(count), *self._sides)
        nudged = parents["x"] * np.exp(rng.normal(size=(count, n)))
        return np.where(
            is_drawn, np.where(rng.random((count, n)) < 0.75, drawn, nudged), parents["x"]
        )

    def _kept(self, ends: Ends) -> Ends:
        """In rising order: the best distinct ends, and the plainest copies of the best success."""
        ends = ends[np.argsort(misfits(ends), kind="stable")]
        chosen = distinct(ends, _PARENTS)
        if (best := ends[succeeded(ends)][:1]).size:
            copies = np.flatnonzero(ranking.equals(ends, best, self._length))
            chosen = np.union1d(chosen, copies[np.argsort(ranking.oddness(ends[copies]))[:_COPIES]])
        return ends[chosen]


def distinct(ends: Ends, count: int) -> np.ndarray:
    """The places of the best ends whose misfits differ."""
    order = np.argsort(values := misfits(ends), kind="stable")
    is_new = np.append(True, values[order][1:] > values[order][:-1] * (1 + 1e-3))
    return order[is_new][:count]


def hunt(trials: Trials, data: Data, curves: np.ndarray, known: Ends) -> Ends:
    """The answer for each curve, given one end of each."""
    hunts = [Hunt(trials, data, curve, known[[k]]) for k, curve in enumerate(curves)]
    while going := [each for each in hunts if not each.is_over]:
        glanced = _solved(trials, going, [each.starts() for each in going], GLANCE)
        best = [part[distinct(part, _FEW)] for part in glanced]
        for each, part, further in zip(
            going, glanced, _further(trials, going, best, _LOOK), strict=True
        ):
            each.take(part, further)
    for each, ends in zip(hunts, _further(trials, hunts, [a.ends for a in hunts]), strict=True):
        each.ends = ends
    going = hunts
    while going:
        tidied = _solved(trials, going, [each.plainer_starts() for each in going], GLANCE)
        going = [
            each for each, ends in zip(going, tidied, strict=True) if each.is_plainer_with(ends)
        ]
    return np.concatenate([each.answer() for each in hunts])


def _solved(trials: Trials, hunts: list[Hunt], starts: list[np.ndarray], limit: int) -> list[Ends]:
    counts = list(map(len, starts))
    curves = np.repeat([each.curve for each in hunts], counts)
    return np.split(trials.solve(curves, np.concatenate(starts), limit), np.cumsum(counts)[:-1])


def _further(trials: Trials, hunts: list[Hunt], ends: list[Ends], *limit: int) -> list[Ends]:
    counts = list(map(len, ends))
    curves = np.repeat([each.curve for each in hunts], counts)
    return np.split(trials.go_on(curves, np.concatenate(ends), *limit), np.cumsum(counts)[:-1])
