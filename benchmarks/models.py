"""What a model in NumPy costs beside the same in `jax.numpy`, and what the care for 0·∞ costs."""

import argparse
import contextlib
import functools
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table
from jaxvq._tracing import objective

X = np.linspace(0.1, 10, 64)


def models(xp):
    """Each with its true parameters. None has a derivative of 0·∞ on these data."""
    return {
        "decay": (lambda x, a, k, c: a * xp.exp(-k * x) + c, [3, 0.7, 1]),
        "peak": (
            lambda x, a, m, w, c: a * xp.exp(-((x - m) ** 2) / (2 * w**2)) + c,
            [3, 5, 1.2, 1],
        ),
        "logistic": (lambda x, a, k, m: a / (1 + xp.exp(-k * (x - m))), [3, 1.5, 5]),
        "Hill": (lambda x, a, e, h: a / (1 + xp.power(x / e, h)), [3, 3, 1.5]),
    }


def calls(model, truth, count):
    """A fit of one curve, one of a batch, and the batch as sums of squares."""
    noise = np.random.default_rng(0).normal(0, 0.05, (count, X.size))
    y, start = np.float32(model(X, *truth) + noise), 1.2 * np.float32(truth)

    def squares(p, y):
        return ((model(X, p[0], p[1], *p[2:]) - y) ** 2).sum()

    return {
        "one curve": functools.partial(jaxvq.curve_fit, model, X, y[0], start),
        "batch": functools.partial(jaxvq.curve_fit, model, X, y, start),
        "minimize": functools.partial(
            jaxvq.minimize_batch, squares, start, (y[: count // 4],), in_axes=(None, 0)
        ),
    }


def by_the_chain_rule(call):
    """The same call with JAX's own derivatives, and compiled programs of its own."""
    changes = {"with_limits": lambda function, x: function(x), "_OBJECTIVES": objective.Recent()}

    def plain():
        with contextlib.ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(mock.patch.object(objective, name, value))
            return call()

    return plain


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small part, as a check")
    add_output_flag(parser)
    flags, rows = parser.parse_args(), []
    count, budget = (400, 0.01) if flags.quick else (40_000, 2)
    for name in list(models(np))[: 1 if flags.quick else None]:
        in_numpy, in_jax = (calls(*models(xp)[name], count) for xp in (np, jnp))
        rows.append({"model": name})
        for title, pair in {
            "NumPy: one curve": (in_numpy["one curve"], in_jax["one curve"]),
            "NumPy: batch": (in_numpy["batch"], in_jax["batch"]),
            "limits: `curve_fit`": (in_jax["batch"], by_the_chain_rule(in_jax["batch"])),
            "limits: `minimize_batch`": (in_jax["minimize"], by_the_chain_rule(in_jax["minimize"])),
        }.items():
            assert all(np.mean(call().success) > 0.99 for call in pair)
            ours, theirs = fastest(*pair, budget=budget)
            rows[-1][title] = f"{ours / theirs:.2f}"
            note(name, title, f"{1e3 * ours:.2f} ms beside {1e3 * theirs:.2f} ms")
    publish(flags.out, "models", table(rows))


if __name__ == "__main__":
    main()
