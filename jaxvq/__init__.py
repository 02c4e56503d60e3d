"""Batched quasi-Newton solvers on JAX: Kanamori and Ohara's V-BFGS, V-DFP and their family."""

from jaxvq import _old_names, robustness
from jaxvq._fitting.along import fit_along
from jaxvq._fitting.covariance import covariance
from jaxvq._fitting.curve_fit import curve_fit
from jaxvq._fitting.least_squares import least_squares
from jaxvq._front.constraints import Constraint
from jaxvq._least_squares.fit import Fit
from jaxvq._line_searches import Exact, Perturbed, Wolfe
from jaxvq._machine.status import Status
from jaxvq._minimize import minimize, minimize_batch
from jaxvq._optax.aliases import best_params, quasi_newton, scale_by_quasi_newton, vbfgs, vdfp
from jaxvq._potentials import Bounded, Custom, NegLog, Power, Saturating, divergence
from jaxvq._reading.solver import Solver
from jaxvq._rules import SSBFGS, VBFGS, VDFP, SSBroyden, VBroyden
from jaxvq._scipy.method import scipy_method
from jaxvq._search.find_minima import find_minima
from jaxvq._search.minima import Minima
from jaxvq._solver.result import Result
from jaxvq._solver.upgrade import upgrade_state
from jaxvq._storages import LimitedMemory

_old_names.restore_old_names()

__version__ = "0.3.0"

__all__ = [
    "SSBFGS",
    "VBFGS",
    "VDFP",
    "Bounded",
    "Constraint",
    "Custom",
    "Exact",
    "Fit",
    "LimitedMemory",
    "Minima",
    "NegLog",
    "Perturbed",
    "Power",
    "Result",
    "SSBroyden",
    "Saturating",
    "Solver",
    "Status",
    "VBroyden",
    "Wolfe",
    "best_params",
    "covariance",
    "curve_fit",
    "divergence",
    "fit_along",
    "find_minima",
    "least_squares",
    "minimize",
    "minimize_batch",
    "quasi_newton",
    "robustness",
    "scale_by_quasi_newton",
    "scipy_method",
    "upgrade_state",
    "vbfgs",
    "vdfp",
]
