"""What `curve_fit` and `least_squares` share: a fit, traced and ready to run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._api.implicit import differentiable
from jaxvq._api.transformations import transformable
from jaxvq._common.arrays import PyTree
from jaxvq._engines import Batch, run
from jaxvq._inputs.fit_options import Options
from jaxvq._inputs.problems import gather
from jaxvq._solvers.least_squares import losses
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.jacobian import Jacobian
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._tracing.objective import value_and_gradient
from jaxvq._tracing.snapshot import made_of


@dataclasses.dataclass(frozen=True)
class Posed:
    program: Fitting
    batch: Batch
    derivatives: Callable[..., Any]
    options: Options

    def solve(self) -> Fit:
        engine, progress = self.options.engine, self.options.progress
        fit = functools.partial(run, self.program, engine=engine, progress=progress)
        return transformable(fit, self.derivatives, self.batch)


def pose(
    points: Callable[..., Points],
    x0: PyTree,
    args: tuple[Any, ...],
    in_axes: Any,
    bounds: Any,
    options: Options,
    *,
    needs_enough_points: bool = False,
) -> Posed:
    """The fit of `points(x, *args)`. The other arguments are those of `minimize_batch`."""

    def with_scale(x: PyTree, *args: Any) -> Points:
        found = points(x, *args)
        if options.loss not in losses.ROBUST:
            return found
        f_scale = jnp.asarray(options.f_scale, found.prediction.dtype)
        return found._replace(f_scale=jnp.where(f_scale > 0, f_scale, jnp.nan))

    derive = Jacobian(options.diff == "auto")
    function, objective, batch = gather(
        made_of(with_scale, points, options.loss, options.f_scale),
        x0,
        args,
        in_axes,
        read=_as_it_is,
        derive=derive,
        diff=options.diff,
        solver=options.solver,
        bounds=bounds,
        x_scale=options.x_scale,
    )
    program = Fitting(objective, options.loss, options.is_absolute, needs_enough_points)

    def cost(x: Array, inputs: list[Any]) -> tuple[Array, None]:
        return losses.cost(options.loss, function(x, inputs)), None

    evaluate = functools.partial(value_and_gradient, cost, derive.real_mode(objective.mode))
    derivatives = functools.partial(
        differentiable, function.layout, evaluate, fields=("x", "cost", None, None)
    )
    return Posed(program, batch, derivatives, options)


def real_vector(values: PyTree, dtype: Any) -> Array:
    """The entries of every leaf in one vector. A complex entry gives two."""
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(values)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


def _as_it_is(points: Points) -> Points:
    return points
