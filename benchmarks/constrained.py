"""Batches of constrained problems, against SLSQP in a loop and JAX's solvers under `jit(vmap)`."""

import argparse
import functools
import itertools
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxvq
from benchmarks import workloads
from benchmarks.measure import add_output_flag, fastest, note, publish, table, timed

# An end is accurate if its violation, and its share above the minimum next to it, are within this.
ACCURACY = 1e-6

_FACTORS = np.random.default_rng(1).normal(0, 0.1, (10, 3))
COVARIANCE = _FACTORS @ _FACTORS.T + np.diag(np.linspace(0.1, 0.3, 10) ** 2)

OBSTACLE, CLEARANCE = np.array([0.25, 0.0, 0.55]), 0.25


class Family(NamedTuple):
    """Minimise `fun(x, data[i])`. The first `equalities` of `rows` are 0, and the rest above it."""

    fun: Callable
    rows: Callable
    equalities: int
    x0: np.ndarray
    bounds: tuple
    data: np.ndarray
    by_hand: Callable | None = None
    """For one problem, SciPy's arguments in plain NumPy, where that is faster than jitted JAX."""

    @property
    def upper(self):
        count = jax.eval_shape(self.rows, self.x0, self.data[0]).size
        return np.where(np.arange(count) < self.equalities, 0, np.inf)


def portfolios(count):
    """The best return from 10 assets, long only, each problem with its own returns and risk cap."""
    rng, even = np.random.default_rng(0), np.full(10, 0.1)
    returns = np.sqrt(np.diag(COVARIANCE)) * rng.uniform(0.2, 0.5, (count, 10))
    caps = even @ COVARIANCE @ even * rng.uniform(1, 2, count)

    def rows(w, data):
        return jnp.stack([jnp.sum(w) - 1, 1 - w @ (COVARIANCE @ w) / data[10]])

    def by_hand(data):
        loss, risk, ones = -data[:10], COVARIANCE / data[10], np.ones(10)
        whole = dict(type="eq", fun=lambda w: w.sum() - 1, jac=lambda w: ones)
        safe = dict(type="ineq", fun=lambda w: 1 - w @ risk @ w, jac=lambda w: -2 * (risk @ w))
        return dict(fun=lambda w: loss @ w, jac=lambda w: loss, constraints=[whole, safe])

    bounds, data = (np.zeros(10), np.ones(10)), np.column_stack([returns, caps])
    return Family(lambda w, data: -data[:10] @ w, rows, 1, even, bounds, data, by_hand)


def clearances(angles, target):
    """How far the ends of the arm's second, fourth and sixth links are outside a ball."""
    x, y, z = OBSTACLE
    cosines, sines, found = jnp.cos(angles), jnp.sin(angles), []
    for joint, link in enumerate(workloads.LINKS[:6]):
        c, s = cosines[joint], sines[joint]
        x, y, z = (
            (c * x - s * z, y, c * z + s * x) if joint % 2 else (c * x + s * y, c * y - s * x, z)
        )
        z -= link
        found.append((x * x + y * y + z * z) / CLEARANCE**2 - 1)
    return jnp.stack(found[1::2])


def arms(count):
    arm = workloads.arms(7, count)
    return Family(arm.fun, clearances, 0, workloads.REST_POSE, arm.bounds, arm.data[0])


FAMILIES = {"portfolios": portfolios, "arms": arms}


def ours(family, **options):
    constraint = jaxvq.Constraint(family.rows, 0, family.upper)
    options |= dict(in_axes=(0, 0), bounds=family.bounds, constraints=constraint)
    return jax.jit(lambda x0, data: jaxvq.minimize_batch(family.fun, x0, (data,), **options))


def slsqp(family, ftol):
    def both(x, data):
        values = jnp.append(family.fun(x, data), family.rows(x, data))
        return values, values

    linearize = jax.jit(lambda x, data: jnp.column_stack(jax.jacrev(both, has_aux=True)(x, data)))

    def by_jax(data):
        at = functools.lru_cache(1)(lambda key: np.asarray(linearize(np.frombuffer(key), data)))

        def part(*place):
            return lambda x: at(x.tobytes())[place].copy()

        above = dict(type="ineq", fun=part(np.s_[1:], -1), jac=part(np.s_[1:], np.s_[:-1]))
        return dict(fun=part(0, -1), jac=part(0, np.s_[:-1]), constraints=above)

    options = dict(ftol=ftol, maxiter=1000)
    solve = functools.partial(scipy.optimize.minimize, method="SLSQP", options=options)
    bounds, given = scipy.optimize.Bounds(*family.bounds), family.by_hand or by_jax
    return lambda data: np.array([solve(x0=family.x0, bounds=bounds, **given(a)).x for a in data])


