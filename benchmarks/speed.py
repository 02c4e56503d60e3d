"""Batches of problems: jaxvq beside its peers, and beside the cost of the objective alone."""

import argparse
import json
import os
import subprocess
import sys

import numpy as np

from benchmarks.measure import add_output_flag, note, publish, table
from benchmarks.workloads import WORKLOADS

OURS = ["jaxvq", "jaxvq, jit", "jaxvq, jit(vmap)"]
PEERS = ["optimistix BFGS", "optax.lbfgs", "jax.scipy BFGS", "TFP BFGS", "SciPy loop"]
GTOL = {"float64": 1e-6, "float32": 1e-3}
# A peer that solves less than this share of what we solve is not a rival on time.
ENOUGH = 0.99


def contest(flags, workload):
    """The figures of each solver, and the floor's."""
    _, n, count = WORKLOADS[workload]
    count = max(1, count // 16) if flags.quick else count
    solvers = [*OURS, *["jaxvq, limited memory"] * (n >= 100), *flags.peers, "floor"]
    job = dict(workload=workload, count=count, dtype=flags.dtype, gtol=GTOL[flags.dtype])
    figures = {}
    for solver in solvers:
        python = flags.tfp_python if solver == "TFP BFGS" else sys.executable
        task = json.dumps(job | dict(solver=solver, budget=0.2 if flags.quick else 2.0))
        output = subprocess.check_output([python, "-m", "benchmarks.contestant", task])
        figures[solver] = json.loads(output.splitlines()[-1])
        note(workload, solver, figures[solver])
    return f"{workload} × {count}", figures


def summary(name, figures):
    floor = figures["floor"]["seconds"] * figures["jaxvq"]["evaluations"] * int(name.split()[-1])
    ours, peers = figures["jaxvq"], [peer for peer in PEERS if peer in figures]
    enough = ENOUGH * min(ours["solved"], max(figures[peer]["solved"] for peer in peers))
    rivals = [peer for peer in peers if figures[peer]["solved"] >= enough]
    rival = min(rivals, key=lambda peer: figures[peer]["seconds"])

    def lead(solver):
        if solver in figures:
            return f"{figures[rival]['seconds'] / figures[solver]['seconds']:.1f}×"

    return {
        "work (n × batch)": name,
        "fastest peer": f"{rival} ({figures[rival]['solved']:.1%} solved)",
        "our lead": lead("jaxvq"),
        "under `jit`": lead("jaxvq, jit"),
        "limited memory": lead("jaxvq, limited memory"),
        "floor (ms)": 1e3 * floor,
        "our time / floor": ours["seconds"] / floor,
    }


def details(name, figures):
    return [
        {
            "work": name if solver == "jaxvq" else "",
            "solver": solver,
            "warm (ms)": 1e3 * figure["seconds"],
            "uncapped (ms)": 1e3 * figure["uncapped"] if "uncapped" in figure else None,
            "compile (s)": round(figure["compile"], 1),
            "solved": f"{figure['solved']:.1%}",
            "evaluations": round(figure["evaluations"]),
            "peak (MB)": figure["bytes"] // 10**6,
        }
        for solver, figure in figures.items()
        if solver != "floor"
    ]


def draw(figure, contests):
    figure.set_size_inches(9, 3.8)
    axes = figure.subplots()
    solvers = [s for s in OURS[:2] + PEERS if s in next(iter(contests.values()))]
    for index, solver in enumerate(solvers):
        for row, figures in enumerate(contests.values()):
            solved = figures[solver]["solved"] >= ENOUGH * figures["jaxvq"]["solved"]
            ratio = figures[solver]["seconds"] / figures["jaxvq"]["seconds"]
            style = dict(marker="o*sD^vP"[index], color=f"C{index}", ms=9, ls="")
            axes.plot(ratio, row, mfc=None if solved else "none", **style)
        axes.plot([], [], label=solver, **style)
    axes.set(xscale="log", xlabel="time / jaxvq's time (hollow: left problems unsolved)")
    axes.set_yticks(np.arange(len(contests)), list(contests))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three small batches")
    parser.add_argument("--dtype", choices=GTOL, default="float64", help="use float32 on a TPU")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, metavar="WORKLOAD")
    parser.add_argument("--peers", nargs="+", choices=PEERS, metavar="PEER")
    parser.add_argument("--tfp-python", help="an interpreter that has TensorFlow Probability")
    add_output_flag(parser)
    flags = parser.parse_args()
    flags.peers = flags.peers or [p for p in PEERS if p != "TFP BFGS" or flags.tfp_python]
    flags.tfp_python = flags.tfp_python or sys.executable
    # Each contestant needs the accelerator to itself, so this process touches it last.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    quick = ["Rosenbrock 2", "Rosenbrock 10", "curve fits 4"]
    names = flags.only or (quick if flags.quick else WORKLOADS)
    contests = dict(contest(flags, name) for name in names)
    publish(
        flags.out,
        f"speed-{flags.dtype}",
        table([summary(*item) for item in contests.items()]),
        table([row for item in contests.items() for row in details(*item)]),
        draw=lambda figure: draw(figure, contests),
    )


if __name__ == "__main__":
    main()
