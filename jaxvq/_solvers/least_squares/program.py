"""A fit as a `Program`, which the engines run like any other."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, Scalar, cast_floats, select
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.least_squares import lane as lanes
from jaxvq._solvers.least_squares import review
from jaxvq._solvers.least_squares.factoring import rank_cutoff
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.lane import MANY, RUNNING, Lane, Settings
from jaxvq._solvers.least_squares.linearization import linearize
from jaxvq._solvers.least_squares.losses import ROBUST, Points, terms
from jaxvq._solvers.least_squares.trip import trip
from jaxvq._solvers.least_squares.uncertainty import spreads, uncertainty
from jaxvq._solvers.program import Evaluator, Footprint, Placement, Problem, Program
from jaxvq._solvers.status import is_success, status_of
from jaxvq._updates.rules import as_rule


class InKernel(Problem):
    """A problem in a native kernel."""


class Track(NamedTuple):
    lane: Lane
    is_measured: Array
    """A robust fit goes on for one trip after its ending, to measure its curvature at x."""
    in_review: Array


@dataclasses.dataclass(frozen=True)
class Fitting(Program):
    objective: Evaluator
    """Gives the `Points` and their Jacobian."""
    loss: str
    is_absolute: bool
    needs_enough_points: bool

    def start(self, problem: Problem) -> Track:
        x, box = self.objective.layout.flatten(problem.x0), self._box(problem)
        no = jnp.zeros((), bool)
        return Track(lanes.start(x if box is None else box.project(x)), no, no)

    def ask(self, problem: Problem, track: Track) -> Array:
        lane = track.lane
        return self.layout.snap(jnp.where(lane.ending != RUNNING, lane.here.x, lane.trial.x))

    def trip(self, problem: Problem, track: Track) -> Track:
        settings, lane = self._settings(problem), track.lane
        x, ended = self.ask(problem, track), lane.ending != RUNNING
        points, jacobian = self.objective.evaluate(x, problem.inputs)
        seen = linearize(
            x, points, jacobian, self.loss, settings.box, settings.eps, ended, settings.in_kernel
        )
        after = trip(settings, lane, seen)
        # A lane that has ended sees its own x again. Its other fields are never read.
        here = select(ended, seen, after.here)
        counts = lane.nit, lane.nfev + (~track.is_measured).astype(jnp.int32), lane.ending
        nit, nfev, ending = select(ended, counts, (after.nit, after.nfev, after.ending))
        after = after._replace(here=here, nit=nit, nfev=nfev, ending=ending)
        is_measured = ending != RUNNING
        if self.loss in ROBUST:
            is_measured = ended | (is_measured & ~is_success(ending))
        in_review = is_measured & review.is_due(settings, after)
        return Track(after, is_measured, jnp.where(track.is_measured, track.in_review, in_review))

    def review(self, problem: Problem, track: Track) -> Track:
        def points(x: Array) -> Points:
            return self.objective.evaluate(x, problem.inputs)[0]

        settings, lane = self._settings(problem), track.lane
        ending = review.verdict(settings, lane, points, self.loss, self.is_absolute)
        lane = lane._replace(ending=jnp.where(track.in_review, ending, lane.ending))
        return Track(lane, track.is_measured, jnp.zeros_like(track.in_review))

    def result(self, problem: Problem, track: Track) -> Fit:
        lane, layout, box = track.lane, self.objective.layout, self._box(problem)
        here, points = lane.here, self.objective.outputs[0].prediction.size
        cutoff, success = rank_cutoff(self._eps, points), is_success(lane.ending)
        covariance, stderr, dof = uncertainty(here, cutoff, self.is_absolute, success)
        side = jnp.zeros_like(here.x)
        if box is not None:
            side = jnp.where(here.held, jnp.where(here.x <= box.lower, side - 1, side + 1), side)
        return Fit(
            x=layout.unflatten(here.x),
            covariance=covariance,
            stderr=layout.unflatten(stderr),
            cost=here.misfit**2 / 2,
            dof=dof,
            nit=lane.nit,
            nfev=lane.nfev,
            status=status_of(lane.ending),
            active_mask=jax.tree.map(lambda a: a.real.astype(jnp.int32), layout.unflatten(side)),
            ending=lane.ending,
        )

    def evidence(self, problem: Problem, fit: Fit) -> tuple[PyTree, PyTree]:
        """The cost vouches for the residuals, and the covariance for their Jacobian."""
        x = self.objective.layout.flatten(fit.x)
        points, jacobian = self.objective.evaluate(x, problem.inputs)
        misfit, _, weight, curvature = terms(self.loss, points)
        rows = points.weighted(jnp.concatenate(jacobian))
        if weight is not None:
            rows *= (weight if curvature is None else curvature)[None, :]
        variance = 1 if self.is_absolute else fit.reduced_chi2
        claimed, found = spreads(fit.covariance, rows, variance)
        return (fit.cost, claimed), (misfit**2 / 2, found)

    def done(self, track: Track) -> Array:
        return track.is_measured & ~track.in_review

    def in_review(self, track: Track) -> Array:
        return track.in_review

    def footprint(self, problem: Problem) -> Footprint:
        layout = self.objective.layout
        state_bytes = 2 * layout.size**2 * layout.dtype.itemsize
        return Footprint(layout.size, state_bytes, self.objective.largest_array)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        key = self.loss, self.is_absolute, self.needs_enough_points
        return self.objective.programs.setdefault(key, {})

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return InKernel(*problem) if placement == "kernel" else problem

    @property
    def _eps(self) -> float:
        spacings = (float(jnp.finfo(dtype).eps) for dtype in self.layout.dtypes)
        return max(self.objective.slope_eps or 0, *spacings)

    def _box(self, problem: Problem) -> Box | None:
        return None if problem.bounds is None else Box.of(problem.bounds, self.objective.layout)

    def _settings(self, problem: Problem) -> Settings:
        solver, layout, box = problem.solver, self.objective.layout, self._box(problem)
        named = isinstance(solver.method, str)
        rule = as_rule(solver.method if named else cast_floats(solver.method, layout.dtype))
        free = layout.size if box is None else jnp.sum(box.lower < box.upper, dtype=jnp.int32)
        valid = True if box is None else check_bounds((box.lower, box.upper))
        return Settings(
            rule=rule,
            box=box,
            eps=self._eps,
            gtol=None if solver.gtol is None else jnp.asarray(solver.gtol, layout.dtype),
            maxiter=_limit(solver.maxiter, 500 * (layout.size + 4)),
            maxfev=_limit(solver.maxfev, 2**30),
            x_scale=_x_scale(problem, layout),
            least_points=free if self.needs_enough_points else 0,
            valid=valid & rule.check(layout.size),
            in_kernel=isinstance(problem, InKernel),
        )


def _x_scale(problem: Problem, layout: Layout) -> Array | None:
    """Many parameters of like size, such as a network's, share one unit. Zeros stand for none.

    In the units of the columns, a neuron that does little would be thrown into saturation.
    """
    if problem.x_scale is not None or layout.size <= MANY:
        return problem.x_scale
    size = jnp.abs(layout.flatten(problem.x0))
    spread = jnp.std(jnp.log10(jnp.where(size > 0, size, 1)), where=size > 0)
    return jnp.full_like(size, spread < 1)


def _limit(given: Scalar, default: int) -> Array:
    return jnp.asarray(default if given is None else given).astype(jnp.int32)
