"""Table 1: how the worst influence grows with the condition number."""

import argparse
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxvq import robustness
from jaxvq._cli import paper
from jaxvq._cli.report import Row, add_sweep_flags, column, counted, groups
from jaxvq._common.checks import require
from jaxvq._updates.potentials import Power


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_sweep_flags(
        parser, "4; with --full 4 10", "-2 -1 0", "random pairs s, y (3; with --full 20)"
    )
    parser.add_argument(
        "--condition",
        type=float,
        nargs="+",
        default=[1e2, 1e4, 1e6],
        help="condition numbers (1e2 1e4 1e6)",
    )


def compute(flags: argparse.Namespace) -> list[Row]:
    sizes, gammas = flags.sizes or ([4, 10] if flags.full else [4]), flags.gamma or paper.GAMMAS
    draws = flags.draws or (20 if flags.full else 3)
    for n, gamma in itertools.product(sizes, gammas):
        Power(gamma).check(n)
    require(
        np.array(flags.condition) >= 1,
        "--condition must be at least 1, but got {}",
        flags.condition,
    )
    cells = list(itertools.product(sizes, paper.FORMS, gammas, flags.condition))
    key, rows = jax.random.key(flags.seed), []
    for n, form, gamma, kappa in counted(cells):
        rule, inverse = paper.FORMS[form]
        search = functools.partial(robustness.sensitivity, condition=kappa, inverse=inverse)
        pairs = _pairs(flags.seed, draws, n)
        norms = [search(key, rule(Power(gamma)), s, y).norm for s, y in pairs]
        verdict = "finite" if (form, gamma) == ("V-BFGS-B", 0) else "infinite"
        low, median, high = np.quantile(norms, [0, 0.5, 1]).tolist()
        row = dict(n=n, form=form, gamma=gamma, condition=kappa, paper=verdict)
        rows.append(row | dict(median=median, min=low, max=high))
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    sizes = list(groups(rows, "n"))
    figure.set_size_inches(11, 3 * len(sizes))
    grid = figure.subplots(len(sizes), len(paper.FORMS), sharey=True, squeeze=False)
    for panels, ((n,), of_size) in zip(grid, sizes, strict=True):
        for axes, ((form,), of_form) in zip(panels, groups(of_size, "form"), strict=True):
            for (gamma,), line in groups(of_form, "gamma"):
                kappa = column(line, "condition")
                axes.loglog(kappa, column(line, "median"), "o-", label=f"γ = {gamma:g}")
                axes.fill_between(kappa, column(line, "min"), column(line, "max"), alpha=0.15)
            axes.set(title=f"{form}, n = {n}", xlabel="condition number")
        panels[0].set_ylabel("worst influence found")
    grid[0, 0].legend()


def _pairs(seed: int, draws: int, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Unit steps s, and y = As for a diagonal A with entries in [0.5, 2]."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(draws, n))
    return [(s / np.linalg.norm(s), s / np.linalg.norm(s) * rng.uniform(0.5, 2, n)) for s in steps]
