"""The options of a solve, and the machine and first descent that they give."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, cast_floats
from jaxvq._common.checks import Flag, number, require
from jaxvq._common.layout import Layout
from jaxvq._common.node import Node
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.quasi_newton import descent as descents
from jaxvq._solvers.quasi_newton.descent import Descent, Machine
from jaxvq._updates.line_searches import DEFAULT_SEARCH, LineSearch
from jaxvq._updates.line_searches.base import check_search
from jaxvq._updates.rules import NAMED_RULES, Rule, as_rule
from jaxvq._updates.storages import Storage, as_storage

MAX_DENSE_BYTES = 2**31
_MAX_COUNT = 2**31 - 2**8


class Options(Node):
    """The fields of `Solver`, which describes them."""

    _static: ClassVar[tuple[str, ...]] = ("norm", "max_dense_bytes")

    method: str | Rule = "vbfgs"
    storage: str | Storage = "inverse"
    line_search: LineSearch = DEFAULT_SEARCH
    gtol: Scalar = None
    norm: float = math.inf
    maxiter: Scalar = None
    maxfev: Scalar = None
    max_dense_bytes: float = MAX_DENSE_BYTES

    def __post_init__(self) -> None:
        rule = as_rule(self.method)
        object.__setattr__(self, "method", _name_or_rule(rule))
        as_storage(self.storage, 1).check(rule)
        check_search("line_search", self.line_search)
        for name, least in ("norm", 1), ("max_dense_bytes", 0):
            value = float(number(name, getattr(self, name)))
            require(value >= least, "`{}` must be at least {}, but got {}.", name, least, value)
            object.__setattr__(self, name, value)
        self._check_limits()
        for name in "maxiter", "maxfev":
            if isinstance(limit := getattr(self, name), int | float | np.generic):
                object.__setattr__(self, name, int(min(float(limit), _MAX_COUNT)))

    def _check_limits(self) -> Flag:
        valid = True
        for name, least in ("gtol", 0), ("maxiter", 0), ("maxfev", 1):
            if getattr(self, name) is not None:
                value = number(name, getattr(self, name))
                message = "`{}` must be at least {}, but got {}."
                valid &= require(value >= least, message, name, least, value)
        return valid


OPTION_NAMES = [field.name for field in dataclasses.fields(Options)]  # type: ignore[arg-type]


def has_room_for_a_matrix(solver: Options, layout: Layout) -> bool:
    return layout.size**2 * layout.dtype.itemsize <= solver.max_dense_bytes


def machine_for(solver: Options, layout: Layout) -> Machine:
    def limit(given: Scalar, default: int) -> Array:
        return jnp.asarray(min(default, _MAX_COUNT) if given is None else given).astype(jnp.int32)

    named = isinstance(solver.method, str)
    return Machine(
        layout=layout,
        rule=as_rule(solver.method if named else cast_floats(solver.method, layout.dtype)),
        storage=as_storage(solver.storage, layout.size),
        line_search=cast_floats(solver.line_search, layout.dtype),
        gtol=None if solver.gtol is None else jnp.asarray(solver.gtol, layout.dtype),
        norm=solver.norm,
        maxiter=limit(solver.maxiter, 1000 * (layout.size + 4)),
        maxfev=limit(solver.maxfev, _MAX_COUNT),
    )


def first_descent(
    solver: Options, x0: PyTree, bounds: Any, hess_inv0: Any, x_scale: Any = None
) -> Descent:
    """The descent for prepared arguments. If a traced one is invalid, it will end `NOT_FINITE`."""
    layout = Layout.of(x0)
    valid = check_values(solver, layout.size, bounds, hess_inv0)
    valid &= check_scale(x_scale)
    box = None if bounds is None else Box.of(bounds, layout)
    return descents.first(
        machine_for(solver, layout), layout.flatten(x0), box, hess_inv0, x_scale, valid
    )


def check_values(solver: Options, n: int, bounds: Any, hess_inv0: Any) -> Flag:
    valid = as_rule(solver.method).check(n) & solver.line_search.check() & solver._check_limits()
    if bounds is not None:
        valid &= check_bounds(bounds)
    if hess_inv0 is not None and hess_inv0.ndim == 0:
        scale = checks.peek(hess_inv0)
        message = "A scalar `hess_inv0` must be positive and finite, but got {}."
        valid &= require((scale > 0) & (scale < np.inf), message, scale)
    elif hess_inv0 is not None:
        valid &= checks.positive_definite("hess_inv0", hess_inv0)
    return valid


def check_scale(x_scale: Any) -> Flag:
    if x_scale is None:
        return True
    message = "`x_scale` must be positive and finite, but got {}."
    return require((x_scale > 0) & (x_scale < np.inf), message, x_scale)


def _name_or_rule(rule: Rule) -> str | Rule:
    """A name is compiled in as constants, so a rule that has one must go by it to round alike."""
    if all(isinstance(leaf, float) for leaf in jax.tree.leaves(rule)):
        return next((name for name, named in NAMED_RULES.items() if named == rule), rule)
    return rule
