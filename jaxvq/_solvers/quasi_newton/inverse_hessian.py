"""`hess_inv` as SciPy's L-BFGS-B gives it: an operator, since the matrix may not fit in memory."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import matmul, x64
from jaxvq._common.node import Node
from jaxvq._updates.storages import LimitedMemory


class InverseHessian(Node):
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
    times, root = (
        inverse.storage.operator(inverse.curvature),
        1 if inverse.root is None else inverse.root,
    )
    return jnp.apply_along_axis(lambda vector: root * times(root * vector), 0, vectors)
