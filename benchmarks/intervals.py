"""Profile intervals beside iminuit and lmfit, and shared parameters beside SciPy."""

import argparse
import functools
import inspect
import warnings

import iminuit
import jax
import lmfit
import numba
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxvq
from benchmarks.measure import add_output_flag, fastest, note, publish, table, timed

T, LEVEL = np.linspace(0.1, 5, 25), 0.6827

# Each model with its truth, its noise and its lower bounds.
MODELS = {
    "line": (lambda t, a, b: a + b * t, [1, 2], 0.3, -np.inf),
    "lifetime": (lambda t, a, life: a * np.exp(-t / life), [3, 1], 0.5, 0),
    "decay to a floor": (lambda t, a, k, c: a * np.exp(-k * t) + c, [3, 1, 0.02], 0.2, 0),
    "peak": (lambda t, a, m, w: a * np.exp(-(((t - m) / w) ** 2)), [2, 2.5, 0.6], 0.4, 0),
    "weak peak": (lambda t, a, c: a * np.exp(-((t - 2) ** 2)) + c, [0.1, 1], 0.4, 0),
    "saturation": (lambda t, v, k: v * t / (k + t), [3, 2], 0.2, 0),
    "unsaturated": (lambda t, v, k: v * t / (k + t), [30, 80], 0.2, 0),
    "logistic": (lambda t, a, k, m: a / (1 + np.exp(-k * (t - m))), [2, 3, 2], 0.25, 0),
    "power": (lambda t, a, n: a * t**n, [1, 0.5], 0.3, -np.inf),
    "wave": (lambda t, a, w, p: a * np.sin(w * t + p), [1, 3, 0.5], 0.4, -np.inf),
}


def by_minos(model, y, noise, start, least):
    minuit = iminuit.Minuit(lambda p: np.sum(((model(T, *p) - y) / noise) ** 2), start)
    minuit.limits, minuit.tol, minuit.strategy = [(least, np.inf)] * len(start), 1e-4, 2
    minuit.migrad().minos(cl=LEVEL)
    ends = [
        (a.lower if a.lower_valid else np.nan, a.upper if a.upper_valid else np.nan)
        for a in minuit.merrors.values()
    ]
    return np.array(minuit.values) + np.transpose(ends)


def by_lmfit(model, y, start, least):
    names, parameters = list(inspect.signature(model).parameters)[1:], lmfit.Parameters()
    for name, value in zip(names, start, strict=True):
        parameters.add(name, max(value, least + 1e-3), min=least)
    fitter = lmfit.Minimizer(lambda p: model(T, **p.valuesdict()) - y, parameters)
    try:
        found = lmfit.conf_interval(fitter, fitter.leastsq(xtol=1e-12, ftol=1e-12), sigmas=[LEVEL])
    except (lmfit.minimizer.MinimizerException, ValueError):
        return np.full((2, len(names)), np.nan)
    return np.transpose([(found[name][0][1], found[name][-1][1]) for name in names])


def agreement():
    for name, (model, truth, noise, least) in MODELS.items():
        y = np.random.default_rng(1).normal(model(T, *truth), noise)
        known, estimated = (
            jaxvq.curve_fit(model, T, y, truth, noise, flag, bounds=(least, np.inf), level=LEVEL)
            for flag in (True, False)
        )
        ends = np.array([known.lower, known.upper])
        row = {
            "model": name,
            "ends on a bound": np.sum(ends == least),
            "open": np.isinf(ends).sum(),
        }
        row["ends on a bound"] *= np.isfinite(least)
        start = np.asarray(known.x)
        peers = {"MINOS": (known, by_minos(model, y, noise, start, least))}
        peers["lmfit"] = estimated, by_lmfit(model, y, start, least)
        for peer, (fit, theirs) in peers.items():
            ours = np.array([fit.lower, fit.upper])
            is_compared = np.isfinite(ours) & np.isfinite(theirs)
            gaps = np.abs(ours - theirs) / np.asarray(fit.stderr)
            row[f"most from {peer}, in errors"] = (
                float(gaps[is_compared].max()) if is_compared.any() else None
            )
            row[f"{peer} lacks"] = int(np.sum(np.isfinite(ours) & ~np.isfinite(theirs)))
        note(row)
        yield row


def toys(count=10_000, sample=200):
    t, truth = np.linspace(0, 4, 40), np.array([20, 1.0, 2])
    counts = np.random.default_rng(0).poisson(
        truth[0] * np.exp(-t / truth[1]) + truth[2], (count, 40)
    )
    counts = counts.astype(float)

    def ours():
        model = lambda t, a, life, floor: a * np.exp(-t / life) + floor  # noqa: E731
        return jaxvq.curve_fit(
            model, t, counts, truth, loss="poisson", bounds=(0, np.inf), level=LEVEL
        )

    @numba.njit
    def cost(y, p):
        mean = p[0] * np.exp(-t / p[1]) + p[2]
        return 2 * np.sum(mean - y * np.log(mean))

    def theirs():
        for y in counts[:sample]:
            minuit = iminuit.Minuit(functools.partial(cost, y), truth)
            minuit.limits, minuit.strategy = [(1e-9, np.inf)] * 3, 0
            if minuit.migrad().valid:
                minuit.minos()

    fit, _ = ours(), theirs()
    covered = np.mean((fit.lower < truth) & (truth < fit.upper), axis=0)
    our_time, their_time = fastest(ours, theirs)
    return (
        f"Over {count:,} Poisson decays, the intervals of the height, lifetime and floor cover "
        f"{', '.join(f'{a:.1%}' for a in covered)}, and {np.isnan([fit.lower, fit.upper]).sum()} "
        f"ends are NaN. A fit with its intervals takes {1e6 * our_time / count:.0f} µs, which is "
        f"{their_time / sample / (our_time / count):.0f} times as fast as iminuit."
    )


def shared():
    t, rng = np.linspace(0, 4, 11), np.random.default_rng(0)

    def decay(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    def by_scipy(y):
        own = scipy.sparse.kron(scipy.sparse.eye(len(y)), np.ones((t.size, 2)))
        pattern = scipy.sparse.hstack([np.ones((y.size, 1)), own])

        def residuals(p):
            return (decay(t, p[1::2, None], p[0], p[2::2, None]) - y).ravel()

        start = np.ones(1 + 2 * len(y))
        return scipy.optimize.least_squares(residuals, start, jac_sparsity=pattern, x_scale="jac").x

    for count in 240, 3000, 100_000, 1_000_000:
        y = rng.normal(decay(t, rng.uniform(1, 5, (count, 1)), 1.3, rng.random((count, 1))), 0.05)

        def ours(y=y):
            return jaxvq.curve_fit(decay, t, y, [1, 1, 1], shared=["rate"])

        fit = ours()
        assert fit.success.all()
        row = {"curves": count, "ms": 1e3 * timed(ours)[0], "faster than SciPy by": None}
        if count <= 3000:
            assert abs(by_scipy(y)[0] - fit.x[0, 1]) < 0.01 * fit.stderr[0, 1]
            our_time, their_time = fastest(ours, lambda y=y: by_scipy(y), budget=1.0)
            row |= {"ms": 1e3 * our_time, "faster than SciPy by": their_time / our_time}
        note(row)
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_output_flag(parser)
    out = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    publish(out, "intervals", table(list(agreement())), toys(), table(list(shared())))


if __name__ == "__main__":
    main()
