"""Storages: ways to keep the curvature."""

from jaxvq import _checks, _tuning
from jaxvq._storages.base import Curvature, Pair, Storage
from jaxvq._storages.delayed import DelayedInverse
from jaxvq._storages.dense import Cholesky, Hessian, Inverse
from jaxvq._storages.limited import LimitedMemory

__all__ = ["Curvature", "Inverse", "LimitedMemory", "Pair", "Storage", "as_storage"]

_NAMED: dict[str, Storage] = {"inverse": Inverse(), "hessian": Hessian(), "cholesky": Cholesky()}


def as_storage(storage: str | Storage, n: int) -> Storage:
    """The storage that an argument names or is, for n variables."""
    if isinstance(storage, Storage):
        return storage
    choices = f"{', '.join(map(repr, _NAMED))} or `jaxvq.LimitedMemory(size=10)`"
    _checks.instance("storage", storage, str, choices)
    if storage not in _NAMED:
        raise ValueError(f"Unknown `storage` {storage!r}. Use {choices}.")
    return DelayedInverse() if storage == "inverse" and n >= _tuning.LARGE_N else _NAMED[storage]
