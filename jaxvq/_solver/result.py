"""What a solve gives back."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known
from jaxvq._common.node import Node


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED` and `PRECISION_LIMIT` are the two successes."""

    CONVERGED = 0
    """The gradient test holds at `x`."""
    MAX_STEPS = 1
    """`maxiter` or `maxfev` was reached."""
    LINE_SEARCH_FAILED = 2
    """The value does not fall, though the gradient promises that it will."""
    NOT_FINITE = 3
    """The start, or the value or gradient there, is not finite, or a traced option is invalid."""
    UNBOUNDED = 4
    """The objective falls without end."""
    PRECISION_LIMIT = 5
    """`gtol` is out of the dtype's reach, and `x` is stationary to rounding."""
    STOPPED = 6
    """The callback asked to stop."""


_MESSAGES = {
    Status.CONVERGED: "The gradient is within gtol.",
    Status.MAX_STEPS: "maxiter or maxfev was reached. Raise it, or continue from x and hess_inv.",
    Status.LINE_SEARCH_FAILED: (
        "The value does not fall, though the gradient promises that it will. Look for a wrong "
        "gradient, noise, a kink or a NaN region next to x."
    ),
    Status.NOT_FINITE: (
        "The start, or the value or gradient there, is NaN or infinite, or an option that was "
        "traced is out of range. Evaluate the objective at x0."
    ),
    Status.UNBOUNDED: "The objective falls without end. Check its sign, or add bounds.",
    Status.PRECISION_LIMIT: (
        "x is stationary to rounding, but gtol is out of this dtype's reach. For more digits use "
        "float64, or rescale the problem."
    ),
    Status.STOPPED: "The callback asked to stop.",
}


class History(NamedTuple):
    """Row i is the state after step i + 1. Rows from `nit` on are NaN."""

    x: PyTree
    fun: Array
    grad_norm: Array


class Result(Node):
    """The outcome of a solve, with SciPy's field names. In a batch, the batch axis comes first.

    Attributes:
        x: The last accepted point, in the structure and dtypes of `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        hess_inv: The inverse Hessian approximation in `ravel_pytree` order, if kept.
        nit: The number of accepted steps.
        nfev: The number of evaluations, each of the value and the gradient.
        status: A `Status`, as an integer array.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: `x`, `fun` and `grad_norm` after each of the first steps, with `history=k`.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    hess_inv: Array | None
    nit: Array
    nfev: Array
    status: Array
    aux: PyTree = None
    history: History | None = None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED` or `PRECISION_LIMIT`."""
        return (self.status == Status.CONVERGED.value) | (
            self.status == Status.PRECISION_LIMIT.value
        )

    @property
    def njev(self) -> Array:
        """The number of gradient evaluations, which equals `nfev`."""
        return self.nfev

    @property
    def message(self) -> str:
        """What happened and what to try. In a batch, one line for each status that occurs."""
        if np.ndim(self.status) == 0:
            return _MESSAGES[Status(int(self.status))]
        counts = self._counts().items()
        return "\n".join(f"{count} {status.name}: {_MESSAGES[status]}" for status, count in counts)

    def best(self) -> "Result":
        """The lane with the lowest value among the successful ones, or among all if none is."""
        shape = jnp.shape(self.status)
        if 0 in shape:
            raise ValueError("An empty batch has no best lane.")
        eligible = (self.success | ~jnp.any(self.success)) & ~jnp.isnan(self.fun)
        lane = jnp.unravel_index(jnp.argmin(jnp.where(eligible, self.fun, jnp.inf)), shape)
        return jax.tree.map(lambda field: _gathered(field)[lane], self)

    def __str__(self) -> str:
        if not (isinstance(self.status, Array | np.ndarray | np.generic) and is_known(self.status)):
            return repr(self)
        if np.ndim(self.status) == 0:
            with np.printoptions(threshold=12, edgeitems=3):
                x = str(jax.tree.map(np.asarray, self.x))
            return (
                f"{Status(int(self.status)).name}: {self.message}\n"
                f"  fun = {float(self.fun):.10g}, nit = {self.nit}, nfev = {self.nfev}\n  x = {x}"
            )
        lines = [f"{np.size(self.status)} problems"]
        lines += [f"  {status.name}: {count}" for status, count in self._counts().items()]
        if np.size(self.status):
            fun, nfev = float(self.best().fun), np.asarray(self.nfev)
            lines += [f"  best fun = {fun:.10g}, nfev: mean {nfev.mean():.1f}, max {nfev.max()}"]
        return "\n".join(lines)

    def _counts(self) -> dict[Status, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return dict(zip(map(Status, codes.tolist()), counts.tolist(), strict=True))


def _gathered(field: Array) -> Array:
    """JAX refuses to index along an explicitly sharded axis."""
    sharding = jax.typeof(field).sharding
    if not any(sharding.spec):
        return field
    mesh = getattr(field, "sharding", sharding).mesh
    return jax.sharding.reshard(field, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))
