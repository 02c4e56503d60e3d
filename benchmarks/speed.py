"""Batches of problems: jaxvq beside its peers, and beside the cost of the objective alone."""

import argparse
import os
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import contestants, floor
from benchmarks.contestants import OURS
from benchmarks.measure import CORES, add_output_flag, fastest, note, publish, table
from benchmarks.peers import PEERS
from benchmarks.workloads import WORKLOADS

SCIPY, DEFAULTS = "SciPy loop", "jaxvq, default options"
# The others are several times slower than the better of these, or leave most problems unsolved.
USUAL_PEERS = ["optimistix BFGS", "optax.lbfgs"]
GTOL = {"float64": 1e-6, "float32": 1e-3}
# A peer that solves less than this share of what the best of them solves is not a rival on time.
ENOUGH = 0.99


class Contest(NamedTuple):
    count: int
    entries: dict
    floors: dict
    """Seconds for one evaluation, by engine."""

    def seconds(self, name):
        entry = self.entries[name]
        return entry.seconds * self.count / entry.problems

    def floor(self, engine=None):
        each = self.floors[engine] if engine else min(self.floors.values())
        return each * self.entries["jaxvq"].evaluations * self.count

    @property
    def rival(self):
        peers = {name: entry for name, entry in self.entries.items() if name not in OURS}
        best = min(self.entries["jaxvq"].solved, max(entry.solved for entry in peers.values()))
        return min((n for n, e in peers.items() if e.solved >= ENOUGH * best), key=self.seconds)


def contest(flags, name):
    make, n, count, sample, in_turn = WORKLOADS[name]
    count, budget = (max(2, min(count // 16, 1024)), 0.05) if flags.quick else (count, 0.3)
    work, gtol = make(n, count).first(count), GTOL[flags.dtype]
    entries = {solver: contestants.ours(work, gtol, solver, in_turn) for solver in OURS}
    # Only SciPy has bounds, and at large n a dense BFGS is far slower than L-BFGS.
    peers = flags.peers or (["optax.lbfgs"] if in_turn else USUAL_PEERS)
    for solver in [SCIPY] if work.bounds else peers:
        entries[solver] = (
            contestants.scipy_loop(work, gtol)
            if solver == SCIPY
            else contestants.peer(work.first(sample), gtol, solver, in_turn)
        )
    # Away from 0, lest the floor's tiny steps be subnormal.
    work = work.first(2**16)._replace(x0=work.x0[: 2**16] + 0.01)
    floors = {
        "XLA": floor.on_xla(work, in_turn, 4 * budget),
        "default engine": floor.on_the_default_engine(work, in_turn, 2 * budget),
    }
    found = Contest(count, entries, floors)
    # Two rounds, so that a slow spell of the machine spoils nobody's only turn.
    for _ in range(2):
        for solver, entry in entries.items():
            if entry.seconds < 10 * budget and (solver in OURS or solver == found.rival):
                entry.seconds = min(entry.seconds, *fastest(entry.run, budget=budget))
    title = f"{name}, {count} in turn" if in_turn else f"{name} × {count}"
    note(table(details(title, found)))
    for entry in entries.values():
        entry.run = None
    return title, found


def summary(title, found):
    rival = found.rival

    def lead(solver):
        ratio = found.seconds(rival) / found.seconds(solver)
        return f"{ratio:.{int(ratio < 20)}f}×"

    return {
        "work (n × batch)": title,
        "solves a second": found.count / found.seconds(DEFAULTS),
        "fastest peer": rival,
        "our lead": lead(DEFAULTS),
        "with `gtol`": lead("jaxvq"),
        "and `jit`": lead("jaxvq, jit"),
        'and `engine="xla"`': lead("jaxvq, XLA"),
        "time / floor": found.seconds("jaxvq") / found.floor(),
    }


def details(title, found):
    def row(solver, seconds, entry=None):
        return {
            "work": title,
            "solver": solver,
            "warm (ms)": 1e3 * seconds,
            "solves a second a core": found.count / seconds / CORES,
            "uncapped (ms)": entry
            and entry.uncapped
            and 1e3 * seconds * entry.uncapped / entry.seconds,
            "compile (s)": entry and entry.compiling,
            "solved": entry and entry.solved,
            "evaluations": entry and entry.evaluations,
            "problems timed": entry and entry.problems,
        }

    rows = [row(name, found.seconds(name), entry) for name, entry in found.entries.items()]
    return rows + [row(f"floor, {engine}", found.floor(engine)) for engine in found.floors]


def draw(figure, contests):
    figure.set_size_inches(9, 4.2)
    axes = figure.subplots()
    solvers = [DEFAULTS, "jaxvq, XLA", *PEERS, SCIPY]
    for index, solver in enumerate(solvers):
        style = dict(marker="o*sD^vP"[index], color=f"C{index}", ms=9, ls="")
        rows = [(row, c) for row, c in enumerate(contests.values()) if solver in c.entries]
        for row, found in rows:
            solved = found.entries[solver].solved >= ENOUGH * found.entries["jaxvq"].solved
            solved |= solver == DEFAULTS  # They have a test of their own.
            ratio = found.seconds(solver) / found.seconds(DEFAULTS)
            axes.plot(ratio, row, mfc=None if solved else "none", **style)
        if rows:
            axes.plot([], [], label=solver, **style)
    axes.set(xscale="log", xlabel="time / jaxvq's time (hollow: left problems unsolved)")
    axes.set_yticks(np.arange(len(contests)), list(contests))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small batches of two workloads")
    parser.add_argument("--dtype", choices=GTOL, default="float64", help="use float32 on a TPU")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, metavar="WORKLOAD")
    parser.add_argument("--peers", nargs="+", choices=[*PEERS, SCIPY], metavar="PEER")
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", flags.dtype == "float64")
    os.environ["JAXVQ_CACHE"] = "off"
    names = flags.only or (["Rosenbrock 10", "inverse kinematics 7"] if flags.quick else WORKLOADS)
    contests = dict(contest(flags, name) for name in names)
    publish(
        flags.out,
        f"speed-{flags.dtype}",
        table([summary(*item) for item in contests.items()]),
        draw=lambda figure: draw(figure, contests),
        rows=[row for item in contests.items() for row in details(*item)],
    )


if __name__ == "__main__":
    main()
