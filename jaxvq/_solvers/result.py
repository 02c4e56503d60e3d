"""What a solve gives back."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import ArrayOrNone, PyTree, array_module
from jaxvq._common.checks import is_known
from jaxvq._common.node import Node
from jaxvq._solvers.endings import Status, describe, is_success


class History(NamedTuple):
    """Row i is the state after step i + 1. Rows from `nit` on are NaN."""

    x: PyTree
    fun: Array
    grad_norm: Array


class Deferred(Node):
    """A `hess_inv` that limited memory holds, and that becomes a matrix only when it is read."""

    __slots__ = ("_matrix",)

    operator: Any

    @property
    def matrix(self) -> Any:
        if (found := getattr(self, "_matrix", None)) is None:
            found = self.operator.todense()
            if is_known(found):
                object.__setattr__(self, "_matrix", found)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self.operator,)


class Result(Node):
    """The outcome of a solve, with SciPy's field names. In a batch, the batch axis comes first.

    Attributes:
        x: The last accepted point, in the structure and dtypes of `x0`.
        fun: The value at `x`. For `root`, the residuals.
        jac: The gradient at `x`, as `jax.grad` gives it. For `root`, the Jacobian.
        hess_inv: The inverse Hessian approximation in `ravel_pytree` order, if kept.
        nit: The number of accepted steps.
        nfev: The number of evaluations, each of the value and the gradient.
        status: A `Status`, as an integer array.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: `x`, `fun` and `grad_norm` after each of the first steps, with `history=k`.
        ending: The status with its cause, as a code from which `message` is made.
        multipliers: With `constraints`, a list with an entry in the shape of each: the derivative
            of the optimal value by the side that holds, or 0 if none does.
        maxcv: With `constraints`, their largest violation at `x`.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    hess_inv: ArrayOrNone
    nit: Array
    nfev: Array
    status: Array
    aux: PyTree = None
    history: History | None = None
    ending: ArrayOrNone = None
    multipliers: list[Array] | None = None
    maxcv: Array | None = None

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value.matrix if type(value) is Deferred else value

    def __repr__(self) -> str:
        held = (f"{name}={vars(self).get(name)!r}" for name in Result.__annotations__)
        return f"Result({', '.join(held)})"

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED` or `PRECISION_LIMIT`."""
        return is_success(self.status)

    @property
    def njev(self) -> Array:
        """The number of gradient evaluations, which equals `nfev`."""
        return self.nfev

    @property
    def message(self) -> str:
        """What happened and what to try. In a batch, one line for each cause that occurs."""
        return describe(self.status, self.ending)

    def best(self) -> "Result":
        """The lane with the lowest value among the successful ones, or among all if none is."""
        shape = np.shape(self.status)
        if 0 in shape:
            raise ValueError("An empty batch has no best lane.")
        xp = array_module(self.status)
        eligible = (self.success | ~xp.any(self.success)) & ~xp.isnan(self._value)
        lane = xp.unravel_index(xp.argmin(xp.where(eligible, self._value, np.inf)), shape)
        return jax.tree.map(
            lambda field: _gathered(field)[lane] if _is_array(field) else field, self
        )

    def __getitem__(self, name: str) -> Any:
        """A field by its name, as SciPy's results give it."""
        if not isinstance(name, str):
            raise TypeError(f"A result takes a field's name, but got {name!r}. Index its fields.")
        try:
            return getattr(self, name)
        except AttributeError:
            raise KeyError(name) from None

    def __str__(self) -> str:
        if not (_is_array(self.status) and is_known(self.status)):
            return repr(self)
        if np.ndim(self.status) == 0:
            with np.printoptions(threshold=12, edgeitems=3):
                x = str(jax.tree.map(lambda a: np.asarray(a) if _is_array(a) else a, self.x))
            maxcv = "" if self.maxcv is None else f", maxcv = {float(self.maxcv):.3g}"
            return (
                f"{Status(int(self.status)).name}: {self.message}\n"
                f"  fun = {float(self._value):.10g}{maxcv}, nit = {self.nit}, nfev = {self.nfev}\n"
                f"  x = {x}"
            )
        lines = [f"{np.size(self.status)} problems"]
        lines += [f"  {status.name}: {count}" for status, count in self._counts().items()]
        if np.size(self.status):
            fun, nfev = float(self.best()._value), np.asarray(self.nfev)
            lines += [f"  best fun = {fun:.10g}, nfev: mean {nfev.mean():.1f}, max {nfev.max()}"]
        return "\n".join(lines)

    @property
    def _value(self) -> Array:
        """`fun`, or the largest of a system's residuals."""
        return abs(self.fun).max(axis=-1) if np.ndim(self.fun) > np.ndim(self.status) else self.fun

    def _counts(self) -> dict[Status, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return dict(zip(map(Status, codes.tolist()), counts.tolist(), strict=True))


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def _gathered(field: Array) -> Array:
    """JAX refuses to index along an explicitly sharded axis."""
    sharding = jax.typeof(field).sharding
    if not any(sharding.spec):
        return field
    mesh = getattr(field, "sharding", sharding).mesh
    return jax.sharding.reshard(field, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))
