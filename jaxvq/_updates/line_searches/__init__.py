"""Line searches, as state machines that judge one evaluation at a time."""

from jaxvq._updates.line_searches.base import LineSearch, Trial, Verdict
from jaxvq._updates.line_searches.exact import Exact
from jaxvq._updates.line_searches.perturbed import Perturbed
from jaxvq._updates.line_searches.wolfe import DEFAULT_SEARCH, Wolfe

__all__ = ["DEFAULT_SEARCH", "Exact", "LineSearch", "Perturbed", "Trial", "Verdict", "Wolfe"]
