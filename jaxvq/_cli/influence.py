"""Table 2: the norm of the influence function in three random setups."""

import argparse
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxvq import robustness
from jaxvq._cli import paper
from jaxvq._cli.report import Row, add_sweep_flags, column, counted, groups
from jaxvq._updates.potentials import Power
from jaxvq.robustness._sweep import SETUPS


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_sweep_flags(
        parser,
        "10 100; with --full also 500 1000",
        "-2 -1 0",
        "draws a cell (2000; with --full 20000)",
    )
    parser.add_argument("--setup", nargs="+", choices=SETUPS, default=SETUPS, help="(all three)")


def compute(flags: argparse.Namespace) -> list[Row]:
    sizes = flags.sizes or ([10, 100, 500, 1000] if flags.full else [10, 100])
    gammas, draws = flags.gamma or paper.GAMMAS, flags.draws or (20_000 if flags.full else 2000)
    for n, gamma in itertools.product(sizes, gammas):
        Power(gamma).check(n)
    cells = list(itertools.product(paper.FORMS, flags.setup, gammas, sizes))
    key, rows = jax.random.key(flags.seed), []
    for form, setup, gamma, n in counted(cells):
        rule, inverse = paper.FORMS[form]
        sweep = functools.partial(robustness.influence_sweep, n=n, setup=setup, draws=draws)
        norms = np.asarray(sweep(key, rule(Power(gamma)), inverse=inverse))
        low, median, high = np.quantile(norms, [0.05, 0.5, 0.95]).tolist()
        theirs = paper.influence(form, setup, gamma, n)
        row = dict(form=form, setup=setup, gamma=gamma, n=n, paper=theirs)
        rows.append(row | dict(mean=float(norms.mean()), q05=low, median=median, q95=high))
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    setups = list(groups(rows, "setup"))
    figure.set_size_inches(11, 0.4 + 2.6 * len(setups))
    grid = figure.subplots(len(setups), len(paper.FORMS), sharex=True, squeeze=False)
    for panels, ((setup,), of_setup) in zip(grid, setups, strict=True):
        for axes, ((form,), of_form) in zip(panels, groups(of_setup, "form"), strict=True):
            for index, ((gamma,), line) in enumerate(groups(of_form, "gamma")):
                n, color = column(line, "n"), f"C{index}"
                axes.loglog(n, column(line, "median"), ".-", color=color, label=f"γ = {gamma:g}")
                axes.fill_between(
                    n, column(line, "q05"), column(line, "q95"), color=color, alpha=0.1
                )
                axes.plot(n, column(line, "paper"), "x", color=color)
            axes.set_title(f"{form}, {setup}")
    grid[0, 0].legend()
    figure.supxlabel("n")
    figure.supylabel("norm of the influence")
    figure.suptitle("Lines: our medians. Bands: 5% to 95%. Crosses: the paper's means of 20 draws.")
