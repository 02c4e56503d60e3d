"""Functions written for NumPy and SciPy, traced unchanged. Nothing global is patched."""

from jaxvq._tracing.from_numpy.stand_in import dispatched
from jaxvq._tracing.from_numpy.twins import Untraceable

__all__ = ["Untraceable", "dispatched"]
