"""The table from JAX's primitives to nodes. Importing a module enters its rules."""

from jaxvq._compiler.primitives import (  # noqa: F401
    complex_numbers,
    composite,
    control,
    elementwise,
    indexing,
    random,
    shapes,
    special,
)
from jaxvq._compiler.primitives.table import RULES, layout, translate

__all__ = ["RULES", "layout", "translate"]
