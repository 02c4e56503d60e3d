"""Physics-informed networks in float64: every rule beside `optax.lbfgs` and Adam."""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxvq
from benchmarks.measure import add_output_flag, note, publish, table

WIDTHS, VISCOSITY = (2, 16, 16, 16, 1), 0.1
RULES = ["ssbroyden", "ssbfgs", "vbfgs", "bfgs", "vdfp", "dfp"]
BASE = "optax.lbfgs"


def first_params(rng):
    return [
        (jnp.asarray(rng.normal(0, np.sqrt(2 / (a + b)), (a, b))), jnp.zeros(b))
        for a, b in itertools.pairwise(WIDTHS)
    ]


def network(params, point):
    for weights, bias in params[:-1]:
        point = jnp.tanh(point @ weights + bias)
    return (point @ params[-1][0] + params[-1][1])[0]


def along(axis, fun):
    return lambda point: jax.jvp(fun, (point,), (jnp.eye(2)[axis],))[1]


class Poisson:
    """−Δu = 8π² sin 2πx sin 2πy on the unit square, with u = 0 on its edge."""

    low, high, points = (0, 0), (1, 1), 500

    def guess(self, params, p):
        return jnp.prod(p * (1 - p)) * 16 * network(params, 2 * p - 1)

    def residual(self, u, p):
        return along(0, along(0, u))(p) + along(1, along(1, u))(p) + 8 * jnp.pi**2 * self.exact(p)

    def exact(self, p):
        return jnp.prod(jnp.sin(2 * jnp.pi * p))


class Burgers:
    """u_t + u·u_x = ν·u_xx on [−1, 1] × [0, 1], from u = −sin πx, with u = 0 at x = ±1."""

    # With fewer points, the error comes from the gaps between them at the steep front.
    low, high, points = (-1, 0), (1, 1), 1500

    def guess(self, params, p):
        return -jnp.sin(jnp.pi * p[0]) + p[1] * (1 - p[0] ** 2) * network(params, p)

    def residual(self, u, p):
        return along(1, u)(p) + u(p) * along(0, u)(p) - VISCOSITY * along(0, along(0, u))(p)

    def exact(self, p):
        """The Cole–Hopf solution, by Gauss–Hermite quadrature."""
        nodes, weights = np.polynomial.hermite.hermgauss(100)
        source = jnp.pi * (p[0] - jnp.sqrt(4 * VISCOSITY * p[1]) * nodes)
        weights = weights * jnp.exp(-jnp.cos(source) / (2 * jnp.pi * VISCOSITY))
        return -jnp.sum(weights * jnp.sin(source)) / jnp.sum(weights)


def trainer(name, equation):
    """(init, a jitted function that runs until a number of evaluations)."""
    if name == BASE:
        optimiser = optax.lbfgs(memory_size=30)
    elif name == "Adam":
        optimiser = optax.adam(optax.exponential_decay(1e-2, 2000, 0.3))
    else:
        optimiser = jaxvq.quasi_newton(name)

    @jax.jit
    def train(carry, points, until):
        def loss(params):
            def residual(p):
                return equation.residual(lambda p: equation.guess(params, p), p)

            return jnp.mean(jax.vmap(residual)(points) ** 2)

        def step(carry):
            params, state, count = carry
            if name == BASE:
                value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
                extra = dict(value=value, grad=grad, value_fn=loss)
            else:
                value, grad = jax.value_and_grad(loss)(params)
                extra = {} if name == "Adam" else dict(value=value)
            updates, state = optimiser.update(grad, state, params, **extra)
            count += jnp.maximum(state[-1].info.num_linesearch_steps, 1) if name == BASE else 1
            return optax.apply_updates(params, updates), state, count

        return lax.while_loop(lambda carry: carry[2] < until, step, carry)

    return optimiser.init, train


def error_of(equation):
    axes = np.linspace(equation.low, equation.high, 41).T
    grid = np.array(list(itertools.product(*axes)))
    exact = jax.vmap(equation.exact)(grid)

    @jax.jit
    def error(params):
        guess = jax.vmap(equation.guess, (None, 0))(params, grid)
        return jnp.linalg.norm(guess - exact) / jnp.linalg.norm(exact)

    return error


def race(equation, names, seeds, evaluations):
    """For each optimiser, an array of shape (seeds, marks, 3): evaluations, seconds and error."""
    error, curves = error_of(equation), {}
    for name in names:
        (init, train), rows = trainer(name, equation), []
        # The peers' steps are cheaper, so they run on until they have had our time as well.
        marks = np.arange(1, 21 if name in RULES else 41) * evaluations // 20
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            params = first_params(rng)
            points = rng.uniform(equation.low, equation.high, (equation.points, 2))
            carry, spent = (params, init(params), jnp.zeros((), int)), 0.0
            for _ in range(2):
                carry = jax.block_until_ready(train(carry, points, np.int64(0)))
            for mark in marks:
                began = time.perf_counter()
                carry = jax.block_until_ready(train(carry, points, mark))
                spent += time.perf_counter() - began
                best = jaxvq.best_params(carry[1]) if name in RULES else carry[0]
                rows.append((int(carry[2]), spent, float(error(best))))
            note(type(equation).__name__, name, seed, rows[-1])
        curves[name] = np.reshape(rows, (seeds, -1, 3))
    return curves


def summary(problem, curves):
    def error_at(name, column, where):
        """The geometric mean over seeds of the lowest error up to there, or None if unreached."""
        runs = curves[name]
        if runs[:, -1, column].mean() < 0.99 * where:
            return None
        lows = [np.log(np.minimum.accumulate(run[:, 2])) for run in runs]
        logs = [np.interp(where, run[:, column], low) for run, low in zip(runs, lows, strict=True)]
        return float(np.exp(np.mean(logs)))

    for name, runs in curves.items():
        evaluations, spent, _ = runs[:, 19].mean(axis=0)
        error, at_time = error_at(name, 0, evaluations), error_at(BASE, 1, spent)
        yield {
            "equation": problem,
            "optimiser": name,
            "error": f"{error:.1e}",
            "seconds": spent,
            "L-BFGS's error / this, equal evaluations": error_at(BASE, 0, evaluations) / error,
            "the same, equal time": at_time and at_time / error,
        }


def draw(figure, races):
    figure.set_size_inches(10, 3.2 * len(races))
    grid = figure.subplots(len(races), 2, sharey="row", squeeze=False)
    for panels, (problem, curves) in zip(grid, races.items(), strict=True):
        for column, axes in enumerate(panels):
            for name, runs in curves.items():
                x, errors = runs[:, :, column].mean(axis=0), runs[:, :, 2]
                axes.semilogy(x, np.exp(np.log(errors).mean(axis=0)), label=name)
                axes.fill_between(x, errors.min(axis=0), errors.max(axis=0), alpha=0.15)
            axes.set(title=problem, xlabel=["evaluations", "seconds"][column])
        panels[0].set_ylabel("relative L2 error")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rules", nargs="+", default=RULES, choices=RULES)
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = [*flags.rules, BASE, "Adam"]
    races = {
        kind.__name__: race(kind(), names, flags.seeds, flags.evaluations)
        for kind in (Poisson, Burgers)
    }
    rows = [row for item in races.items() for row in summary(*item)]
    publish(flags.out, "pinn", table(rows), draw=lambda figure: draw(figure, races))


if __name__ == "__main__":
    main()
