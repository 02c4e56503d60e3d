"""Random models in everyday NumPy, pandas and `scipy.stats` have SciPy's answers.

`python -m tests.tracing.test_everyday_numpy` counts those that stay compiled.
"""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import special, stats

import jaxvq
from tests.support import slow

pytestmark = pytest.mark.usefixtures("x64_off", "standard_promotion")

T, COUNT = np.linspace(0.1, 4, 24), 200

FIRSTS = [
    "y = a * np.exp(-b * t)",
    "y = a * t + b",
    "y = np.polyval([a, b], t)",
    "y = a * stats.norm.cdf(t, 2, b)",
    "y = a * stats.gamma.pdf(t, 2, scale=b)",
    "y = a * stats.lognorm(b).sf(t)",
    "y = np.zeros_like(t); y += a * special.erf(b * t)",
    "y = np.array([a * s / (b + s) for s in t])",
    "y = np.column_stack([t, np.sin(t)]).dot([a, b])",
]

CHANGES = [
    "y = y + c * t",
    "y += c",
    "y[::2] += c",
    "tail = y[12:]; tail *= c",
    "alias = y; alias -= c * t",
    "copy = y.copy(); copy *= c; y = y + copy * t",
    "y.reshape(4, 6)[1] += c",
    "y.reshape(4, 6).T[2] *= c",
    "np.ravel(y)[:5] += c",
    "part = np.split(y, 2)[0]; part += c * t[:12]",
    "for row in y.reshape(2, 12): row += c * t[:12] ** 2",
    "y[t > 2] *= c",
    "y[[1, 1, 3]] += c",
    "np.add.at(y, [1, 1, 3], c)",
    "np.multiply(y, 1 + c * t**2, out=y)",
    "y[1:] += c * y[:-1]",
    "y = np.cumsum(y) / 9 + c * np.cos(t)",
    "y = y + np.convolve(y, [c, 0, 0.1], 'same')",
    "y = y + c * np.gradient(y * t, t)",
    "y = np.where(t < 1, c * y, y)",
    "y = y + np.interp(t, [0, 2, 5], [0, c, 0])",
    "y = y + np.piecewise(t, [t > 1], [lambda s: c * (s - s[0]) ** 2])",
    "z = np.roll(t, 5) * c; z.sort(); y = y + z**2",
    "y = y + c * t.astype(int)",
    "y = y + (c * np.arange(24) ** 8 / 1e11)",
    "z = y + 0j; z.imag = c * t**2; y = np.abs(z)",
    "y = y + stats.norm.pdf(t, 2, c)",
    "y = y + stats.t.logpdf(t, 4, 1, c)",
    "y = y + stats.logistic(c, 0.3).cdf(t)",
    "y = (y + c * pd.Series(t**2)).to_numpy(copy=True)",
    "y = (pd.Series(y) + c * pd.Series(t**2)[::-1]).values.copy()",
    "y = y + t**2 * (c * pd.Series(t)).std()",
    "y = y + np.linalg.eigvalsh([[2, 0], [c, 1]])[1] * t**2",
    "y = y + math.sqrt(c) * t**2",
    "y = y + (c if c > 0 else 0) * np.cos(t)",
]


def random_model(seed):
    rng = np.random.default_rng(seed)
    lines = [rng.choice(FIRSTS), *rng.choice(CHANGES, rng.integers(1, 3))]
    source = (
        "def model(t, a, b, c):\n" + "".join(f"    {line}\n" for line in lines) + "    return y"
    )
    exec(source, scope := dict(np=np, pd=pd, stats=stats, special=special, math=math))
    return scope["model"], source


def fit_and_compare(seed):
    """Whether it stayed compiled."""
    model, source = random_model(seed)
    y = model(T, 1.3, 0.8, 1.2) + np.random.default_rng(seed).normal(0, 1e-3, T.size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jaxvq.curve_fit(model, T, y, [1, 1, 1])
        theirs, covariance = scipy.optimize.curve_fit(model, T, y, [1, 1, 1])
    assert fit.success, source
    # Where a parameter is redundant, only the curve is determined.
    np.testing.assert_allclose(model(T, *fit.x), model(T, *theirs), atol=1e-5, err_msg=source)
    if np.all(np.diag(covariance) < 1):
        np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, 1e-3, err_msg=source)
    return not any("on the host" in str(each.message) for each in caught)


@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, COUNT))])
def test_a_random_model_has_scipys_answer(seed):
    fit_and_compare(seed)


if __name__ == "__main__":
    print(f"{sum(map(fit_and_compare, range(COUNT)))} of {COUNT} stayed compiled")
