"""A last pass in float64, for the problems whose end a narrower dtype has left in doubt."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, select, x64
from jaxvq._common.jaxprs import promoted
from jaxvq._solvers.program import Evaluator, Footprint, Placement, Problem, Program


@dataclasses.dataclass(frozen=True)
class InFloat64(Program):
    """It takes and gives the dtypes of `narrow`. Engines must run it with float64 enabled."""

    narrow: Program
    wide: Program

    needs_float64 = True

    @property
    def objective(self) -> Evaluator:  # type: ignore[override]
        return self.narrow.objective

    def takes_up(self, so_far: Any) -> Array:
        return self.wide.takes_up(so_far)

    def start(self, problem: Problem) -> PyTree:
        return _in_float64(self.wide.start, problem)

    def trip(self, problem: Problem, state: PyTree) -> PyTree:
        return _in_float64(self.wide.trip, problem, state)

    def review(self, problem: Problem, state: PyTree) -> PyTree:
        return _in_float64(self.wide.review, problem, state)

    def result(self, problem: Problem, state: PyTree) -> PyTree:
        old = problem.earlier.result

        def finish(wide: Problem) -> PyTree:
            result = self.wide.result(wide, state)
            x = self.layout.snap(self.wide.layout.flatten(result.x), is_wider=True)
            result = self.wide.at(wide, result._replace(x=self.wide.layout.unflatten(x)))
            result = self.narrow.doubted(problem, result)
            pairs = zip(jax.tree.leaves(result), jax.tree.leaves(old), strict=True)
            rounded = jax.tree.unflatten(
                jax.tree.structure(old), [a.astype(b.dtype) for a, b in pairs]
            )
            # Rounding may take x out of the function's domain, or out of its dtype's range.
            is_finite = jnp.isfinite(rounded.cost if hasattr(rounded, "cost") else rounded.fun)
            failed = old._replace(status=rounded.status, ending=rounded.ending)
            found = select(is_finite, rounded, select(rounded.success, old, failed))
            return select(self.takes_up(old), found, old)

        return _in_float64(finish, problem)

    def evidence(self, problem: Problem, result: Any) -> tuple[PyTree, PyTree]:
        return self.narrow.evidence(problem, result)

    def done(self, state: PyTree) -> Array:
        return self.wide.done(state)

    def in_review(self, state: PyTree) -> Array:
        return self.wide.in_review(state)

    def footprint(self, problem: Problem) -> Footprint:
        return self.wide.footprint(problem)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.wide.compiled

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return self.wide.placed(problem, placement)


def _in_float64(function: Callable[..., Any], problem: Problem, *rest: Any) -> Any:
    with x64(True):
        return function(promoted(problem), *rest)
