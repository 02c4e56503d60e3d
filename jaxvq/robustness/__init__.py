"""How an inexact line search disturbs each update: the paper's analysis, for any rule."""

from jaxvq.robustness._influence import influence
from jaxvq.robustness._sensitivity import Sensitivity, sensitivity
from jaxvq.robustness._sweep import influence_sweep, line_search_sweep

__all__ = ["Sensitivity", "influence", "influence_sweep", "line_search_sweep", "sensitivity"]
