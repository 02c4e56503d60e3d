"""Storages: ways to keep the curvature."""

from jaxvq._common import checks
from jaxvq._updates.storages.base import Curvature, Pair, Storage
from jaxvq._updates.storages.dense import LARGE_N, Cholesky, DelayedInverse, Hessian, Inverse
from jaxvq._updates.storages.limited import LimitedMemory
from jaxvq._updates.storages.packed import PackedInverse

__all__ = [
    "AUTOMATIC_MEMORY",
    "LIMITED_FROM",
    "Curvature",
    "Inverse",
    "LimitedMemory",
    "Pair",
    "Storage",
    "as_storage",
    "placed_storage",
]

# What `minimize` takes from `LIMITED_FROM` variables, if `storage` is left out. Both numbers are
# from `benchmarks.storage`. A kernel works on eight rows at a time, so ten cost half as much again.
AUTOMATIC_MEMORY, LIMITED_FROM = LimitedMemory(8), 400

_NAMED: dict[str, Storage] = {"inverse": Inverse(), "hessian": Hessian(), "cholesky": Cholesky()}


def as_storage(storage: str | Storage, n: int) -> Storage:
    """The storage that an argument names or is, for n variables."""
    if isinstance(storage, Storage):
        return storage
    choices = f"{', '.join(map(repr, _NAMED))} or `jaxvq.LimitedMemory(size=10)`"
    checks.instance("storage", storage, str, choices)
    if storage not in _NAMED:
        raise ValueError(f"Unknown `storage` {storage!r}. Use {choices}.")
    return DelayedInverse() if storage == "inverse" and n >= LARGE_N else _NAMED[storage]


def placed_storage(storage: str | Storage, n: int, placement: str) -> str | Storage:
    """The form of `storage` that suits a lane's placement. All forms hold the same H."""
    if storage != "inverse" or placement == "alone":
        return storage
    return PackedInverse() if placement == "kernel" else Inverse()
