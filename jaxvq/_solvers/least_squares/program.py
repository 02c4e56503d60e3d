"""A fit as a `Program`, which the engines run like any other."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, Scalar, cast_floats, max_norm, promoting, select
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.endings import Ending, is_success, status_of
from jaxvq._solvers.least_squares import lane as lanes
from jaxvq._solvers.least_squares.factoring import rank_cutoff
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.lane import MANY, RUNNING, Lane, Settings
from jaxvq._solvers.least_squares.linearization import Linearization, linearize, sizes_of
from jaxvq._solvers.least_squares.losses import ROBUST, Points, cost, terms
from jaxvq._solvers.least_squares.trip import trip
from jaxvq._solvers.least_squares.uncertainty import robust_deviation, spreads, uncertainty
from jaxvq._solvers.program import Evaluator, Footprint, Handover, Placement, Problem, Program
from jaxvq._updates.rules import as_rule

# Rounding has spoiled a fit if it raises the cost as a move of this many standard errors does.
_SPOILED = 3

# It has not if the data are met to this share of their range, which is half the digits of float32.
_MET = 3e-4


class InKernel(Problem):
    """A problem in a native kernel."""


class Notes(NamedTuple):
    """What a later pass needs beside the fit so far."""

    scale: Array
    """The length of each column."""
    first_misfit: Array
    first_rank: Array


@dataclasses.dataclass(frozen=True)
class Fitting(Program):
    """The descent of a fit. An end that it cannot vouch for goes to the later passes."""

    objective: Evaluator
    """Gives the `Points` and their Jacobian."""
    loss: str
    is_absolute: bool
    needs_enough_points: bool

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        from jaxvq._solvers.least_squares.certified import later_passes

        return [self, *later_passes(self, problem, is_traced)]

    def start(self, problem: Problem) -> Lane:
        x, box = self.layout.flatten(problem.x0), self.box(problem)
        return lanes.start(x if box is None else box.project(x))

    def ask(self, problem: Problem, lane: Lane) -> Array:
        return self.layout.snap(lane.trial.x)

    def trip(self, problem: Problem, lane: Lane) -> Lane:
        settings, x = self._settings(problem), self.ask(problem, lane)
        points, jacobian = self.objective.evaluate(x, problem.inputs)

        def first_sizes() -> tuple[Array, Array]:
            return sizes_of(self.objective.evaluate(x, problem.inputs)[0])

        sizes = lax.cond(lane.nfev == 0, first_sizes, lambda: lane.first[2:])
        seen = linearize(
            x, points, jacobian, self.loss, settings.box, settings.eps, settings.in_kernel, sizes
        )
        after = trip(settings, lane._replace(first=lanes.First(*lane.first[:2], *sizes)), seen)
        # The other fields of a fit that has ended are never read.
        kept = {name: getattr(lane, name) for name in ("here", "nit", "nfev", "ending")}
        return select(lane.ending == RUNNING, after, after._replace(**kept))

    def review(self, problem: Problem, lane: Lane) -> Lane:
        return lane

    def result(self, problem: Problem, lane: Lane) -> Handover:
        here, deviation = lane.here, jnp.ones_like(lane.first.misfit) if self.is_absolute else None
        fit = self.fit_at(problem, here, deviation, here.held, lane.nit, lane.nfev, lane.ending)
        return Handover(fit, Notes(here.scale, lane.first.misfit, lane.first.rank))

    def for_errors(
        self, problem: Problem, x: Array, points: Points, jacobian: list[Array]
    ) -> tuple[Linearization, Array | None, Array | bool]:
        """The model that errors come from, the noise if known, and if `f_scale` is far too small.

        A parameter on a bound has the error of a free one.
        """
        fixed = box = self.box(problem)
        if box is not None:
            fixed = Box(*(jnp.where(box.lower == box.upper, x, far) for far in (-jnp.inf, jnp.inf)))
        loss = "linear" if self.loss in ROBUST else self.loss
        here = linearize(x, points, jacobian, loss, fixed, self.eps, False, sizes_of(points))
        if self.loss not in ROBUST:
            return here, jnp.ones_like(here.misfit) if self.is_absolute else None, False
        count, misfit = jnp.sum(here.independent), jnp.asarray(terms(self.loss, points).misfit)
        return here._replace(misfit=misfit), *robust_deviation(
            self.loss, points, count.astype(x.dtype)
        )

    def fit_at(
        self,
        problem: Problem,
        here: Linearization,
        deviation: Array | None,
        held: Array,
        nit: Array,
        nfev: Array,
        ending: Array,
    ) -> Fit:
        layout, box, side = self.layout, self.box(problem), jnp.zeros_like(here.x)
        cutoff = rank_cutoff(self.eps, self.objective.outputs[0].prediction.size)
        has_errors = is_success(ending) | (ending == Ending.UNCHECKED.value)
        covariance, stderr, dof = uncertainty(here, cutoff, deviation, has_errors)
        if box is not None:
            side = jnp.where(held, jnp.where(here.x <= box.lower, side - 1, side + 1), side)
        return Fit(
            x=layout.unflatten(here.x),
            covariance=covariance,
            stderr=layout.unflatten(stderr),
            cost=here.misfit**2 / 2,
            dof=dof,
            nit=nit,
            nfev=nfev,
            status=status_of(ending),
            active_mask=jax.tree.map(lambda a: a.real.astype(jnp.int32), layout.unflatten(side)),
            ending=ending,
        )

    @promoting
    def doubted(self, problem: Problem, fit: Fit) -> Fit:
        """The inputs were rounded as much as x and the arithmetic are."""
        x = self.layout.flatten(fit.x)
        points = self.objective.evaluate(x, problem.inputs)[0]
        variance = jnp.fmax(fit.reduced_chi2, 1 if self.is_absolute else 0)
        is_spoiled = fit.success & ~(
            2 * (cost(self.loss, points) - fit.cost) <= _SPOILED**2 * variance
        )
        if points.data is None:
            # Residuals alone do not show how closely their data are met, so only x is judged.
            is_coarse = self.eps * jnp.abs(x) > 2 * _SPOILED * self.layout.flatten(fit.stderr)
            is_exact = fit.cost <= self.eps**2 * problem.earlier.notes.first_misfit**2
            is_spoiled &= jnp.any(is_coarse) & ~is_exact
        else:
            miss = max_norm(jnp.where(points.is_used, points.prediction - points.data, 0))
            top, bottom = (
                jnp.max(jnp.where(points.is_used, a, -jnp.inf)) for a in (points.data, -points.data)
            )
            is_spoiled &= miss > _MET * jnp.where(top + bottom > 0, top + bottom, jnp.abs(top))
        ending = jnp.where(is_spoiled, jnp.int32(Ending.SPOILED), fit.ending)
        covariance, stderr = jax.tree.map(
            lambda a: jnp.where(is_spoiled, jnp.inf, a), (fit.covariance, fit.stderr)
        )
        return fit._replace(
            ending=ending, status=status_of(ending), covariance=covariance, stderr=stderr
        )

    def evidence(self, problem: Problem, fit: Fit) -> tuple[PyTree, PyTree]:
        """The cost vouches for the residuals, and the covariance for their Jacobian."""
        points, jacobian = self.objective.evaluate(self.layout.flatten(fit.x), problem.inputs)
        rows, weight = points.weighted(jnp.concatenate(jacobian)), terms(self.loss, points).weight
        if self.loss in ROBUST:
            return fit.cost, cost(self.loss, points)
        variance = 1 if self.is_absolute else fit.reduced_chi2
        claimed, found = spreads(
            fit.covariance, rows if weight is None else rows * weight[None, :], variance
        )
        return (fit.cost, claimed), (cost(self.loss, points), found)

    def done(self, lane: Lane) -> Array:
        return lane.ending != RUNNING

    def in_review(self, lane: Lane) -> Array:
        return jnp.zeros_like(lane.ending, bool)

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
    def eps(self) -> float:
        spacings = (float(jnp.finfo(dtype).eps) for dtype in self.layout.dtypes)
        return max(self.objective.slope_eps or 0, *spacings)

    def box(self, problem: Problem) -> Box | None:
        return None if problem.bounds is None else Box.of(problem.bounds, self.objective.layout)

    def _settings(self, problem: Problem) -> Settings:
        solver, layout, box = problem.solver, self.objective.layout, self.box(problem)
        named = isinstance(solver.method, str)
        rule = as_rule(solver.method if named else cast_floats(solver.method, layout.dtype))
        free = layout.size if box is None else jnp.sum(box.lower < box.upper, dtype=jnp.int32)
        valid = True if box is None else check_bounds((box.lower, box.upper))
        return Settings(
            rule=rule,
            box=box,
            eps=self.eps,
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
