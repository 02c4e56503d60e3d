"""The names under which releases stored classes. A pickle names a class by its module."""

import functools
import importlib
import sys
import types
from typing import Any

# Modules of earlier releases, and those that now hold their classes. Entries are never removed.
_MOVED = {
    "_potentials _potentials.potentials": ["_updates.potentials"],
    "_rules _rules.rules": ["_updates.rules"],
    **{
        f"_{package}.{name}": [f"_updates.{package}.{name}"]
        for package, names in {
            "storages": "delayed dense limited",
            "line_searches": "bracket exact perturbed strong_wolfe wolfe",
        }.items()
        for name in names.split()
    },
    **{f"_optax.{name}": [f"_interop.optax.{name}"] for name in ("damped", "endless", "searching")},
    "_solver.box _solver.region _machine.box _machine.region": ["_solvers.box"],
    "_machine.status _solver.endings _solver.result": [
        "_solvers.result",
        "_solvers.endings",
    ],
    "_front.inverse_hessian _solver.inverse_hessian": ["_solvers.quasi_newton.inverse_hessian"],
    "_solver.lane _solver.units _solver.settling _solver.survey": ["_stored.retired"],
    "_stopping.settling _stopping.survey": ["_stored.retired"],
    "_solver.solver _reading.solver": ["_api.solver"],
    "_fitting.fit _least_squares.fit": ["_stored.retired"],
    "_constrained.result": ["_stored.retired"],
    "_front.constraints": ["_inputs.constraints"],
    "_front.minimize _minimize": ["_api.minimize"],
    "_front.scipy _scipy.method": ["_interop.scipy_method"],
    "_fitting.along": ["_interop.fit_along"],
    "_search.find_minima": ["_api.find_minima"],
    **{f"_fitting.{n}": [f"_api.{n}"] for n in ("covariance", "curve_fit", "least_squares")},
}


def restore_old_names() -> None:
    for names, homes in _MOVED.items():
        for name in (f"jaxvq.{each}" for each in names.split()):
            package = name.rpartition(".")[0]
            sys.modules.setdefault(package, types.ModuleType(package))
            module = sys.modules[name] = types.ModuleType(name)
            vars(module)["__getattr__"] = functools.partial(_find, homes)


def _find(homes: list[str], name: str) -> Any:
    for home in () if name.startswith("__") else homes:
        if hasattr(module := importlib.import_module(f"jaxvq.{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)
