import contextlib
import csv
import importlib.util
import types

import numpy as np
import pytest

from jaxvq._cli import engines, main
from tests.compiler.cuda.simulated import simulated_gpu
from tests.support import python


@pytest.mark.slow
def test_the_main_job_finds_the_known_minimum(monkeypatch, engine="auto"):
    monkeypatch.setenv("JAXVQ_ENGINE", engine)
    run = python("-m", "jaxvq")
    assert run.returncode == 0, run.stderr
    for words in (
        f"engine: {engine.replace('auto', 'native')}, device: ",
        "compile time",
        "solves a second",
        "CONVERGED",
        "lowest energy: -44.326801",
    ):
        assert words in run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("device", [contextlib.nullcontext, simulated_gpu], ids=["cpu", "gpu"])
def test_the_engines_are_compared(device, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxvq._compiler.cuda.doubt", lambda: None)
    arguments = [
        "engines",
        "--sizes",
        "2",
        "--points",
        "20",
        "--problems",
        "40",
        "--float64",
        "--csv",
    ]
    with device():
        main([*arguments, str(tmp_path / "t.csv"), "--plot", str(tmp_path / "t.png")])
    printed = capsys.readouterr().out
    assert printed.count("\n| ") == 4 and printed.endswith("The engines agree.\n")
    with (tmp_path / "t.csv").open() as file:
        assert [float(row["agree (%)"]) for row in csv.DictReader(file)] == [100, 100]


def test_engines_that_disagree_are_a_failure(monkeypatch):
    def solve(*_, engine):
        return types.SimpleNamespace(x=np.full((9, 2), len(engine)), success=np.ones(9, bool))

    monkeypatch.setattr(engines, "minimize_batch", solve)
    monkeypatch.setattr(engines, "curve_fit", solve)
    with pytest.raises(SystemExit, match="DISAGREE"):
        main(["engines", "--float64", "--problems", "9"])


@pytest.mark.parametrize(
    ("arguments", "rows"),
    [
        ("sensitivity --gamma 0 --draws 1 --condition 10 100", 8),
        ("influence --sizes 10 --gamma -1 --draws 50 --setup spike --seed 3", 4),
        ("iterations --sizes 8 --draws 2 --rho --noise 0 0.2", 8),
    ],
)
@pytest.mark.slow
def test_each_table_is_printed_saved_and_drawn(arguments, rows, tmp_path, capsys):
    main([*arguments.split(), "--csv", str(tmp_path / "t.csv"), "--plot", str(tmp_path / "t.png")])
    with (tmp_path / "t.csv").open() as file:
        table = list(csv.DictReader(file))
    assert len(table) == rows == len(capsys.readouterr().out.splitlines()) - 1
    assert "paper" in table[0] and (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("influence --gamma 0.5", "gamma"),
        ("influence --setup flat", "invalid choice"),
        ("influence --draws 0", "positive"),
        ("influence --csv no/such/folder.csv", "cannot write"),
        ("influence --plot picture.doc", ".png"),
        ("iterations --noise 1", "noise"),
        ("sensitivity --condition 0.1", "condition"),
        ("engines --sizes 1", "--sizes"),
        ("--seed -1", "seed"),
    ],
)
def test_bad_flags_end_in_one_clear_line(arguments, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert words in capsys.readouterr().err.splitlines()[-1]


def test_a_failed_run_leaves_an_existing_file_alone(tmp_path):
    (path := tmp_path / "kept.csv").write_text("kept")
    with pytest.raises(SystemExit):
        main(["influence", "--gamma", "0.5", "--csv", str(path)])
    assert path.read_text() == "kept"


def test_plot_without_matplotlib_names_the_extra(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit):
        main(["influence", "--plot", str(tmp_path / "t.png")])
    assert "[plot]" in capsys.readouterr().err
