"""The table from JAX's primitives to nodes. Importing a module enters its rules."""

from jaxvq._kernel.primitives import (  # noqa: F401
    composite,
    control,
    elementwise,
    indexing,
    linalg,
    random,
    shapes,
)
from jaxvq._kernel.primitives.table import RULES, layout, translate

__all__ = ["RULES", "layout", "translate"]
