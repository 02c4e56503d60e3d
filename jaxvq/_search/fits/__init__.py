"""A fit without `p0`: rounds of the batched fit, from starts at the data's own scales."""

from jaxvq._search.fits.batch import search, wants_a_search
from jaxvq._search.fits.data import Data

__all__ = ["Data", "search", "wants_a_search"]
