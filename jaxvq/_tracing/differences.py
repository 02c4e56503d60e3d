"""The gradient of a NumPy function by second-order differences, in any units."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

_EPS = np.finfo(float).eps

# This share of a variable's size balances rounding against the error of a parabola.
_SHARE = np.cbrt(_EPS)

# A change below this share of the value has fewer than four digits.
_FAINT = 1e4 * _EPS

# A step that is too long or too short is tried again at this factor, so many times at most.
_FACTOR, _TRIES = 1e3, 6


class Differences:
    """Slopes of parabolas through x and two neighbours, which lie inside the box.

    A step is a share of the variable's size. A start at or near zero says nothing of that size, so
    a step whose effect drowns in rounding is lengthened, and the first steps are shortened until
    their parabolas predict the function. A variable may also end far below its size, so a step
    whose effect drowns the value is shortened.
    """

    def __init__(
        self,
        values_at: Callable[[Iterable[np.ndarray]], list[float]],
        box: tuple[np.ndarray, np.ndarray],
        absolute: Any = None,
        relative: Any = None,
    ) -> None:
        self._values_at, self._box = values_at, box
        self._absolute, self._relative = absolute, relative
        self._longest: np.ndarray | None = None

    def gradient(self, x: np.ndarray, value: float, size: np.ndarray) -> np.ndarray:
        """Zero for a variable that the box fixes."""
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        size = np.maximum(np.abs(x), size)
        size = np.where(size > 0, size, 1)
        with np.errstate(all="ignore"):
            chosen = self._absolute is not None or self._relative is not None
            if chosen:
                steps = self._relative * size if self._absolute is None else self._absolute
            else:
                steps = np.minimum(
                    _SHARE * size, np.inf if self._longest is None else self._longest
                )
            steps = np.maximum(np.abs(steps), 4 * _EPS * np.abs(x))
            offsets, changes = self._sample(x, value, steps, self._box[0] < self._box[1])
            if not chosen:
                if self._longest is None:
                    self._longest = self._shorten(x, value, steps, offsets, changes)
                self._close_in(x, value, offsets, changes)
                self._lengthen(x, value, steps, offsets, changes)
            return np.where(np.ptp(offsets, axis=0) * offsets[0] != 0, _fit(offsets, changes)[0], 0)

    def _shorten(self, x: Any, value: float, steps: Any, offsets: Any, changes: Any) -> np.ndarray:
        """Improve the samples in place, and give each step's limit. Noise changes nothing."""
        longest, doubted = np.full_like(x, np.inf), offsets[0] != 0
        coarse = offsets, changes
        for level in range(_TRIES):
            fine = self._sample(x, value, steps / _FACTOR ** (level + 1), doubted)
            slope, bend = _fit(*coarse)
            miss = np.abs(fine[0] * (slope + bend * fine[0]) - fine[1]).max(axis=0)
            signal = np.abs(fine[1]).max(axis=0)
            doubted &= ~(signal <= _FAINT * abs(value))
            sound = doubted & (miss <= 0.01 * signal) & np.isfinite(signal)
            if level > 0:
                longest[sound] = steps[sound] / _FACTOR**level
                offsets[:, sound], changes[:, sound] = coarse[0][:, sound], coarse[1][:, sound]
            doubted, coarse = doubted & ~sound, fine
        return longest

    def _close_in(self, x: Any, value: float, offsets: Any, changes: Any) -> None:
        """Improve the samples in place, where they dwarf the value or are not finite."""
        wanted = offsets[0] != 0
        for _ in range(_TRIES):
            steps, bend = np.abs(offsets).max(axis=0), np.abs(_fit(offsets, changes)[1])
            finite = np.isfinite(changes).all(axis=0)
            shorter = np.where(finite, _FACTOR * np.sqrt(abs(value) / bend), steps / _FACTOR)
            wanted &= shorter > 0
            shorter = np.maximum(shorter, _SHARE * np.abs(x))
            wanted &= shorter < steps / 2
            if not wanted.any():
                return
            near = self._sample(x, value, shorter, wanted)
            # A term that cancels may hide so short a step, or show only its rounding.
            near_bend = np.abs(_fit(*near)[1])
            wanted &= ~finite | ((near_bend > 0) & (near_bend <= 2 * bend))
            offsets[:, wanted], changes[:, wanted] = near[0][:, wanted], near[1][:, wanted]

    def _lengthen(self, x: Any, value: float, steps: Any, offsets: Any, changes: Any) -> None:
        """Improve the samples in place. A variable without any effect keeps its own."""
        signal = np.abs(changes).max(axis=0)
        faint = (offsets[0] != 0) & (signal < _FAINT * abs(value))
        for _ in range(_TRIES):
            if not faint.any():
                return
            # Were the change all curvature, this would bring it to ten times the least.
            steps = steps * np.minimum(np.sqrt(10 * _FAINT * abs(value) / signal), _FACTOR)
            # So far out, the function may refuse to be evaluated.
            with contextlib.suppress(ArithmeticError, ValueError):
                wide = self._sample(x, value, steps, faint)
                # A change that outgrows any parabola comes from some distant feature.
                most = 4 * _FACTOR**2 * np.maximum(signal, _EPS * abs(value))
                signal = np.abs(wide[1]).max(axis=0)
                better = faint & (signal > 0) & (signal <= most)
                offsets[:, better], changes[:, better] = wide[0][:, better], wide[1][:, better]
                faint &= signal < _FAINT * abs(value)

    def _sample(self, x: Any, value: float, steps: Any, wanted: Any) -> tuple[Any, Any]:
        """Two offsets for each wanted variable, and the change of the value at each: (2, n)."""
        lower, upper = self._box
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        one_sided = np.outer([0.5, 1], np.clip(room, -2 * steps, 2 * steps))
        fits = (x - steps >= lower) & (x + steps <= upper)
        moved = np.clip(x + np.where(fits, np.outer([-1, 1], steps), one_sided), lower, upper)
        moved = np.where(wanted, moved, x)
        places, changes = np.nonzero(moved != x), np.zeros_like(moved)
        points = (
            np.where(np.arange(x.size) == i, moved[k], x) for k, i in zip(*places, strict=True)
        )
        changes[places] = np.subtract(self._values_at(points), value)
        return moved - x, changes


def _fit(offsets: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of t and t² in the parabola through zero and the two samples."""
    (a, b), (chord_a, chord_b) = offsets, changes / offsets
    return chord_a * (b / (b - a)) - chord_b * (a / (b - a)), (chord_b - chord_a) / (b - a)
