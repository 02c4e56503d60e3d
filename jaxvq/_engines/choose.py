"""Which engine runs a batch."""

from jaxvq._common.arrays import PyTree
from jaxvq._engines import xla
from jaxvq._engines.batch import Batch
from jaxvq._engines.program import Program


def run(program: Program, batch: Batch, engine: str = "auto", progress: bool = False) -> PyTree:
    """The result of each problem, with the batch's dimensions in front."""
    return xla.run(program, batch, progress)
