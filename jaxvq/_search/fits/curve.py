"""The search of single curves: fresh starts, and hops from the best ends so far."""

import numpy as np

from jaxvq._search.fits.data import Data
from jaxvq._search.fits.trials import (
    Ends,
    Trials,
    best_of,
    equals,
    implausibility,
    is_as_good,
    is_cut_short,
    misfit_rounding,
    misfits,
    succeeded,
)

# Every start gets the first number of evaluations, and the best few of a round the second.
BRIEF_LIMIT, _LONGER_LIMIT, _FEW = 16, 200, 8

# The distinct ends that hops begin from, and the copies of the best that are kept for their signs.
_PARENTS, _COPIES = 8, 24

_MOST_ROUNDS = 60

SEED = 0
"""It is fixed, so that a call gives the same answer each time."""


class CurveSearch:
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
        if succeeded(best)[0] and misfit <= misfit_rounding(best, self._length)[0]:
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
        has_gained = not is_as_good(before, self.ends[:1], self._length, 1)[0]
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
        old, new = implausibility(np.concatenate([before, self.answer()]))
        return bool(new < old / 2)

    def answer(self) -> Ends:
        return best_of(self.ends, self._length)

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
            copies = np.flatnonzero(equals(ends, best, self._length))
            chosen = np.union1d(chosen, copies[np.argsort(implausibility(ends[copies]))[:_COPIES]])
        return ends[chosen]


def distinct(ends: Ends, count: int) -> np.ndarray:
    """The places of the best ends whose misfits differ."""
    order = np.argsort(values := misfits(ends), kind="stable")
    is_new = np.append(True, values[order][1:] > values[order][:-1] * (1 + 1e-3))
    return order[is_new][:count]


def search_curves(trials: Trials, data: Data, curves: np.ndarray, known: Ends) -> Ends:
    """The answer for each curve, given one end of each."""
    searches = [CurveSearch(trials, data, curve, known[[k]]) for k, curve in enumerate(curves)]
    while going := [each for each in searches if not each.is_over]:
        brief = _solved(trials, going, [each.starts() for each in going], BRIEF_LIMIT)
        best = [part[distinct(part, _FEW)] for part in brief]
        for each, part, further in zip(
            going, brief, _further(trials, going, best, _LONGER_LIMIT), strict=True
        ):
            each.take(part, further)
    for each, ends in zip(
        searches, _further(trials, searches, [a.ends for a in searches]), strict=True
    ):
        each.ends = ends
    going = searches
    while going:
        tidied = _solved(trials, going, [each.plainer_starts() for each in going], BRIEF_LIMIT)
        going = [
            each for each, ends in zip(going, tidied, strict=True) if each.is_plainer_with(ends)
        ]
    return np.concatenate([each.answer() for each in searches])


def _solved(
    trials: Trials, searches: list[CurveSearch], starts: list[np.ndarray], limit: int
) -> list[Ends]:
    counts = list(map(len, starts))
    curves = np.repeat([each.curve for each in searches], counts)
    return np.split(trials.solve(curves, np.concatenate(starts), limit), np.cumsum(counts)[:-1])


def _further(
    trials: Trials, searches: list[CurveSearch], ends: list[Ends], *limit: int
) -> list[Ends]:
    counts = list(map(len, ends))
    curves = np.repeat([each.curve for each in searches], counts)
    return np.split(trials.go_on(curves, np.concatenate(ends), *limit), np.cumsum(counts)[:-1])


# Starts at the scales of one curve.
#
# Nothing says what a parameter means. So each is drawn as one of several kinds of number that the
# data suggest, and the kinds that have led to good fits are drawn more often.

# The order of the kinds, and how often each is drawn at first.
_PRIOR = {
    "place": 3,
    "level": 4,
    "width": 3,
    "rate": 3,
    "frequency": 2,
    "number": 3,
    "coefficient": 3,
    "any size": 1,
}
KINDS, FREQUENCY = len(_PRIOR), list(_PRIOR).index("frequency")
PRIOR = np.array(list(_PRIOR.values())) / sum(_PRIOR.values())

_NEGATIVE = 0.15


