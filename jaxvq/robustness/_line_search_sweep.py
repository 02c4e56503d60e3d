"""Whole solves under line-search noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvq._api.minimize import minimize_batch
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.precision import follows_the_data
from jaxvq._solvers.result import Result
from jaxvq._updates.line_searches import Exact, LineSearch, Perturbed

_EXACT = Exact()


@follows_the_data
def line_search_sweep(
    key: Array,
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    noise: ArrayLike,
    line_search: LineSearch = _EXACT,
    **options: Any,
) -> Result:
    """Solve from every start at every noise level, as in the paper's Table 3.

    Row i is `minimize_batch(fun, x0, args, line_search=Perturbed(line_search, noise[i], key))`. So
    the levels share their random numbers, and differ by the noise alone.

    Args:
        key: A JAX random key.
        fun: The objective, as for `minimize`.
        x0: The starts, batch axis first.
        args: More arguments for `fun`.
        noise: The levels, each in [0, 1).
        line_search: The search whose steps are perturbed. The default is the paper's.
        **options: Any other arguments of `minimize_batch`.

    Returns:
        A `Result` whose fields have the shape (len(noise), len(x0), ...).
    """
    levels = (
        jnp.asarray(noise) if any(map(_is_tracer, jax.tree.leaves(noise))) else np.asarray(noise)
    )
    if levels.ndim != 1 or levels.dtype.kind not in "fiu":
        raise ValueError(f"`noise` must be a list of levels such as [0, 0.1], but got {noise!r}.")
    Perturbed(line_search, levels, key)

    def sweep(level: Scalar) -> Result:
        search = Perturbed(line_search, level, key)
        return minimize_batch(fun, x0, args, line_search=search, **options)

    return jax.vmap(sweep)(levels.astype(jnp.result_type(float)))


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
