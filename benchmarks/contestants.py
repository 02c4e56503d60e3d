"""Each solver on a workload, compiled and ready to be timed."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

import jaxvq
from benchmarks.measure import timed
from benchmarks.peers import PEERS

SCIPY_SAMPLE = 16

OURS = {
    "jaxvq": {},
    "jaxvq, jit": {},
    "jaxvq, default options": {"gtol": None},
    "jaxvq, XLA": {"engine": "xla"},
}


@dataclasses.dataclass
class Contestant:
    run: Callable
    """Gives the solutions and their counts of evaluations."""
    problems: int
    seconds: float
    """The least time of `run` so far."""
    compiling: float
    solved: float
    evaluations: float
    uncapped: float | None = None


def ours(work, gtol, name, in_turn):
    options = dict(gtol=gtol, bounds=work.bounds) | OURS[name]

    def batch(x0, *data):
        result = jaxvq.minimize_batch(work.fun, x0, data, in_axes=0, **options)
        return result.x, result.nfev

    def one(x0, *data):
        result = jaxvq.minimize(work.fun, x0, data, keep_hess_inv=False, **options)
        return result.x, result.nfev

    solve = one if in_turn else batch
    run = _over(jax.jit(solve) if "jit" in name else solve, work, in_turn)
    first, _ = timed(run)
    seconds, output = timed(run)
    return _contestant(work, gtol, run, output, seconds, first - seconds)


def peer(work, gtol, name, in_turn):
    def one(limit, x0, *data):
        return PEERS[name](lambda x: work.fun(x, *data), x0, gtol, limit)

    arrays = [array[0] if in_turn else array for array in (work.x0, *work.data)]
    solve = one if in_turn else jax.vmap(one, (None, *[0] * len(arrays)))
    compiling, program = timed(lambda: jax.jit(solve).lower(0, *arrays).compile())
    run = _over(functools.partial(program, 1000 + 20 * work.x0.shape[1]), work, in_turn)
    uncapped, output = timed(run)
    x, _, steps = _stacked(output)
    seconds, solved = uncapped, steps[is_solved(work, x, gtol)]
    # Every lane waits for the slowest, so the peer gets the least cap that solves what it can.
    limit = int(np.quantile(solved, 0.999, method="higher")) if solved.size else steps.max()
    if limit < steps.max() and not in_turn:
        run = _over(functools.partial(program, limit), work, in_turn)
        seconds, output = timed(run)
    return _contestant(work, gtol, run, output, seconds, compiling, uncapped)


def scipy_loop(work, gtol):
    """BFGS, or with bounds L-BFGS-B, on the compiled value and gradient."""
    work, both = (
        work.first(SCIPY_SAMPLE * (4 if work.bounds else 1)),
        jax.jit(jax.value_and_grad(work.fun)),
    )
    options = {"gtol": gtol, "maxiter": 1000 + 20 * work.x0.shape[1]}
    settings = dict(jac=True, options=options)
    if work.bounds is not None:
        settings.update(method="L-BFGS-B", bounds=scipy.optimize.Bounds(*work.bounds))
        options["ftol"] = 0

    def one(x0, *data):
        result = scipy.optimize.minimize(both, x0, data, **settings)
        return result.x, result.nfev

    compiling, _ = timed(lambda: both(*(array[0] for array in (work.x0, *work.data))))
    run = _over(one, work, in_turn=True)
    seconds, output = timed(run)
    return _contestant(work, gtol, run, output, seconds, compiling)


def is_solved(work, x, gtol):
    x = np.asarray(x, work.x0.dtype)
    gradient = np.asarray(_gradients(work.fun)(x, *work.data))
    if work.bounds is not None:
        gradient = x - np.clip(x - gradient, *work.bounds)
    # The solver's own gradient may round differently from this one.
    return np.abs(gradient).max(axis=1) <= 1.01 * gtol


@functools.cache
def _gradients(fun):
    return jax.jit(jax.vmap(jax.grad(fun)))


def _over(solve, work, in_turn):
    if not in_turn:
        return lambda: solve(work.x0, *work.data)
    problems = list(zip(work.x0, *work.data, strict=True))
    return lambda: [jax.block_until_ready(solve(*problem)) for problem in problems]


def _stacked(output):
    return map(np.asarray, zip(*output, strict=True) if isinstance(output, list) else output)


def _contestant(work, gtol, run, output, *times):
    x, evaluations, *_ = _stacked(output)
    solved = float(is_solved(work, x, gtol).mean())
    return Contestant(run, len(x), *times[:2], solved, float(evaluations.mean()), *times[2:])
