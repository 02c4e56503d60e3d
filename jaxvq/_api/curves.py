"""A model and its data, from the arguments of `curve_fit` to their `Fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.scipy_calls import with_residuals
from jaxvq._api.solve import Posed, pose
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._inputs import containers, labels, observations, precision
from jaxvq._inputs.data import is_list
from jaxvq._inputs.fit_options import Options, as_sides, read_sides
from jaxvq._inputs.observations import Noise, as_numbers, move_gaps, read_sigma
from jaxvq._inputs.parameters import Parameters
from jaxvq._inputs.problems import SINGLE
from jaxvq._inputs.shapes import Shapes, find_shapes
from jaxvq._search.fits import Data, search, wants_a_search
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._tracing.snapshot import made_of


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
    options: Options
    is_wide: bool
    """Whether the data hold more than float32 can, and the start does not ask for that."""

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
        options: Options,
    ) -> "Curves":
        if not callable(model):
            raise TypeError(f"`model` must be a function `model(xdata, *p)`, but got {model!r}.")
        batch_axes = batch_axes if batch_axes is None else checks.count("batch_axes", batch_axes, 0)
        settings = containers.from_lmfit(p0, read_sides(bounds))
        xdata, ydata, sigma, settings = labels.by_name(xdata, ydata, sigma, settings, batch_axes)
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
        is_wide = wants_float64(xdata, ydata if hasattr(ydata, "dtype") else y, p0)
        return cls(model, xdata, y, p0, sigma, as_sides(bounds), batch_axes, options, is_wide)

    def fit(self, full_output: bool = False, may_round: bool = True) -> Fit:
        bounds: list[Any] = []

        def finish(traced: Traced) -> Fit:
            bounds[:] = [traced.bounds]
            return traced.fit(full_output)

        given = self.y, self.sigma
        wide = precision.in_float64(self._in_float64, finish, given) if self.is_wide else None
        if wide is None:
            return self.traced().fit(full_output)
        data = self.y if self.sigma is None else None
        return precision.rounded(wide, bounds[0], data) if may_round else wide

    def _in_float64(self) -> "Traced | None":
        traced = self.traced(np.dtype(float))
        return None if precision.is_narrow(traced.shapes.output) else traced

    def traced(self, least: np.dtype | None = None) -> "Traced":
        """With parameters of at least that dtype."""
        parameters = Parameters.read(self.model, self.p0, self.sides, least)
        shapes = find_shapes(self.model, self.xdata, self.y.shape, parameters, self.batch_axes)
        y, inputs, options = self.y, [], self.options
        if y.ndim < len(shapes.data):
            y = observations.module(y).broadcast_to(y, shapes.data)
        for leaf, own in zip(shapes.inputs, shapes.own, strict=True):
            leaf, y = move_gaps(leaf, y, shapes.data, own)
            inputs.append(leaf)

        def points(values: PyTree, passed: list[Any], y: Any, noise: Any) -> Points:
            prediction = shapes.predictor(parameters, inputs)(values, passed)
            return observations.points(prediction, y, Noise(*noise), Layout.of(values).dtype)

        start, start_axes = shapes.flattened("p0", parameters.start)
        noise = read_sigma(self.sigma, y, shapes.data)
        args, axes = shapes.arguments(inputs, y, noise)
        sides = bounds = None
        if self.sides is not None:
            ends = zip(self.sides, (-np.inf, np.inf), strict=True)
            bounds = tuple(parameters.spread("bounds", side, end) for side, end in ends)
            sides = tuple(shapes.flattened("bounds", side)[0] for side in bounds)
        if options.x_scale is not None:
            x_scale = parameters.spread("x_scale", options.x_scale)
            options = dataclasses.replace(options, x_scale=x_scale)
        in_axes = (start_axes, *axes) if shapes.batch else SINGLE
        fun = made_of(points, *shapes.reads(parameters, inputs))
        posed = pose(fun, start, args, in_axes, sides, options, needs_enough_points=True)
        data = None
        if wants_a_search(posed, self.p0 is not None):
            leaves = list(zip(inputs, shapes.own, strict=True))
            data = Data.read(leaves, y, noise, shapes.batch, options.loss == "poisson")
        return Traced(posed, shapes, parameters, parameters.names(self.model), bounds, data)


@dataclasses.dataclass(frozen=True)
class Traced:
    posed: Posed
    shapes: Shapes
    parameters: Parameters
    names: tuple[str, ...] | None
    sides: Any
    """Each a dict like the parameters."""
    data: Data | None
    """What a search needs, if there is to be one."""

    @property
    def batch(self) -> Batch:
        return self.posed.batch

    @property
    def program(self) -> Fitting:
        return self.posed.program

    @property
    def bounds(self) -> Any:
        """Each side in the structure of `p0`."""
        return self.sides and [self.parameters.joined(side) for side in self.sides]

    def fit(self, full_output: bool) -> Fit:
        if full_output and self.shapes.batch:
            raise ValueError("`full_output` is for one curve. A batch's `Fit` has `nfev` and more.")
        fit = self.posed.solve() if self.data is None else search(self.posed, self.data)
        fit = with_residuals(self.posed, fit) if full_output else self.shapes.unflattened(fit)
        joined = {name: self.parameters.joined(getattr(fit, name)) for name in _LIKE_P0}
        return fit._replace(names=self.names, **joined)


_LIKE_P0 = "x", "stderr", "active_mask"


def wants_float64(xdata: Any, y: Any, p0: Any) -> bool:
    if precision.asks_for_float32(p0):
        return False
    axes = map(containers.unmasked, jax.tree.leaves(xdata, is_leaf=is_list))
    return not precision.is_narrow(y) or any(map(precision.is_far_from_zero, axes))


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
