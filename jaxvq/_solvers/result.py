"""What a solve gives back."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import ArrayOrNone, PyTree, array_module, is_array, matmul, x64
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Struct, replicated
from jaxvq._solvers.endings import Status, describe, is_success
from jaxvq._updates.storages import LimitedMemory


class InverseHessian(Struct):
    """`H @ v`, `H.dot(v)`, `H.matvec(v)` and `H(v)` multiply, and `H.todense()` is the matrix."""

    _static: ClassVar[tuple[str, ...]] = ("storage", "shape", "dtype")

    storage: LimitedMemory | None
    curvature: Any
    """What `storage` keeps, or without one the matrix."""
    root: Any
    """A factor on each side of that, in a result that release 0.2 or 0.3 stored."""
    shape: tuple[int, int]
    dtype: np.dtype

    def dot(self, vectors: Any) -> Any:
        """The product with a vector, or with the columns of a matrix."""
        if np.shape(vectors)[:1] != self.shape[1:]:
            raise ValueError(
                f"`hess_inv` is {self.shape}, and cannot multiply {np.shape(vectors)}."
            )
        return self._computed(lambda: _times(self, jnp.asarray(vectors, self.dtype)))

    matvec = matmat = __matmul__ = __mul__ = __call__ = dot

    def todense(self) -> Any:
        return self._computed(lambda: _dense(self))

    def _computed(self, compute: Callable[[], jax.Array]) -> Any:
        on_the_host = isinstance(jax.tree.leaves(self)[0], np.ndarray)
        with x64(True) if self.dtype == np.float64 else contextlib.nullcontext():
            return np.array(compute()) if on_the_host else compute()


@jax.jit
def _dense(inverse: InverseHessian) -> jax.Array:
    if inverse.storage is None:
        return inverse.curvature
    if inverse.curvature.tau.ndim > 1:
        return jax.vmap(_dense)(inverse)
    matrix = _times(inverse, jnp.eye(inverse.shape[0], dtype=inverse.dtype))
    return (matrix + matrix.T) / 2


@jax.jit
def _times(inverse: InverseHessian, vectors: jax.Array) -> jax.Array:
    if inverse.storage is None:
        return matmul(inverse.curvature, vectors)
    times = inverse.storage.operator(inverse.curvature)
    root = 1 if inverse.root is None else inverse.root
    return jnp.apply_along_axis(lambda vector: root * times(root * vector), 0, vectors)


class History(NamedTuple):
    """Row i is the state after step i + 1. Rows from `nit` on are NaN."""

    x: PyTree
    fun: Array
    grad_norm: Array

    def mapped(self, change: Callable[[PyTree], PyTree]) -> "History":
        return self._replace(x=jax.vmap(change)(self.x))

    def with_row(self, row: Array, is_new: Array, *entries: Array) -> "History":
        row = jnp.where(is_new, row, len(self.fun))
        pairs = zip(self, entries, strict=True)
        return History(*(rows.at[row].set(entry, mode="drop") for rows, entry in pairs))


class Deferred(Struct):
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


class Result(Struct):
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
            lambda field: replicated(field)[lane] if is_array(field) else field, self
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
        if not (is_array(self.status) and is_known(self.status)):
            return repr(self)
        if np.ndim(self.status) == 0:
            with np.printoptions(threshold=12, edgeitems=3):
                x = str(jax.tree.map(lambda a: np.asarray(a) if is_array(a) else a, self.x))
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
