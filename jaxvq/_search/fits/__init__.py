"""A fit without `p0`: rounds of the batched fit, from starts at the data's own scales."""

from jaxvq._search.fits.data import Data
from jaxvq._search.fits.strategy import search, wants_a_search

__all__ = ["Data", "search", "wants_a_search"]
