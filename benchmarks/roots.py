"""`root` beside SciPy and optimistix: bracketed cases, square systems, and batches."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.optimize.elementwise import find_root

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table

_I = np.arange(1, 21)


def _flat_middle(x, _):
    return jnp.where(x == 0, 0, x * jnp.exp(-1 / jnp.where(x == 0, 1, x) ** 2))


def _steep_step(x, n):
    return jnp.exp(500 * (n + 1) * jnp.clip(x, 0, 2e-3 / (n + 1))) - 1.859


# The 15 families of Alefeld, Potra and Shi (ACM TOMS 21, 1995, 327–344): the function of x and its
# parameters, those parameters, and the bracket.
FAMILIES = [
    (lambda x, _: jnp.sin(x) - x / 2, [0], (np.pi / 2, np.pi)),
    (
        lambda x, _: -2 * jnp.sum((2 * _I - 5.0) ** 2 / (x - _I**2.0) ** 3),
        range(10),
        (_I[:10] ** 2 + 1e-9, _I[1:11] ** 2 - 1e-9),
    ),
    (lambda x, p: p[0] * x * jnp.exp(p[1] * x), [(-40, -1), (-100, -2), (-200, -3)], (-9, 31)),
    (
        lambda x, p: jnp.abs(x) ** p[0] - p[1],
        [(n, a) for a in (0.2, 1) for n in range(4, 13, 2)] + [(n, 1) for n in range(8, 15, 2)],
        (np.repeat([0, -0.95], [10, 4]), np.repeat([5, 4.05], [10, 4])),
    ),
    (lambda x, _: jnp.sin(x) - 0.5, [0], (0, 1.5)),
    (
        lambda x, n: 2 * x * jnp.exp(-n) - 2 * jnp.exp(-n * x) + 1,
        [*range(1, 6), *range(20, 101, 20)],
        (0, 1),
    ),
    (lambda x, n: (1 + (1 - n) ** 2) * x - (1 - n * x) ** 2, [5, 10, 20], (0, 1)),
    (lambda x, n: x**2 - (1 - x) ** n, [2, 5, 10, 15, 20], (0, 1)),
    (lambda x, n: (1 + (1 - n) ** 4) * x - (1 - n * x) ** 4, [1, 2, 4, 5, 8, 15, 20], (0, 1)),
    (lambda x, n: jnp.exp(-n * x) * (x - 1) + x**n, [1, 5, 10, 15, 20], (0, 1)),
    (lambda x, n: (n * x - 1) / ((n - 1) * x), [2, 5, 15, 20], (0.01, 1)),
    (lambda x, n: x ** (1 / n) - n ** (1 / n), [*range(2, 7), *range(7, 34, 2)], (1, 100)),
    (_flat_middle, [0], (-1, 4)),
    (
        lambda x, n: n / 20 * jnp.where(x <= 0, -1, x / 1.5 + jnp.sin(x) - 1),
        range(1, 41),
        (-1000, np.pi / 2),
    ),
    (_steep_step, [*range(20, 41), *range(100, 1001, 100)], (-1000, 1e-4)),
]


def bracketed():
    """Whether each case has SciPy's root, and the evaluations of both."""
    found = []
    for fun, parameters, bracket in FAMILIES:
        parameters, each = np.array(parameters, float), jax.jit(jax.vmap(fun))
        ends = [np.broadcast_to(np.array(end, float), len(parameters)) for end in bracket]
        ours = jaxvq.root(fun, args=(parameters,), bracket=ends, in_axes=0)
        rows = np.arange(len(parameters))

        def of_some(x, some, each=each, parameters=parameters, rows=rows):
            every = np.ones(len(rows))
            every[some.astype(int)] = x
            return np.asarray(each(every, parameters))[some.astype(int)]

        theirs = find_root(of_some, ends, args=(rows,))
        is_right = np.isclose(ours.x, theirs.x, 1e-12, 1e-15) | (np.asarray(ours.fun) == 0)
        found.append([ours.success & is_right, ours.nfev, theirs.nfev])
    return np.concatenate(found, axis=1)


def square_systems(most=12):
    import sif2jax

    for problem in sif2jax.nonlinear_equations_problems:
        if np.size(problem.y0) <= most and getattr(problem, "bounds", None) is None:
            equalities, others = jax.eval_shape(problem.constraint, problem.y0)
            if others is None and equalities.size == np.size(problem.y0):
                yield problem


