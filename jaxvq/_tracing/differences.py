"""Derivatives of a function on the host, by second-order differences, in any units."""

from collections.abc import Callable
from typing import Any

import numpy as np

# A change below so many roundings of the value has fewer than four digits.
_FAINT = 1e4

# A step that is too long or too short is tried again at this factor, so many times at most.
_FACTOR, _TRIES = 1e3, 6

# A parabola is trusted if it bends by less than this share over the step, or if it predicts a
# shorter step's change to this share.
_STRAIGHT, _PREDICTED = 1e-4, 1e-3

# A variable near zero keeps this share of the largest size that it had at two points in a row. One
# point alone may be a trial far away.
_MEMORY = 0.1


class Differences:
    """Slopes of parabolas through x and two neighbours inside the box, for many problems.

    A step is a share of the variable's size. A start at or near zero says nothing of that size, so
    a step whose effect drowns in rounding is lengthened, and the first steps are shortened until
    their parabolas predict the function. A variable may also end far below its size, so a step
    whose effect drowns the value is shortened.

    Args:
        values_at: From problems' numbers and a point for each, a row of values for each.
        box: The bounds, with a row for each problem.
        sizes: The variables' typical sizes, or 0.
        eps: The relative rounding of the values.
        absolute: A step that the user chose.
        relative: Likewise, as a share of the size.
    """

    def __init__(
        self,
        values_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
        box: tuple[np.ndarray, np.ndarray],
        sizes: np.ndarray,
        eps: float,
        absolute: Any = None,
        relative: Any = None,
    ) -> None:
        self._values_at, self._box, self._sizes, self._eps = values_at, box, sizes, eps
        self._absolute, self._relative = absolute, relative
        # This share of a variable's size balances rounding against the error of a parabola.
        self._share = np.cbrt(eps)
        self._longest, self._last = np.full((2, *sizes.shape), np.nan)

    def slopes(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(problems, variables, values). Zero for a fixed variable, and NaN without a value."""
        found = np.full((*x.shape, values.shape[1]), np.nan, values.dtype)
        lanes = np.flatnonzero(np.isfinite(values).any(axis=1) | (values.shape[1] == 0))
        had, self._last[lanes] = np.fmin(self._last, np.abs(x))[lanes], np.abs(x[lanes])
        self._sizes[lanes] = np.maximum(self._sizes[lanes], _MEMORY * had)
        size = np.maximum(np.abs(x), self._sizes)[lanes]
        size = np.where(size > 0, size, 1)
        is_chosen = self._absolute is not None or self._relative is not None
        if is_chosen:
            steps = self._relative * size if self._absolute is None else self._absolute + 0 * size
        else:
            steps = np.fmin(self._share * size, self._longest[lanes])
        box = self._box[0][lanes], self._box[1][lanes]
        stencil = _Stencil(self._values_at, lanes, x[lanes], values[lanes], box)
        samples = stencil.sample(np.maximum(np.abs(steps), 4 * self._eps * np.abs(stencil.x)), True)
        if not is_chosen:
            self._shorten(stencil, samples)
            self._close_in(stencil, samples)
            self._lengthen(stencil, samples)
        found[lanes] = np.where(samples.is_taken[..., None], samples.parabola()[0], 0)
        return found

    def _shorten(self, stencil: "_Stencil", samples: "_Samples") -> None:
        """At a problem's first point, find each step's limit. Noise changes nothing."""
        is_new, first = np.isnan(self._longest[stencil.lanes]), samples.steps
        if not is_new.any():
            return
        longest, coarse = np.where(is_new, np.inf, self._longest[stencil.lanes]), samples
        slope, bend = map(_largest, samples.parabola())
        doubted = is_new & samples.is_taken & ~(bend * first <= _STRAIGHT * slope)
        for level in range(_TRIES):
            if not doubted.any():
                break
            fine = stencil.sample(first / _FACTOR ** (level + 1), doubted)
            (slope, bend), t = coarse.parabola(), fine.offsets[..., None]
            miss = _largest(t * (slope + bend * t) - fine.changes).max(axis=0)
            doubted &= ~(fine.signal <= _FAINT * self._eps * stencil.level)
            is_sound = doubted & (miss <= _PREDICTED * fine.signal) & np.isfinite(fine.signal)
            if level > 0:
                longest[is_sound] = first[is_sound] / _FACTOR**level
                samples.take(coarse, is_sound)
            doubted, coarse = doubted & ~is_sound, fine
        self._longest[stencil.lanes] = longest

    def _close_in(self, stencil: "_Stencil", samples: "_Samples") -> None:
        """Shorten the steps whose changes dwarf the value, or are not finite."""
        least = self._share * np.abs(stencil.x)
        wanted = samples.steps > 2 * least
        for _ in range(_TRIES if wanted.any() else 0):
            bend, is_finite = _largest(samples.parabola()[1]), np.isfinite(samples.signal)
            shorter = _FACTOR * np.sqrt(stencil.level / bend)
            shorter = np.where(is_finite, shorter, samples.steps / _FACTOR)
            wanted &= (shorter > 0) & (np.maximum(shorter, least) < samples.steps / 2)
            if not wanted.any():
                return
            near = stencil.sample(np.maximum(shorter, least), wanted)
            # A term that cancels may hide so short a step, or show only its rounding.
            near_bend = _largest(near.parabola()[1])
            wanted &= ~is_finite | ((near_bend > 0) & (near_bend <= 2 * bend))
            samples.take(near, wanted)

    def _lengthen(self, stencil: "_Stencil", samples: "_Samples") -> None:
        """Lengthen the steps whose changes are faint. A variable without effect keeps its own."""
        steps, signal, rounding = samples.steps, samples.signal, self._eps * stencil.level
        is_faint = samples.is_taken & (signal < _FAINT * rounding)
        for _ in range(_TRIES):
            if not is_faint.any():
                return
            # Were the change all curvature, this would bring it to ten times the least.
            steps = steps * np.minimum(np.sqrt(10 * _FAINT * rounding / signal), _FACTOR)
            wide = stencil.sample(steps, is_faint)
            # A change that outgrows any parabola comes from some distant feature.
            most, signal = 4 * _FACTOR**2 * np.maximum(signal, rounding), wide.signal
            samples.take(wide, is_faint & (signal > 0) & (signal <= most))
            is_faint &= signal < _FAINT * rounding


class _Samples:
    """Two offsets for each problem and variable, and the changes of the values there."""

    def __init__(self, offsets: np.ndarray, changes: np.ndarray) -> None:
        self.offsets, self.changes = offsets, changes

    @property
    def steps(self) -> np.ndarray:
        return np.abs(self.offsets).max(axis=0)

    @property
    def is_taken(self) -> np.ndarray:
        a, b = self.offsets
        return (a != 0) & (b != 0) & (a != b)

    @property
    def signal(self) -> np.ndarray:
        return _largest(self.changes).max(axis=0)

    def parabola(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of t and t² in the parabola through zero and the two samples."""
        offsets = self.offsets[..., None]
        (a, b), (chord_a, chord_b) = offsets, self.changes / offsets
        return chord_a * (b / (b - a)) - chord_b * (a / (b - a)), (chord_b - chord_a) / (b - a)

    def take(self, other: "_Samples", where: np.ndarray) -> None:
        self.offsets[:, where], self.changes[:, where] = (
            other.offsets[:, where],
            other.changes[:, where],
        )


class _Stencil:
    """The neighbours of some problems' points."""

    def __init__(
        self, values_at: Any, lanes: np.ndarray, x: np.ndarray, values: np.ndarray, box: Any
    ) -> None:
        self._values_at, self._values, self._box = values_at, values, box
        self.lanes, self.x = lanes, x
        self._is_known = np.isfinite(values)
        self.level = _largest(np.where(self._is_known, values, 0))[:, None]

    def sample(self, steps: np.ndarray, wanted: Any) -> _Samples:
        x, (lower, upper) = self.x, self._box
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        reach = np.clip(room, -2 * steps, 2 * steps)
        fits = (x - steps >= lower) & (x + steps <= upper)
        moved = np.clip(x + np.where(fits, [-steps, steps], [reach / 2, reach]), lower, upper)
        moved = np.where(wanted, moved, x)
        side, lane, variable = places = np.nonzero(moved != x)
        points = x[lane]
        points[np.arange(lane.size), variable] = moved[places]
        changes = np.zeros((*moved.shape, self._values.shape[1]), self._values.dtype)
        found = self._values_at(self.lanes[lane], points) - self._values[lane]
        # A model may have no value at a gap in the data.
        changes[places] = np.where(self._is_known[lane], found, 0)
        return _Samples(moved - x, changes)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=-1, initial=0)
