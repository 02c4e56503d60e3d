"""Solving a random case, and comparing what comes back with plain JAX on the untouched function."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxvq
from jaxvq._common.arrays import x64
from jaxvq._common.jaxprs import in_haste
from tests.compiler.levers import poisoned, vectors

TOLERANCE = {"float32": 1e-3, "float64": 1e-9}


def disagreement(case, engine="native"):
    """What is wrong with the solves of this case, if anything. A warning counts too."""
    with (
        x64(case.dtype == "float64"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        poisoned(),
        vectors(case.vector_bytes, case.lanes),
        warnings.catch_warnings() if engine == "native" else contextlib.nullcontext(),
    ):
        if engine == "native":
            warnings.filterwarnings("error", "jaxvq's compiler")
        terms, (starts, shared, own) = case.terms(), case.arrays()
        plain = _reference(terms)
        compiled = in_haste(jax.jit(plain).lower(starts[0], shared, [a[0] for a in own]))
        options = {"engine": engine, **dict(case.options)}
        # After one step the gradient is large. At the end, lanes have parted and been refilled.
        for maxiter in 1, 15:
            try:
                result = _solve(case, terms, starts, shared, own, maxiter=maxiter, **options)
            except Exception as error:
                return f"{error!r:.500}"
            for row in sorted({0, case.count // 2, case.count - 1}):
                one = jax.tree.map(lambda a, k=row: np.asarray(a)[k], result)
                data = shared, [a[row] for a in own]
                # XLA has faults too: it merges two dynamic slices, and forgets to clamp the first.
                # So JAX's operations, run one by one, have the last word.
                if _compare(case, one, compiled, *data, 50) and (
                    fault := _compare(case, one, plain, *data, 1)
                ):
                    return f"problem {row}, with maxiter={maxiter}: {fault}"
    return None


def shrink(case):
    """A case that still disagrees, but not once anything more is taken from it."""
    while smaller := next(filter(disagreement, case.smaller()), None):
        case = smaller
    return case


def _residuals(terms, x, shared, own):
    return jnp.concatenate([terms(x, shared, own), x / 2])


def _solve(case, terms, starts, shared, own, **options):
    """The result, with a batch axis."""
    residuals = lambda x, shared, own: _residuals(terms, x, shared, own)
    cost = lambda *args: jnp.sum(residuals(*args) ** 2) / 2
    if case.call == "minimize":
        result = jaxvq.minimize(cost, starts[0], (shared, tuple(a[0] for a in own)), **options)
        return jax.tree.map(lambda a: np.asarray(a)[None], result)
    if case.call == "curve_fit":
        model = lambda own, *x: residuals(jnp.stack(x), jax.tree.map(jnp.asarray, shared), own)
        zeros = np.zeros((case.count, 2 * case.n), case.dtype)
        return jaxvq.curve_fit(model, own, zeros, starts, None, True, batch_axes=1, **options)
    if case.call == "least_squares":
        return jaxvq.least_squares(
            residuals, starts, (shared, own), in_axes=(0, None, 0), **options
        )
    return jaxvq.minimize_batch(cost, starts, (shared, own), in_axes=(0, None, 0), **options)


def _reference(terms):
    """A function that gives the Jacobian and the residuals."""
    twice = lambda *case: (_residuals(terms, *jax.tree.map(jnp.asarray, case)),) * 2
    return jax.jacfwd(twice, has_aux=True)


def _compare(case, result, reference, shared, own, tries):
    """Where the two differ, some point nearby must explain it, as on a kink or a jump."""
    rng, tolerance = np.random.default_rng(0), TOLERANCE[case.dtype]
    nudge = lambda a: np.asarray(a + rng.normal(size=a.shape) * tolerance / 300, a.dtype)
    inputs = result.x, shared, own
    claimed, expected = _numbers(case, result, *reference(*inputs))
    low = high = expected
    for _ in range(tries):
        slack = tolerance * (1 + np.abs(expected).max()) + 4 * (high - low)
        if np.all((low - slack <= claimed) & (claimed <= high + slack)):
            return None
        nearby = _numbers(case, result, *reference(*jax.tree.map(nudge, inputs)))[1]
        low, high = np.minimum(low, nearby), np.maximum(high, nearby)
    return f"{claimed}, where JAX gives {expected}"


def _numbers(case, result, jacobian, residuals):
    """What the result says, and what it should."""
    jacobian, residuals = np.float64(jacobian), np.float64(residuals)
    cost = residuals @ residuals / 2
    if isinstance(result, jaxvq.Result):
        return np.append(result.fun, result.jac), np.append(cost, residuals @ jacobian)
    free = (result.active_mask == 0) & result.success
    variance = 1 if case.call == "curve_fit" else 2 * cost / result.dof
    covariance = variance * np.linalg.inv(jacobian[:, free].T @ jacobian[:, free])
    return np.append(result.cost, result.covariance[free][:, free]), np.append(cost, covariance)