def systems():
    """A root is judged in the problem's own units: each residual is below 1e-8 of its terms."""
    import optimistix as optx

    counts, rng = {}, np.random.default_rng(0)
    for problem in square_systems():
        y0 = np.asarray(problem.y0, float)

        def fun(x, units, problem=problem):
            return problem.constraint(x * units[0])[0].ravel() / units[1]

        value, slopes = jax.jit(fun), jax.jit(jax.jacfwd(fun))
        plain = np.ones((2, y0.size))

        def by_scipy(method, x, units, value=value, slopes=slopes):
            found = scipy.optimize.root(value, x, (units,), method, lambda *a: np.array(slopes(*a)))
            return found.x, found.success

        def by_optimistix(solver, fun=fun):
            @jax.jit
            def run(start, scales):
                found = optx.root_find(fun, solver, start, scales, max_steps=2000, throw=False)
                return found.value, found.result == optx.RESULTS.successful

            return run

        solvers = {
            "jaxvq": lambda x, units, fun=fun: ((a := jaxvq.root(fun, x, (units,))).x, a.success),
            "SciPy, hybr": lambda *a, solve=by_scipy: solve("hybr", *a),
            "SciPy, lm": lambda *a, solve=by_scipy: solve("lm", *a),
            "optimistix, Newton": by_optimistix(optx.Newton(1e-10, 1e-10)),
            "optimistix, Levenberg–Marquardt": by_optimistix(optx.LevenbergMarquardt(1e-10, 1e-10)),
        }
        for kind, units in ("own", plain), ("random", 10 ** rng.uniform(-6, 6, plain.shape)):
            for name, solve in solvers.items():
                x, claims = solve(y0 / units[0], units)
                x = np.asarray(x) * units[0]
                terms = 1 + np.abs(slopes(x, plain)) @ np.abs(x)
                holds = np.all(np.abs(value(x, plain)) <= np.minimum(1e-8 * terms, 1e-4))
                row = counts.setdefault(name, {"solver": name})
                for label, flag in ("solved", holds), ("false", not holds):
                    key = f"{label}, {kind} units"
                    row[key] = row.get(key, 0) + bool(claims and flag)
                if name == "jaxvq" and not (claims and holds):
                    note(problem.name, kind, "FALSE" if claims else "fails")
        counts["jaxvq"]["of"] = counts["jaxvq"].get("of", 0) + 1
    return counts["jaxvq"].pop("of"), list(counts.values())


def batches(count=100_000):
    import optimistix as optx

    rng = np.random.default_rng(0)
    mean, e = rng.uniform(0, 2 * np.pi, count), rng.uniform(0, 0.8, count)

    def kepler(x, mean, e, xp=jnp):
        return x - e * xp.sin(x) - mean

    def arm(x, target):
        angles = jnp.cumsum(x)
        return jnp.stack([jnp.sum(jnp.cos(angles)), jnp.sum(jnp.sin(angles))]) - target

    def newton(fun):
        solver = optx.Newton(1e-12, 1e-12)
        return jax.jit(jax.vmap(lambda x, a: optx.root_find(fun, solver, x, a, throw=False).value))

    first = np.tile([0.3, 1.2], (count, 1))
    targets = np.asarray(jax.vmap(arm, (0, None))(first + rng.uniform(-0.3, 0.3, first.shape), 0))
    for_kepler, for_arm = newton(lambda x, a: kepler(x, *a)), newton(arm)
    races = {
        "Kepler's equation, bracketed": (
            lambda: jaxvq.root(kepler, args=(mean, e), bracket=(mean - 1, mean + 1), in_axes=0).x,
            lambda: for_kepler(mean, (mean, e)),
            lambda: find_root(lambda *a: kepler(*a, np), (mean - 1, mean + 1), args=(mean, e)).x,
        ),
        "an arm of two joints": (
            lambda: jaxvq.root(arm, first, (targets,), in_axes=0).x,
            lambda: for_arm(first, targets),
        ),
    }
    for name, runs in races.items():
        for run in runs[1:]:
            np.testing.assert_allclose(run(), runs[0](), atol=1e-9)
        ours, *peers = fastest(*runs, budget=2.0)
        yield {"batch": name, "µs each": 1e6 * ours / count, "faster by": min(peers) / ours}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_output_flag(parser)
    out = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    solved, ours, theirs = bracketed()
    first = (
        f"Of Alefeld, Potra and Shi's {solved.size} cases, {solved.sum()} are solved, in "
        f"{ours.sum()} evaluations. SciPy's `find_root` takes {theirs.sum()}, and fewer in "
        f"{np.sum(theirs < ours)} cases."
    )
    note(first)
    speeds = table(list(batches()))
    note(speeds)
    count, rows = systems()
    publish(out, "roots", first, f"Of {count} square systems:", table(rows), speeds)


if __name__ == "__main__":
    main()
