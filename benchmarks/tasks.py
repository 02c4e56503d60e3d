"""Problems for training on minibatches. Each has its data, its first parameters and its losses."""

import functools
import itertools
import pydoc_data.topics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from benchmarks.pinn import Poisson, network

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Task(NamedTuple):
    first: Callable
    """The first parameters, from a NumPy generator."""
    loss: Callable
    """Of the parameters and some rows."""
    rows: tuple
    held_out: tuple
    batch: int
    least: float = 0.0
    """The least training loss, where that is known not to be 0."""
    is_network: bool = True


def weights(rng, *shape, fan_in=None):
    return jnp.asarray(rng.normal(size=shape) / (fan_in or np.prod(shape[:-1])) ** 0.5, "f")


def layers(widths, rng):
    return [(weights(rng, a, b), jnp.zeros(b, "f")) for a, b in itertools.pairwise(widths)]


def forward(params, x, activation):
    for w, b in params[:-1]:
        x = activation(x @ w + b)
    return x @ params[-1][0] + params[-1][1]


def split(count, *arrays):
    arrays = [jnp.asarray(a, "f" if a.dtype.kind == "f" else "i") for a in arrays]
    return tuple(a[:count] for a in arrays), tuple(a[count:] for a in arrays)


def digits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return split(1400, images[order] / 16, labels[order])


def penalty(params):
    return 1e-4 * optax.tree.norm(params, squared=True)


def classifier():
    def loss(params, x, y):
        return cross_entropy(forward(params, x, jax.nn.relu), y).mean() + penalty(params)

    return Task(functools.partial(layers, [64, 32, 10]), loss, *digits(), 64)


def convolutional():
    def first(rng):
        return weights(rng, 3, 3, 1, 8), weights(rng, 3, 3, 8, 16), layers([64, 10], rng)

    def loss(params, x, y):
        x = x.reshape(-1, 8, 8, 1)
        for kernel in params[:2]:
            form = "NHWC", "HWIO", "NHWC"
            x = jax.lax.conv_general_dilated(x, kernel, (2, 2), "SAME", dimension_numbers=form)
            x = jax.nn.relu(x)
        scores = forward(params[2], x.reshape(len(x), -1), None)
        return cross_entropy(scores, y).mean() + penalty(params)

    return Task(first, loss, *digits(), 32)


def logit():
    """Its features have a condition number of 300, and so its Hessian one of 10⁵."""
    rng = np.random.default_rng(0)
    z, turn = rng.normal(size=(25_000, 50)), np.linalg.qr(rng.normal(size=(50, 50)))[0]
    x = z * np.logspace(0, -2.5, 50) @ turn
    y = (0.3 * z @ rng.normal(size=50) + rng.logistic(size=len(z)) > 0).astype(float)
    exact = LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cholesky")
    best = exact.fit(x[:20_000], y[:20_000]).coef_[0].astype("f")

    def loss(params, x, y):
        return optax.sigmoid_binary_cross_entropy(x @ params, y).mean()

    rows, held_out = split(20_000, x, y)
    least = float(loss(best, *rows))
    return Task(lambda _: jnp.zeros(50, "f"), loss, rows, held_out, 128, least, False)


def wave():
    x = np.random.default_rng(0).uniform(-1, 1, (25_000, 2))
    y = np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1] + x[:, 0])

    def loss(params, x, y):
        return jnp.mean((forward(params, x, jnp.tanh)[:, 0] - y) ** 2)

    return Task(functools.partial(layers, [2, 24, 24, 1]), loss, *split(20_000, x, y), 128)


def physics_informed():
    """Poisson's equation. Its points are so many that few are seen twice."""
    equation = Poisson()

    def loss(params, points):
        def solution(p):
            return jnp.prod(p * (1 - p)) * 16 * network(params, 2 * p - 1)

        return jnp.mean(jax.vmap(lambda p: equation.residual(solution, p))(points) ** 2)

    points = np.random.default_rng(0).uniform(0, 1, (205_000, 2))
    return Task(functools.partial(layers, [2, 16, 16, 16, 1]), loss, *split(200_000, points), 64)


def transformer(width=32, context=16):
    """One block that predicts the next character of Python's language reference."""
    text = " ".join(" ".join(pydoc_data.topics.topics.values()).lower().split())
    codes = np.frombuffer(text.encode("ascii", "ignore"), np.uint8).astype(int)
    codes = np.where((codes >= 97) & (codes < 123), codes - 96, np.where(codes == 32, 0, 27))
    pieces = codes[: len(codes) // (context + 1) * (context + 1)].reshape(-1, context + 1)
    pieces = np.random.default_rng(0).permutation(pieces)

    def first(rng):
        return {
            "letters": weights(rng, 28, width, fan_in=1),
            "places": weights(rng, context, width, fan_in=1),
            "attention": [weights(rng, width, width) for _ in range(4)],
            "mixing": layers([width, 2 * width, width], rng),
            "scores": weights(rng, width, 28),
        }

    def loss(params, pieces):
        x = params["letters"][pieces[:, :-1]] + params["places"]
        *inward, outward = params["attention"]
        heads = ((jax.nn.standardize(x) @ w).reshape(len(x), context, 2, -1) for w in inward)
        x += jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape) @ outward
        x += forward(params["mixing"], jax.nn.standardize(x), jax.nn.relu)
        return cross_entropy(jax.nn.standardize(x) @ params["scores"], pieces[:, 1:]).mean()

    return Task(first, loss, *split(len(pieces) - 2000, pieces), 16)


TASKS = {
    "digits": classifier,
    "digits, convolutional": convolutional,
    "ill-conditioned logit": logit,
    "wave": wave,
    "physics-informed": physics_informed,
    "transformer": transformer,
}