class Guesses:
    def __init__(self, axes: list[np.ndarray], y: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, used = rng, np.isfinite(y)
        y, axes = y[used].astype(float), [axis[used] for axis in axes]
        pools = [_pool(x, y, rng, 512 // len(axes)) for x in axes]
        self._pool = np.concatenate(pools, axis=1)

    def draw(self, kinds: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A number of each kind, within the bounds of its column."""
        rng, size = self._rng, kinds.shape
        drawn = self._pool[kinds, rng.integers(self._pool.shape[1], size=size)]
        drawn = np.where(rng.random(size) < _NEGATIVE, -drawn, drawn)
        if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
            return drawn
        # A draw that falls outside is spread over a finite box, and otherwise leaves its one bound.
        share, is_box = rng.random(size), np.isfinite(upper - lower)
        by_decades = lower * (upper / lower) ** share
        spread = np.where(
            (lower * upper > 0) & (rng.random(size) < 0.5),
            by_decades,
            lower + share * (upper - lower),
        )
        beyond = np.where(np.isfinite(lower), lower + np.abs(drawn), upper - np.abs(drawn))
        is_kept = (lower < drawn) & (drawn < upper) & ~(is_box & (rng.random(size) < 0.3))
        return np.where(is_kept, drawn, np.where(is_box, spread, beyond))


def _pool(x: np.ndarray, y: np.ndarray, rng: np.random.Generator, size: int) -> np.ndarray:
    """So many numbers of each kind."""

    def decades(low: float, high: float) -> np.ndarray:
        return 10 ** rng.uniform(low, high, size)

    def any_of(*choices: object) -> np.ndarray:
        rows = np.array([np.broadcast_to(np.asarray(each, float), size) for each in choices])
        return rows[rng.integers(len(rows), size=size), np.arange(size)]

    def points(weights: np.ndarray | None = None) -> np.ndarray:
        if weights is None or not weights.sum() > 0:
            return rng.integers(len(x), size=size)
        return np.searchsorted(np.cumsum(weights), rng.random(size) * weights.sum()) % len(x)

    span, top, bottom, middle = np.ptp(x) or 1.0, y.max(), y.min(), np.median(y)
    height = np.abs(y).max() or 1.0
    finest = -np.log10(max(len(x), 30))
    lengths = any_of(span * decades(finest, 0), span * decades(-1.5, 0.5), np.abs(x[points()]))
    lengths = np.where(lengths > 0, lengths, span)
    cycles = _frequencies(x, y, rng, size)
    reach = np.abs(x).max() or 1.0
    kinds = [
        any_of(x[points()], *x[[points(((y - middle) / height) ** 2) for _ in range(2)]]),
        any_of(y[points()], top, bottom, middle, top - bottom, top - middle, bottom - middle),
        lengths,
        1 / lengths,
        any_of(2 * np.pi * cycles, 2 * np.pi * cycles, cycles, 1 / cycles),
        any_of(decades(-1, 1), decades(-1, 1), rng.uniform(0, np.pi, size), 1),
        any_of(height, height, 1)
        * any_of(lengths, reach) ** rng.integers(-3, 3, size)
        * decades(-1, 1),
        any_of(height, 1) * decades(-12, 8),
    ]
    return np.array(kinds)


def _frequencies(x: np.ndarray, y: np.ndarray, rng: np.random.Generator, size: int) -> np.ndarray:
    """Drawn by their power in the data, and below Nyquist's for the typical spacing."""
    places = np.unique(x)
    if len(places) < 4:
        return np.ones(size) / (np.ptp(x) or 1.0)
    span, step = places[-1] - places[0], np.median(np.diff(places))
    # Uneven points go into the nearest of four bins to a step. Padding gives four draws a cycle.
    count = int(np.clip(4 * round(span / step), 16, 2**16))
    along = (x - x.mean()) / span
    level = y - y.mean() - along * (along @ y) / (along @ along)
    level /= np.abs(level).max() or 1.0
    binned = np.bincount(np.rint((x - places[0]) / span * count).astype(int), level)
    power = np.abs(np.fft.rfft(binned, 4 * count)[1 : count // 2 + 1]) ** 2 + 1e-30
    # Half follow the square of the power, which favours a strong line, and half reach weak ones.
    weights = power**2 / np.sum(power**2) + power / np.sum(power)
    chosen = np.searchsorted(np.cumsum(weights), 2 * rng.random(size))
    return (chosen + 1) / (4 * span)
