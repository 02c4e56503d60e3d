"""What `curve_fit` and `least_squares` share: a fit that is ready to run."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._api.call import engine_for
from jaxvq._api.implicit import differentiable
from jaxvq._api.intervals import with_intervals
from jaxvq._common.arrays import PyTree, max_norm
from jaxvq._engines import Batch, Engine, solve, stepwise
from jaxvq._engines.batch import transformable
from jaxvq._inputs.fit_options import FitOptions
from jaxvq._inputs.problems import Problems
from jaxvq._search.shared import fit_shared
from jaxvq._solvers.least_squares import losses
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._tracing.calls import Output
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.derivatives import Jacobian, Observed, value_and_gradient


@dataclasses.dataclass(frozen=True)
class Posed:
    program: Fitting
    batch: Batch
    derivatives: Callable[..., Any]
    engine: Engine
    progress: bool
    level: float | None

    def solve(self) -> Fit:
        fit = functools.partial(solve, self.program, engine=self.engine, progress=self.progress)
        return transformable(fit, self.derivatives, self.batch)

    def with_intervals(self, fit: Fit) -> Fit:
        if self.level is None:
            return fit
        return with_intervals(self.program, self.batch, self.engine, fit, self.level)

    def solve_shared(self, places: list[int], guess: Fit | None) -> Fit:
        def run(batch: Batch) -> Fit:
            return fit_shared(self.program, batch, self.engine, places, guess)

        if not self.batch.is_traced:
            return run(self.batch)
        guarded = jax.custom_jvp(run)
        guarded.defjvp(_no_derivative)
        return guarded(self.batch)

    def with_residuals(self, fit: Fit) -> Fit:
        """The fit of one problem, with SciPy's `fun`, `jac`, `grad` and `optimality`."""
        program, problem = self.program, self.batch.problem
        inputs = problem.inputs
        if not isinstance(self.engine, str):
            x = program.layout.to_vector(fit.x)
            inputs = stepwise.tell_at(program, self.engine, problem, x)
        return fit._replace(**program.jit(_at_the_end)(fit.x, fit.active_mask, inputs))


def pose_fit(
    problems: Problems,
    callee: Callee,
    options: FitOptions,
    observed: Observed | None = None,
    varies: Observed | None = None,
) -> Posed:
    """The fit of a model to what was `observed`, or without that, of residuals."""
    data, layout = observed or Observed(), problems.calls.layout
    varies = varies or Observed()
    if options.loss in losses.ROBUST:
        scale = options.f_scale
        scale = scale if isinstance(scale, Array) else np.asarray(scale, layout.dtype)
        data, varies = data._replace(f_scale=scale), varies._replace(f_scale=False)
    derive = Jacobian(options.diff == "auto", callee.host is not None)
    objective, batch = problems.pose(callee, derive, options.diff, data, varies)
    program = Fitting(objective, options.loss, options.is_absolute, observed is not None)
    function = callee.function

    def evaluate(x: Array, inputs: list[Any]) -> Any:
        def cost(x: Array) -> list[Output]:
            points = inputs[-1].points(function(x, inputs)[0].value, x.dtype)
            return [Output(losses.cost_of(options.loss, points))]

        return value_and_gradient(cost, derive.real_mode(objective.mode), x)

    fields = "x", "cost", None, None
    derivatives = functools.partial(differentiable, layout, evaluate, fields=fields)
    engine = engine_for(callee, options.engine)
    return Posed(program, batch, derivatives, engine, options.progress, options.level)


def _no_derivative(*_: Any) -> Any:
    raise TypeError(
        "A fit with `shared` has no derivatives. `least_squares` on all its parameters has."
    )


def _at_the_end(program: Fitting, x: PyTree, active: PyTree, inputs: Any) -> dict[str, Array]:
    layout, (x, inputs) = program.layout, lax.stop_gradient((x, inputs))
    points, blocks = program.objective.evaluate(layout.flatten(x), inputs)
    rows = points.weighted(jnp.concatenate(blocks))
    grad = jnp.sum(rows * losses.loss_slopes(program.loss, points)[None, :], axis=1)
    weight = jnp.ones((), rows.dtype)
    if program.loss in losses.ROBUST:
        # SciPy's: the true curvature, kept positive.
        curvature = losses.ROBUST[program.loss].curvature((points.residuals / points.f_scale) ** 2)
        weight = jnp.sqrt(jnp.maximum(curvature, sys.float_info.epsilon))[None, :]
    return {
        "fun": points.residuals,
        "jac": (rows * weight).T,
        "grad": grad,
        "optimality": max_norm(jnp.where(layout.flatten(active) == 0, grad, 0)),
    }