def septal(family, setting):
    from septal.jax import sqp

    (tolerance, iterations, exact), upper = setting, family.upper
    problem = sqp.ParametricNLPProblem(
        family.fun, list(family.bounds), family.x0.size, family.data.shape[1], family.rows,
        np.zeros_like(upper), upper,
    )  # fmt: skip
    config = sqp.SQPConfig(
        tol_stationarity=tolerance, tol_feasibility=ACCURACY / 10, admm_n_iter=iterations,
        use_exact_hessian=exact,
    )  # fmt: skip
    x0 = jnp.asarray(family.x0)
    return jax.jit(jax.vmap(lambda data: sqp.sqp_solve_single(problem, x0, data, config).x))


def slsqp_jax(family, tolerance):
    import optimistix
    import slsqp_jax as peer

    k, count = family.equalities, family.upper.size
    solver = peer.SLSQP(
        eq_constraint_fn=(lambda x, data: family.rows(x, data)[:k]) if k else None,
        n_eq_constraints=k,
        ineq_constraint_fn=lambda x, data: family.rows(x, data)[k:],
        n_ineq_constraints=count - k,
        bounds=jnp.column_stack(family.bounds),
        config=peer.SLSQPConfig(tolerance=peer.ToleranceConfig(tolerance, ACCURACY / 10)),
    )
    solve = functools.partial(optimistix.minimise, has_aux=True, max_steps=100, throw=False)
    x0 = jnp.asarray(family.x0)
    return jax.jit(
        jax.vmap(lambda a: solve(lambda x, a: (family.fun(x, a), None), solver, x0, a).value)
    )


PEERS = {
    "SciPy's SLSQP": (slsqp, [1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12]),
    "septal": (septal, [(1e-5, 50, True), (1e-6, 200, True), (1e-5, 50, False)]),
    "slsqp-jax": (slsqp_jax, [1e-4, 1e-6]),
}


def accurate_share(family, solve, x):
    """The minimum next to an end is found from there, since an arm has several."""
    data, x = family.data[: len(x)], np.asarray(x, float)
    values, rows = (jax.vmap(f)(x, data) for f in (family.fun, family.rows))
    least = solve(np.resize(x, (len(family.data), x.shape[1])), family.data)
    least = np.asarray(least.fun)[: len(x)]
    holds = np.abs(rows - np.clip(rows, 0, family.upper[None])).max(axis=1) <= ACCURACY
    return float(np.mean(holds & (values <= least + ACCURACY * np.abs(least))))


def compare(name, count, sample, peers):
    """Each peer's fastest setting that is accurate on 99%, or else its most accurate one."""
    family = FAMILIES[name](count)
    solve, x0 = ours(family), jnp.tile(family.x0, (count, 1))
    run = functools.partial(solve, x0, jnp.asarray(family.data))
    first, result = timed(run)
    note(name, result, f"first call {first:.1f} s")
    share = accurate_share(family, solve, result.x)
    (seconds,) = fastest(run, budget=1)
    yield dict(problems=name, solver="jaxvq", accurate=share, ms=1e3 * seconds, ratio=None)
    seconds, x = in_float32(name, count)
    share = accurate_share(family, solve, x)
    yield dict(problems=name, solver="jaxvq, float32", accurate=share, ms=1e3 * seconds, ratio=None)
    for peer in peers:
        make, settings = PEERS[peer]
        tried, data = [], family.data[:sample]
        for setting in settings:
            other = functools.partial(make(family, setting), data)
            share = accurate_share(family, solve, other())
            tried.append((min(share, 0.99), -timed(other)[0], share, other))
            note(peer, setting, f"{share:.3f} accurate, {-tried[-1][1] / sample * 1e6:.0f} us each")
            if share >= 0.99:
                break
        *_, share, other = max(tried, key=lambda each: each[:2])
        own, theirs = np.multiply(fastest(run, other, budget=2), [1, count / sample])
        yield dict(problems=name, solver=peer, accurate=share, ms=1e3 * theirs, ratio=theirs / own)


def alone(name, count):
    """Seconds and the ends, for a process that leaves x64 off."""
    family = FAMILIES[name](count)
    run = functools.partial(ours(family), jnp.tile(family.x0, (count, 1)), jnp.asarray(family.data))
    x = np.asarray(run().x)
    return fastest(run, budget=1)[0], x


def in_float32(name, count):
    command = [sys.executable, "-m", __spec__.name, name, "--count", str(count), "--alone"]
    return pickle.loads(subprocess.check_output(command))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--sample", type=int, default=256, help="problems that peers are timed on")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", not flags.alone)
    if flags.alone:
        pickle.dump(alone(flags.names[0], flags.count), sys.stdout.buffer)
    else:
        each = (compare(name, flags.count, flags.sample, flags.peers) for name in flags.names)
        publish(flags.out, "constrained", table(list(itertools.chain(*each))))


if __name__ == "__main__":
    main()
