"""Solves a second on the default device: our kernel, our XLA engine, our CPU kernel, and peers.

Each row has a process of its own. A wave of them compiles side by side, and then they are timed in
turn, while the others wait. Every row is written to a file as it ends.
"""

import argparse
import csv
import importlib.util
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

KERNEL, XLA, CPU, FITTER = "jaxvq, kernel", "jaxvq, XLA", "jaxvq, CPU kernel", "Picasso's Gpufit"
LAYOUTS = {"jaxvq, a thread each": "thread", "jaxvq, a warp each": "warp"}
MINIMISERS = "optimistix BFGS", "optax.lbfgs"
COLUMNS = "job", "problems", "solver", "solves a second", "solved", "compile (s)", "device", "note"

# Seconds for a row to compile, and for its turn.
COMPILING, TIMING = 240, 20


class Job(NamedTuple):
    peers: tuple
    counts: tuple = 2**10, 2**15, 2**20
    """The largest is for our own engines and the fitter. Other peers would need minutes."""


JOBS = {
    "clusters": Job(MINIMISERS, (2**10, 2**14, 2**20)),
    "Rosenbrock 2": Job(MINIMISERS, (2**10, 2**18, 2**22)),
    "Rosenbrock 10": Job(MINIMISERS, (2**10, 2**16, 2**20)),
    "Rosenbrock 32": Job(MINIMISERS),
    "spots": Job(("optimistix LM", FITTER), (2**10, 2**16, 2**20)),
    "sweep": Job(()),
}


class Row(NamedTuple):
    job: str
    problems: int
    solver: str


def plan(quick):
    """The rows that matter most come first, in case time runs out."""
    if quick:
        rows = [Row(job, 64, KERNEL) for job in ("clusters", "spots", "sweep")]
        rows += [Row("Rosenbrock 2", 64, solver) for solver in (XLA, [*LAYOUTS][1], *MINIMISERS)]
        return [*rows, Row("spots", 64, "optimistix LM")]
    rows = [Row(name, count, KERNEL) for name, job in JOBS.items() for count in job.counts]
    for size in 0, 1:
        rows += [
            Row(name, job.counts[size], each) for name, job in JOBS.items() for each in LAYOUTS
        ]
    rows += [Row(name, job.counts[1], CPU) for name, job in JOBS.items()]
    rows += [Row("clusters", JOBS["clusters"].counts[0], CPU)]
    for size in 1, 0:
        for name, job in JOBS.items():
            rows += [Row(name, job.counts[size], solver) for solver in (XLA, *job.peers)]
    rows += [Row("spots", JOBS["spots"].counts[2], FITTER)]
    rows += [Row(name, job.counts[2], XLA) for name, job in JOBS.items()]
    return [row for row in rows if row.solver != FITTER or importlib.util.find_spec("picasso")]


class Process:
    """One row. It says when it has compiled, waits for a line, and answers with its figures."""

    def __init__(self, row):
        # Without the cache on disk, compile times are those of a first call.
        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXVQ_CACHE": "off"}
        settings |= {"JAXVQ_LAYOUT": LAYOUTS.get(row.solver, "")}
        settings |= {"JAX_PLATFORMS": "cpu"} if row.solver == CPU else {}
        self.row, self._lines, self._log = row, queue.Queue(), tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._child = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.gpu_rows", *map(str, row)],
            cwd=Path(__file__).parents[1],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self._child.stdout:
            if line.startswith("{"):
                self._lines.put(json.loads(line))
        self._log.seek(0)
        errors = [line.strip() for line in self._log if "Error" in line]
        last = errors[-1][:200] if errors else f"ended with status {self._child.wait()}"
        self._lines.put({"note": last})

    def answer(self, deadline):
        """Its next figures, or a note of why there are none."""
        try:
            return self._lines.get(timeout=max(deadline - time.monotonic(), 0))
        except queue.Empty:
            self.end()
            return {"note": "out of time"}

    def take_turn(self, deadline):
        print(file=self._child.stdin, flush=True)
        return self.answer(deadline)

    def end(self):
        self._child.kill()
        self._child.wait()


def run_wave(rows, deadline):
    processes = list(map(Process, rows))
    try:
        limit = min(time.monotonic() + COMPILING, deadline)
        for process, found in [(each, each.answer(limit)) for each in processes]:
            if "note" not in found:
                found |= process.take_turn(min(time.monotonic() + TIMING, deadline))
            process.end()
            yield process.row._asdict() | found
    finally:
        for process in processes:
            process.end()


def run(rows, seconds, width):
    deadline = time.monotonic() + seconds
    for first in range(0, len(rows), width):
        wave = rows[first : first + width]
        if time.monotonic() < deadline:
            yield from run_wave(wave, deadline)
        else:
            yield from (row._asdict() | {"note": "not begun"} for row in wave)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny batches, as a check")
    parser.add_argument("--out", type=Path, default="gpu.csv", help="the file of rows (gpu.csv)")
    parser.add_argument("--seconds", type=float, default=460, help="the time for all (460)")
    parser.add_argument("--only", nargs="+", metavar="WORD", help="rows that have all these words")
    flags = parser.parse_args(argv)
    rows = [r for r in plan(flags.quick) if all(w in str(tuple(r)) for w in flags.only or ())]
    if not rows:
        parser.error(f"no row has all of {flags.only}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    failures = 0
    with flags.out.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
        for row in run(rows, flags.seconds, cores):
            writer.writerow(row)
            file.flush()
            print("|", " | ".join(str(row.get(name, "")) for name in COLUMNS), "|", flush=True)
            failures += "note" in row
    sys.exit(f"{failures} of {len(rows)} rows have no figure." if failures else 0)


if __name__ == "__main__":
    main()
