"""A user's callback, in any of SciPy's forms."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvq._engines.stepwise import Callback


def as_callback(callback: Any, takes_x: bool = False) -> Callback | None:
    """The forms go by the names and the number of their parameters.

    `takes_x` says that one of no known form gets x, as from SciPy, and not the result so far.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(
            f"`callback` must be a function of the result so far, but got {callback!r}."
        )
    names, takes_state = _parameters(callback)

    def wants_stop(so_far: Any) -> bool:
        try:
            if names == ["intermediate_result"]:
                answer = callback(intermediate_result=so_far)
            elif takes_state:
                answer = callback(so_far.x, so_far)
            else:
                answer = callback(so_far.x if takes_x or names[:1] == ["xk"] else so_far)
        except StopIteration:
            return True
        # Only a boolean counts: `file.write` and its like return other true things.
        return bool(np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and answer)

    return wants_stop


def _parameters(callback: Callable[..., Any]) -> tuple[list[str], bool]:
    """Their names, and whether it is trust-constr's `callback(xk, state)`, which needs both."""
    try:
        signature = inspect.signature(callback)
    except ValueError:
        return [], False
    names = list(signature.parameters)
    try:
        signature.bind(None)
    except TypeError:
        return names, len(names) > 1
    return names, False
