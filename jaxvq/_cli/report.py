"""What the commands share: flags, and a table on the screen, in a CSV file and as a plot."""

import argparse
import csv
import importlib.util
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxvq._engines.progress import progress_bar


def positive(text: str) -> int:
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive integer, but got {text!r}")
    return int(text)


def natural(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"must be an integer in [0, 2^31), but got {text!r}")
    return int(text)


def add_sweep_flags(parser: argparse.ArgumentParser, sizes: str, gammas: str, draws: str) -> None:
    """Each string is the default, in words."""
    parser.add_argument(
        "--sizes",
        "--n",
        type=positive,
        nargs="+",
        metavar="N",
        help=f"numbers of variables ({sizes})",
    )
    parser.add_argument("--gamma", type=float, nargs="+", help=f"exponents of Power ({gammas})")
    parser.add_argument("--draws", type=positive, help=draws)
    parser.add_argument("--seed", type=natural, default=argparse.SUPPRESS, help="random seed (0)")
    parser.add_argument("--full", action="store_true", help="run the paper's sizes")


Row = dict[str, Any]


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the table here")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw it here (png, svg, pdf)")


def check_outputs(flags: argparse.Namespace) -> None:
    """Fail before the work starts, and leave any existing file as it is."""
    if flags.plot is not None:
        if importlib.util.find_spec("matplotlib") is None:
            raise ValueError(
                "--plot needs matplotlib. Install the `plot` extra: pip install '.[plot]'"
            )
        from matplotlib.backend_bases import FigureCanvasBase

        if flags.plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"--plot needs a name that ends in .png, .svg or .pdf, but got {flags.plot}"
            )
        if flags.plot == flags.csv:
            raise ValueError(f"--csv and --plot both name {flags.csv}")
    for path in filter(None, (flags.csv, flags.plot)):
        existed = path.exists()
        try:
            path.open("a").close()
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}") from None
        if not existed:
            path.unlink()


def publish(
    flags: argparse.Namespace, rows: list[Row], draw: Callable[[Any, list[Row]], None]
) -> None:
    for line in _aligned(rows):
        print("  ".join(line))
    save(flags, rows, draw)


def markdown(row: Row, with_head: bool) -> str:
    """One line of a table."""
    head, line = _aligned([row])
    lines = (head, [":".rjust(len(cell), "-") for cell in head], line) if with_head else (line,)
    return "\n".join(f"| {' | '.join(each)} |" for each in lines)


def save(
    flags: argparse.Namespace, rows: list[Row], draw: Callable[[Any, list[Row]], None]
) -> None:
    if flags.csv is not None:
        with flags.csv.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    if flags.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        draw(figure, rows)
        figure.savefig(flags.plot, dpi=90)


def groups(rows: list[Row], *columns: str) -> Iterator[tuple[Any, list[Row]]]:
    """The rows with each value of `columns`, in order of first appearance."""
    keys = [tuple(row[name] for name in columns) for row in rows]
    for key in dict.fromkeys(keys):
        yield key, list(itertools.compress(rows, (other == key for other in keys)))


def column(rows: list[Row], name: str) -> list[float]:
    return [float("nan") if row[name] is None else row[name] for row in rows]


def _aligned(rows: list[Row]) -> list[list[str]]:
    cells = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [list(map(str.rjust, line, widths)) for line in cells]


def _text(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def counted(cells: list[Any]) -> Iterator[Any]:
    with progress_bar(len(cells), True, "cells") as show:
        for done, cell in enumerate(cells, 1):
            yield cell
            show(done)
