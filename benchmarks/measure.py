"""Timing and reporting that the benchmarks share."""

import csv
import os
import platform
import sys
import time
from pathlib import Path

import jax
import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def timed(run):
    began = time.perf_counter()
    output = jax.block_until_ready(run())
    return time.perf_counter() - began, output


def seconds(run):
    return timed(run)[0]


def fastest(*runs, budget=3.0):
    """The least time of each run. They take turns, so that noise hits all alike."""
    best, spent, turns = [float("inf")] * len(runs), 0.0, 0
    while spent < budget or (turns < 3 and spent < 3 * budget):
        times = list(map(seconds, runs))
        best, spent, turns = list(map(min, best, times)), spent + sum(times), turns + 1
    return best


def machine():
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        name = f"{CORES} CPU cores ({platform.machine()})"
    return f"{name}, jax {jax.__version__}"


def table(rows):
    """Dicts with the same keys, as Markdown."""

    def text(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"
        return "–" if value is None else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(text, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def add_output_flag(parser):
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="save the tables and plots; `docs` for the manual",
    )


def publish(folder, name, *parts, draw=None, rows=None, where=None):
    """Print a report. With a folder, save it, the plot of `draw(figure)`, and `rows` as CSV.

    If a page there has the markers `<!-- name -->` and `<!-- end -->`, the report goes between. It
    names the machine, unless the rest of the page does.
    """
    where = where or f"Measured on {machine()}."
    print(*parts, where, sep="\n\n")
    if folder is None:
        return
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    marker = f"<!-- {name} -->"
    pages = [page for page in folder.glob("*.md") if marker in page.read_text("utf-8")]
    text = pages[0].read_text("utf-8") if pages else f"{marker}<!-- end -->\n"
    before, rest = text.split(marker)
    after = rest[rest.index("<!-- end -->") :]
    report = "\n\n".join(parts if machine() in before + after else [*parts, where])
    text = f"{before}{marker}\n\n{report}\n\n{after}"
    (pages[0] if pages else folder / f"{name}.md").write_text(text, "utf-8")
    if rows is not None:
        save_rows(folder / "data" / f"{name}.csv", rows)
    if draw is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        draw(figure)
        figure.savefig(folder / "figures" / f"{name}.png", dpi=90)


def save_rows(path, rows):
    """Dicts as CSV, with four digits for a float."""
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        names = list(dict.fromkeys(name for row in rows for name in row))
        writer = csv.DictWriter(file, names, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({name: _short(value) for name, value in row.items()})


def _short(value):
    is_float = isinstance(value, float | np.floating | jax.Array)
    return f"{float(f'{value:.4g}'):.10g}" if is_float else value


def note(*words):
    print(*words, file=sys.stderr, flush=True)
