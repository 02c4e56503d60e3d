"""The public optax functions."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxvq._api.solver import Solver
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._interop.optax.damped import (
    ScaleByQuasiNewtonState,
    ScheduledState,
    damped_direction,
    with_learning_rate,
)
from jaxvq._interop.optax.searching import QuasiNewtonState, with_line_search
from jaxvq._solvers.quasi_newton.descent import MAX_DENSE_BYTES
from jaxvq._updates.line_searches import DEFAULT_SEARCH, LineSearch
from jaxvq._updates.potentials import Potential
from jaxvq._updates.rules import DEFAULT_POTENTIAL, VBFGS, VDFP, Rule
from jaxvq._updates.storages import LimitedMemory
from jaxvq._updates.storages.limited import Pairs


def quasi_newton(
    method: str | Rule,
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    memory_size: int | None = None,
    line_search: LineSearch = DEFAULT_SEARCH,
    max_dense_bytes: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A quasi-Newton optimiser with any rule, for an ordinary optax loop.

    | the loop calls | what happens |
    |---|---|
    | `update(grads, state, params)` | One trial of a line search that runs across calls. |
    | `update(..., value=v)` | The same, with the value too. |
    | `update(..., value=v, grad=g, value_fn=f)` | A whole line search inside the call. |
    | any of them, with a `learning_rate` | No search. For minibatches. |

    In the first two, `params` may be a trial point: take `best_params(state)` at the end. Where
    each call sees another minibatch, steps are KL-Shampoo's with momentum, whatever the rule.

    >>> import jax, jax.numpy as jnp, jaxvq, optax
    >>> optimiser, params = jaxvq.quasi_newton("ssbroyden"), jnp.zeros(2)
    >>> state = optimiser.init(params)
    >>> for _ in range(10):
    ...     updates, state = optimiser.update(2 * (params - 3), state, params)
    ...     params = optax.apply_updates(params, updates)
    >>> jaxvq.best_params(state).round(3).tolist()
    [3.0, 3.0]

    Args:
        method: A rule or its name, as for `Solver`.
        learning_rate: A number or a schedule, which replaces the line search. 0.1 suits most
            networks. On a full batch, 1 is a full quasi-Newton step.
        memory_size: Keep this many steps instead of an n × n matrix. With a learning rate, that is
            the default for more than 2048 parameters.
        line_search: As for `Solver`.
        max_dense_bytes: `init` refuses a dense matrix larger than this, by default 2 GiB.
    """
    if not (learning_rate is None or callable(learning_rate)):
        rate = checks.number("learning_rate", learning_rate)
        checks.require(rate >= 0, "`learning_rate` must not be negative, but got {}.", rate)

    def make(solver: Solver) -> optax.GradientTransformationExtraArgs:
        if learning_rate is None:
            return with_line_search(solver)
        return with_learning_rate(solver, learning_rate)

    return _build(make, method, memory_size, max_dense_bytes, line_search)


def vbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    potential: Potential = DEFAULT_POTENTIAL,
    memory_size: int | None = None,
    line_search: LineSearch = DEFAULT_SEARCH,
    max_dense_bytes: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`quasi_newton` with the rule `VBFGS(potential)`."""
    own: Any = dict(memory_size=memory_size, max_dense_bytes=max_dense_bytes)
    return quasi_newton(VBFGS(potential), learning_rate, line_search=line_search, **own)


def vdfp(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    potential: Potential = DEFAULT_POTENTIAL,
    memory_size: int | None = None,
    line_search: LineSearch = DEFAULT_SEARCH,
    max_dense_bytes: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`quasi_newton` with the rule `VDFP(potential)`, which limited memory cannot represent."""
    own: Any = dict(memory_size=memory_size, max_dense_bytes=max_dense_bytes)
    return quasi_newton(VDFP(potential), learning_rate, line_search=line_search, **own)


def scale_by_quasi_newton(
    method: str | Rule,
    *,
    memory_size: int | None = None,
    max_dense_bytes: float | None = None,
) -> optax.GradientTransformation:
    """Turn gradients g into Hg, as `optax.scale_by_lbfgs` does. Chain a negative scale after it.

    The arguments are those of `quasi_newton`. H is learned from the `params` handed in, by damped
    updates that keep it positive definite whatever the steps were. Under noise the result is
    KL-Shampoo's direction, and now and then it is zero, to see if the gradient repeats.
    """
    return _build(damped_direction, method, memory_size, max_dense_bytes, DEFAULT_SEARCH)


def best_params(opt_state: PyTree) -> PyTree:
    """The last accepted parameters in a state, which may be nested in chains and wrappers.

    Leaves that the optimiser does not train are None, or `optax.MaskedNode` under a mask. The
    parts that several optimisers train under `optax.multi_transform` are put together.
    """

    def is_ours(node: Any) -> bool:
        return isinstance(node, QuasiNewtonState | ScaleByQuasiNewtonState | ScheduledState)

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    found = [node.best for node in jax.tree.leaves(opt_state, is_leaf=is_ours) if is_ours(node)]
    if not found:
        raise ValueError(f"`opt_state` holds no jaxvq state: it is a {type(opt_state).__name__}.")
    best = found[0]
    for part in found[1:]:
        best = jax.tree.map(lambda a, b: b if is_masked(a) else a, best, part, is_leaf=is_masked)
    return best


def _build(
    make: Callable[[Solver], Any], method: str | Rule, size: Any, max_bytes: Any, search: LineSearch
) -> Any:
    """`make(solver)`. `optax.inject_hyperparams` hands the sizes in as arrays, traced under jit."""
    # The default is None because an int32 could not hold the number. Only `init` needs it.
    max_bytes = max_bytes if max_bytes is not None and is_known(max_bytes) else MAX_DENSE_BYTES

    def with_size(size: Any) -> Any:
        size = size.item() if isinstance(size, jax.Array) else size
        storage = "inverse" if size is None else LimitedMemory(checks.count("memory_size", size, 1))
        limits = dict(gtol=0.0, maxiter=float("inf"), max_dense_bytes=max_bytes)
        return make(Solver(method, storage, search, **limits))

    def init(params: PyTree) -> PyTree:
        raise TypeError(
            "`memory_size` sets the state's shape, but is traced. Call `init` outside `jit`, or "
            "with `optax.inject_hyperparams` name it in `static_args`."
        )

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any) -> Any:
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Pairs))
        size = next((len(node.tau) for node in nodes if isinstance(node, Pairs)), 1)
        return optax.with_extra_args_support(with_size(size)).update(
            updates, state, params, **extra
        )

    return (
        with_size(size) if is_known(size) else optax.GradientTransformationExtraArgs(init, update)
    )
