"""The GPU benchmark's driver, with rows that crash or hang."""

import csv
import subprocess
import sys

import pytest

from benchmarks import gpu

ROW = """
import json, os, sys, time
job = sys.argv[1]
if job == "fails to compile": raise MemoryError("no room")
if job == "compiles for ever": time.sleep(60)
print(json.dumps({"compile (s)": 1}), flush=True)
sys.stdin.readline()
if job == "crashes": os._exit(9)
if job == "hangs": time.sleep(60)
print(json.dumps({"solves a second": 5}), flush=True)
"""

NOTES = {
    "fails to compile": "MemoryError: no room",
    "crashes": "ended with status 9",
    "works": "",
    "compiles for ever": "out of time",
    "hangs": "out of time",
    "works too": "",
}


def test_a_row_that_crashes_or_hangs_loses_no_other(monkeypatch, tmp_path):
    def start(command, popen=subprocess.Popen, **options):
        return popen([sys.executable, "-c", ROW, *command[3:]], **options)

    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr(gpu, "plan", lambda _: [gpu.Row(job, 1, "any") for job in NOTES])
    monkeypatch.setattr(gpu, "COMPILING", 3)
    monkeypatch.setattr(gpu, "TIMING", 2)
    with pytest.raises(SystemExit, match="4 of 6"):
        gpu.main(["--out", str(tmp_path / "rows.csv")])
    with (tmp_path / "rows.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["job"]: row["note"] for row in rows} == NOTES
    assert [row["solves a second"] for row in rows if not row["note"]] == ["5", "5"]
