"""The paper's tables at full size, from `python -m jaxvq`, folded to fit a page."""

import argparse
import csv
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import add_output_flag, publish, table


def short(text):
    return f"{float(text):.1e}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def sensitivity(row):
    labels = {"form": row["form"], "γ": f"{float(row['gamma']):g}", "paper": row["paper"]}
    return labels, f"n = {row['n']}, κ = {short(row['condition'])}", short(row["median"])


def influence(row):
    labels = {"setup": row["setup"], "form": row["form"], "γ": f"{float(row['gamma']):g}"}
    low, median, high, mean, paper = (
        short(row[name]) for name in ("q05", "median", "q95", "mean", "paper")
    )
    return labels, f"n = {row['n']}", f"{low} **{median}** {high}<br>{mean} (paper {paper})"


def iterations(row):
    cell = f"{float(row['mean']):.0f} ± {float(row['std']):.0f}"
    if row["paper"]:
        cell += f" ({float(row['paper']):.0f})"
    if int(row["unconverged"]):
        cell += f", {row['unconverged']} unconverged"
    return {name: row[name] for name in ("problem", "n", "method")}, f"h = {row['noise']}", cell


# Each turns a row of its command's CSV file into a row's labels, a column's heading and a cell.
FOLDS = {fold.__name__: fold for fold in (sensitivity, influence, iterations)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=FOLDS)
    add_output_flag(parser)
    flags = parser.parse_args()
    command = [sys.executable, "-m", "jaxvq", flags.command, "--full"]
    if flags.out is not None:
        (flags.out / "figures").mkdir(parents=True, exist_ok=True)
        command += ["--plot", flags.out / "figures" / f"{flags.command}.png"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        subprocess.run([*command, "--csv", path], check=True, stdout=sys.stderr)
        rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
    lines = {}
    for labels, heading, cell in map(FOLDS[flags.command], rows):
        lines.setdefault(tuple(labels.values()), labels)[heading] = cell
    publish(flags.out, flags.command, table(list(lines.values())))


if __name__ == "__main__":
    main()
