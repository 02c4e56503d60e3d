"""The engines, which run a `Program` on each problem of a `Batch`."""

from jaxvq._engines.batch import Batch
from jaxvq._engines.choose import run
from jaxvq._engines.program import Footprint, Placement, Program

__all__ = ["Batch", "Footprint", "Placement", "Program", "run"]
