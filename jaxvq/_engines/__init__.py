"""The engines, which run a `Program` on each problem of a `Batch`."""

from jaxvq._engines.batch import Batch
from jaxvq._engines.choose import Engine, check_engine, run
from jaxvq._engines.passes import solve

__all__ = ["Batch", "Engine", "check_engine", "run", "solve"]
