"""Starts at the scales of one curve.

Nothing says what a parameter means. So each is drawn as one of several kinds of number that the
data suggest, and the kinds that have led to good fits are drawn more often.
"""

import numpy as np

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
