"""Table 3: iterations of BFGS and DFP under line-search noise, and of V-BFGS beside them."""

import argparse
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq import robustness
from jaxvq._cli import paper
from jaxvq._cli.report import Row, add_sweep_flags, column, counted, groups
from jaxvq._updates.line_searches import Exact, Perturbed
from jaxvq._updates.potentials import Power
from jaxvq._updates.rules import NAMED_RULES, VBFGS


def objective(x: Array, nonlinear: bool) -> Array:
    """The paper's Problem 1, or its Problem 2 if `nonlinear`."""
    # ½xᵀAx for the second-difference matrix A, as a sum of squares so that nothing cancels.
    quadratic = jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - jnp.sum(x)
    if not nonlinear:
        return quadratic
    return quadratic - jnp.sum(2 * x + jnp.cos(x)) / (x.size + 1) ** 2


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_sweep_flags(parser, "100; with --full also 500 1000", "none", "runs a cell (20)")
    add = functools.partial(parser.add_argument, type=float)
    add("--rho", nargs="*", default=[0.25, 0.5, 0.9], help="V-BFGS rows, by rho (0.25 0.5 0.9)")
    add("--noise", nargs="+", default=paper.NOISES, help="levels h (0 0.1 0.2 0.3)")


def compute(flags: argparse.Namespace) -> list[Row]:
    sizes = flags.sizes or ([100, 500, 1000] if flags.full else [100])
    rules = {"BFGS": NAMED_RULES["bfgs"], "DFP": NAMED_RULES["dfp"]}
    rules |= {f"V-BFGS rho={rho:g}": VBFGS(Power(rho=rho)) for rho in flags.rho}
    rules |= {f"V-BFGS gamma={gamma:g}": VBFGS(Power(gamma)) for gamma in flags.gamma or ()}
    key, rows = jax.random.key(flags.seed), []
    Perturbed(Exact(), np.array(flags.noise), key)
    for n, rule in itertools.product(sizes, rules.values()):
        rule.check(n)
    cells = list(itertools.product((1, 2), sizes, rules))
    for problem, n, method in counted(cells):
        starts = np.random.default_rng(flags.seed).normal(0, 10, (flags.draws or 20, n))
        options: Any = dict(method=rules[method], gtol=n * 1e-5, norm=2, maxiter=50_000)
        problems = objective, starts, (problem == 2,)
        result = robustness.line_search_sweep(key, *problems, noise=flags.noise, **options)
        steps, failures = np.asarray(result.nit), np.count_nonzero(result.status, axis=1).tolist()
        for noise, nit, count in zip(flags.noise, steps, failures, strict=True):
            theirs = paper.iterations(problem, method, n, noise)
            row = dict(problem=problem, n=n, method=method, noise=noise, paper=theirs)
            rows.append(row | dict(mean=float(nit.mean()), std=float(nit.std()), unconverged=count))
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    panels = list(groups(rows, "problem", "n"))
    figure.set_size_inches(2 + 1.6 * len(panels), 6)
    grid = figure.subplots(2, len(panels) // 2, sharex=True, squeeze=False)
    for axes, ((problem, n), panel) in zip(grid.flat, panels, strict=True):
        for index, ((method,), line) in enumerate(groups(panel, "method")):
            noise, color = column(line, "noise"), f"C{index}"
            axes.errorbar(
                noise, column(line, "mean"), column(line, "std"), color=color, label=method
            )
            axes.plot(noise, column(line, "paper"), "x", color=color)
        axes.set(title=f"Problem {problem}, n = {n}", ylim=(0, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel("noise h (crosses: the paper)")
    figure.supylabel("iterations")
