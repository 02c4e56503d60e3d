"""Logistic regression on the Wisconsin breast cancer data, in float32, in each way of calling."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxvq
from benchmarks.measure import add_output_flag, publish, table

CALLS = 300
WAYS = ["gradient", "gradient and value", "whole search", "learning rate 0.5"]


def loss_of(params, features, signs, xp=jnp):
    margins = signs * (features @ params[:-1] + params[-1])
    return (xp.sum(xp.logaddexp(0, -margins)) + xp.sum(params[:-1] ** 2) / 2) / len(signs)


def train(way, loss, size):
    """After each call: the evaluations and seconds so far, and the best parameters."""
    optimiser = jaxvq.vbfgs(0.5 if way == WAYS[3] else None)

    @jax.jit
    def step(params, state):
        if way == "whole search":
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            extra = dict(value=value, grad=grad, value_fn=loss)
        else:
            value, grad = jax.value_and_grad(loss)(params)
            extra = dict(value=value) if way == "gradient and value" else {}
        updates, state = optimiser.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = jnp.zeros(size, jnp.float32)
    state, spent = optimiser.init(params), 0.0
    step(*step(params, state))
    for call in range(1, CALLS + 1):
        began = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state))
        spent += time.perf_counter() - began
        evaluations = max(call, int(state.lane.nfev)) if way == "whole search" else call
        yield evaluations, spent, np.asarray(jaxvq.best_params(state), float)


def draw(figure, curves):
    figure.set_size_inches(9, 3.2)
    for column, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for way, curve in curves.items():
            axes.loglog(curve[:, column], curve[:, 2], label=way)
        axes.set_xlabel(["evaluations", "seconds"][column])
    figure.axes[0].set_ylabel("largest error of a coefficient")
    figure.axes[0].legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_output_flag(parser)
    flags = parser.parse_args()
    features, labels = load_breast_cancer(return_X_y=True)
    data = (features - features.mean(axis=0)) / features.std(axis=0), 2.0 * labels - 1
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*data)
    optimum, single = np.append(fit.coef_, fit.intercept_), [a.astype(np.float32) for a in data]
    curves, rows = {}, []
    for way in WAYS:
        run = list(train(way, lambda params: loss_of(params, *single), optimum.size))
        curve = curves[way] = np.array([(*cost, np.abs(x - optimum).max()) for *cost, x in run])
        near = curve[curve[:, 2] < 1e-3, 0]
        rows.append(
            {
                "way of calling": way,
                "evaluations until within 1e-3": int(near[0]) if near.size else None,
                "last error of a coefficient": f"{curve[-1, 2]:.0e}",
                "loss above scikit-learn's": (
                    f"{loss_of(run[-1][2], *data, np) - loss_of(optimum, *data, np):.0e}"
                ),
            }
        )
    publish(flags.out, "logistic", table(rows), draw=lambda figure: draw(figure, curves))


if __name__ == "__main__":
    main()
