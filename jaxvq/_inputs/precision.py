"""Which calls are in float64, whatever JAX's setting."""

from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.precision import asks_for_float32, is_narrow
from jaxvq._inputs.containers import unmasked
from jaxvq._inputs.data import is_data, is_list

# An axis is far from zero if float32 keeps fewer than this many steps across it.
_FEWEST_STEPS = 2**17


def is_wide(start: PyTree, args: Any) -> bool:
    """Unless the start, or the largest array of floats in `args`, is in float32."""
    leaves = jax.tree.leaves(args, is_leaf=is_list)
    floats = [a for a in leaves if getattr(getattr(a, "dtype", None), "kind", None) in ("f", "c")]
    return not (asks_for_float32(start) or is_narrow(max(floats, key=np.size, default=None)))


def is_a_wide_curve(p0: Any, xdata: Any, y: Any) -> bool:
    """Unless the start is in float32, or float32 holds the data."""
    axes = map(unmasked, jax.tree.leaves(xdata, is_leaf=is_list))
    return not asks_for_float32(p0) and (not is_narrow(y) or any(map(_is_far_from_zero, axes)))


def _is_far_from_zero(axis: Any) -> bool:
    """Timestamps, say. Each row of a table of variables is an axis of its own."""
    if not (is_data(axis) and np.ndim(axis) and np.size(axis)) or is_narrow(axis):
        return False
    rows = np.asarray(axis).real
    top, bottom = np.fmax.reduce(rows, axis=-1), np.fmin.reduce(rows, axis=-1)
    step = np.finfo(np.float32).eps * np.abs(top)
    return bool(np.any((top > bottom) & (top - bottom < _FEWEST_STEPS * step)))
