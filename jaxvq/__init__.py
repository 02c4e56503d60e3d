"""Batched quasi-Newton solvers on JAX: Kanamori and Ohara's V-BFGS, V-DFP and their family."""

from jaxvq import robustness
from jaxvq._api.covariance import covariance
from jaxvq._api.curve_fit import curve_fit
from jaxvq._api.find_minima import find_minima
from jaxvq._api.intervals import intervals
from jaxvq._api.least_squares import least_squares
from jaxvq._api.minimize import minimize, minimize_batch
from jaxvq._api.root import root
from jaxvq._api.solver import Solver
from jaxvq._inputs.constraints import Constraint
from jaxvq._interop.fit_along import fit_along
from jaxvq._interop.optax.aliases import (
    best_params,
    quasi_newton,
    scale_by_quasi_newton,
    vbfgs,
    vdfp,
)
from jaxvq._interop.scipy_method import scipy_method
from jaxvq._search.minima import Minima
from jaxvq._solvers.endings import Status
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.result import Result
from jaxvq._stored import old_names as _old_names
from jaxvq._stored.upgrade import upgrade_state
from jaxvq._updates.line_searches import Exact, Perturbed, Wolfe
from jaxvq._updates.potentials import Bounded, Custom, NegLog, Power, Saturating, divergence
from jaxvq._updates.rules import SSBFGS, VBFGS, VDFP, SSBroyden, VBroyden
from jaxvq._updates.storages import LimitedMemory

_old_names.restore_old_names()

__version__ = "0.4.0"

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
    "intervals",
    "least_squares",
    "minimize",
    "minimize_batch",
    "quasi_newton",
    "robustness",
    "root",
    "scale_by_quasi_newton",
    "scipy_method",
    "upgrade_state",
    "vbfgs",
    "vdfp",
]
