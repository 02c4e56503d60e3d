"""A model and its data, from the arguments of `curve_fit` to their `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvq._api import fitting
from jaxvq._api.call import Pose, Solved, carry_out
from jaxvq._common import checks
from jaxvq._common.precision import is_widened
from jaxvq._inputs import containers, labels, precision
from jaxvq._inputs.bounds import of_a_fit, two_sides
from jaxvq._inputs.fit_options import FitOptions, check_size
from jaxvq._inputs.observations import as_numbers, padded, read_sigma
from jaxvq._inputs.parameters import Parameters
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._inputs.shapes import Shapes, find_shapes
from jaxvq._search.fits import Data, search, wants_a_search
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.jacobian import Observed

_LIKE_P0 = "x", "stderr", "active_mask", "lower", "upper"


@dataclasses.dataclass(frozen=True)
class Curves:
    """The arguments of `curve_fit`, as plain arrays in their order."""

    model: Callable[..., Any]
    xdata: Any
    y: Any
    p0: Any
    sigma: Any
    sides: Any
    batch_axes: int | None
    options: FitOptions
    is_wide: bool

    @classmethod
    def read(
        cls,
        model: Any,
        xdata: Any,
        ydata: Any,
        p0: Any,
        sigma: Any,
        bounds: Any,
        batch_axes: int | None,
        options: FitOptions,
    ) -> "Curves":
        if not callable(model):
            raise TypeError(f"`model` must be a function `model(xdata, *p)`, but got {model!r}.")
        batch_axes = batch_axes if batch_axes is None else checks.count("batch_axes", batch_axes, 0)
        settings = containers.from_lmfit(p0, two_sides(bounds))
        xdata, ydata, sigma, settings = labels.by_name(xdata, ydata, sigma, settings, batch_axes)
        xdata, ydata, sigma, batch_axes = padded(xdata, ydata, sigma, batch_axes)
        p0, bounds = (
            containers.in_units_of_the_data(name, given, xdata, ydata)
            for name, given in zip(("p0", "bounds"), settings, strict=True)
        )
        y = as_numbers("ydata", ydata)
        if sigma is not None:
            factor, sigma = containers.sigma_factor(sigma, ydata), as_numbers("sigma", sigma)
            sigma = sigma if factor == 1 else sigma * factor
        if options.loss == "poisson":
            _check_counts(y, sigma)
        is_wide = precision.is_a_wide_curve(p0, xdata, ydata if hasattr(ydata, "dtype") else y)
        return cls(model, xdata, y, p0, sigma, of_a_fit(bounds), batch_axes, options, is_wide)

    def fit(self, with_residuals: bool = False) -> Fit:
        def read() -> tuple[Callee, Pose]:
            shapes, callee = self.shapes()
            return callee, functools.partial(self._pose, shapes, with_residuals)

        options = self.options.f_scale, self.options.solver, self.options.x_scale
        given = self.xdata, self.y, self.p0, self.sigma, self.sides, options
        return carry_out(read, self.is_wide, given)

    def shapes(self) -> tuple[Shapes, Callee]:
        parameters = Parameters.read(self.model, self.p0, self.sides, is_widened())
        return find_shapes(self.model, self.xdata, self.y, parameters, self.batch_axes)

    def _pose(self, shapes: Shapes, with_residuals: bool, callee: Callee) -> Callable[[], Solved]:
        parameters, options, y = shapes.parameters, self.options, shapes.y
        if with_residuals and shapes.batch:
            raise ValueError("`full_output` is for one curve. A batch's `Fit` has `nfev` and more.")
        noise = read_sigma(self.sigma, y, shapes.data)
        start, start_axes = shapes.flattened("p0", parameters.start)
        sides = parameters.sides and tuple(
            shapes.flattened("bounds", a)[0] for a in parameters.sides
        )
        x_scale = None if options.x_scale is None else parameters.spread("x_scale", options.x_scale)
        ranks = len(shapes.data), len(shapes.data), 2
        arrays = y, *noise
        varies = [None if a is None else np.ndim(a) > k for a, k in zip(arrays, ranks, strict=True)]
        observed = Observed(*map(shapes.flat, arrays, varies))
        problems = Problems.read(
            [],
            start,
            (observed.y,),
            (start_axes, 0) if shapes.batch else SINGLE,
            options.solver,
            bounds=sides,
            x_scale=x_scale,
            check=check_size,
        )
        places = parameters.places(self.model, options.shared, problems.calls.layout)
        posed = fitting.pose(problems, callee, options, observed, Observed(*varies))

        def finish() -> Solved:
            found = None
            if wants_a_search(posed, options.search, self.p0 is not None):
                is_counts = options.loss == "poisson"
                data = Data.read(shapes.inputs, y, noise, shapes.batch, is_counts)
                found = search(posed, data, bool(options.search))
            if places and posed.batch.shape and posed.batch.count:
                found = posed.solve_shared(places, found)
            found = posed.with_intervals(posed.solve() if found is None else found)
            fit = posed.with_residuals(found) if with_residuals else shapes.unflattened(found)
            fields = {name: getattr(fit, name) for name in _LIKE_P0}
            joined = {name: parameters.joined(a) for name, a in fields.items() if a is not None}
            fit = fit._replace(names=parameters.names(self.model), **joined)
            return Solved(fit, found.x, found.success)

        return finish


def _check_counts(y: Any, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError('`loss="poisson"` takes no `sigma`: the model gives the variance.')
    if jnp.iscomplexobj(y):
        raise TypeError('`loss="poisson"` needs counts, but `ydata` is complex.')
    if checks.is_known(y) and (checks.peek(y) < 0).any():
        raise ValueError(
            f'`loss="poisson"` needs counts, but `ydata` has the entry {np.nanmin(y)}. Put any '
            "background in the model, and do not subtract it from the data."
        )
