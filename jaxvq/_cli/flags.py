"""Flags that several commands share."""

import argparse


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
