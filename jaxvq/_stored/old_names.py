"""Pickles of earlier releases: the modules that they name, and the classes that have gone."""

import importlib
import sys
import types
from collections import namedtuple
from typing import Any

from jaxvq._solvers.endings import Ending
from jaxvq._solvers.least_squares import fit
from jaxvq._solvers.sqp import program

_FIELDS = "x fun jac curvature direction slope step search phase nit nfev first_fun length unscaled"
Lane = namedtuple(  # type: ignore[misc]
    "Lane",
    f"{_FIELDS} best idle review box units settling origin survey safe_step",
    defaults=[None, None, None, None, None],
)
Progress = namedtuple("Progress", "fun grad_norm")
Record = namedtuple("Record", "noise last strikes rest")
Review = namedtuple("Review", "reach response noise last strikes rest")
Units = namedtuple("Units", "x per_x per_gradient per_value")
Origin = namedtuple("Origin", "x size chosen")


def _notes(*_: Any) -> None:
    """Those of a stopping test, which the certificate does without."""


class Settling:
    __new__ = _notes  # type: ignore[assignment]


Survey = Basis = Settling


def _renumbered(today: type) -> type:
    """A class that unpickles as `today`'s. These results had the numbers of two endings swapped."""

    def restore(self: Any, fields: dict[str, Any]) -> None:
        ending = fields["ending"]
        is_swapped = (ending == Ending.SETTLED.value) | (ending == Ending.SMALL_GRADIENT.value)
        vars(self).update(
            fields, ending=ending ^ is_swapped.astype(ending.dtype) * Ending.SETTLED.value
        )
        object.__setattr__(self, "__class__", today)

    return type(today.__name__, (today,), {"__setstate__": restore})


Fit, ConstrainedResult = map(_renumbered, (fit.Fit, program.ConstrainedResult))


# The modules that releases 0.1 to 0.3 had, by package. Entries are never removed.
_OLD_MODULES = {
    "": "_potentials _rules _minimize",
    "_potentials.": "potentials",
    "_rules.": "rules",
    "_storages.": "delayed dense limited",
    "_line_searches.": "bracket exact perturbed strong_wolfe wolfe",
    "_optax.": "damped endless searching",
    "_solver.": "box region endings result inverse_hessian lane units settling survey solver",
    "_machine.": "box region status",
    "_stopping.": "settling survey",
    "_reading.": "solver",
    "_front.": "inverse_hessian constraints minimize scipy",
    "_fitting.": "fit along covariance curve_fit least_squares",
    "_least_squares.": "fit",
    "_constrained.": "result",
    "_scipy.": "method",
    "_search.": "find_minima",
}
# Where their classes and functions are now. The first that has a name gives it.
_HOMES = (
    "._stored.old_names ._updates.potentials ._updates.rules ._updates.line_searches "
    "._updates.storages.dense ._updates.storages.limited ._solvers.box ._solvers.endings "
    "._solvers.result ._api.solver ._interop.optax.damped ._interop.optax.endless "
    "._interop.optax.searching ."
)


def restore_old_names() -> None:
    for package, modules in _OLD_MODULES.items():
        for name in (f"jaxvq.{package}{module}" for module in modules.split()):
            parent = name.rpartition(".")[0]
            sys.modules.setdefault(parent, types.ModuleType(parent))
            module = sys.modules[name] = types.ModuleType(name)
            vars(module)["__getattr__"] = _find


def _find(name: str) -> Any:
    for home in () if name.startswith("__") else _HOMES.split():
        if hasattr(module := importlib.import_module(home, "jaxvq"), name):
            return getattr(module, name)
    raise AttributeError(name)
