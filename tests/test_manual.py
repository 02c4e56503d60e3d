"""Every example runs: in docstrings, the README, the manual and the notebooks."""

import doctest

import pytest

import jaxvq
from tests.support import ROOT, examples, python


def test_the_readme_example():
    run = python("-c", examples(ROOT / "README.md"))
    assert run.returncode == 0, run.stderr
    assert "1000 CONVERGED" in run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", [p.name for p in sorted(ROOT.glob("docs/*.md")) if examples(p)])
def test_a_page(name):
    run = python("-c", examples(ROOT / "docs" / name))
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in jaxvq.__all__ if ">>>" in getattr(jaxvq, n).__doc__])
def test_a_docstring(name, standard_promotion):
    example = doctest.DocTestParser().get_doctest(getattr(jaxvq, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.name for path in sorted(ROOT.glob("notebooks/*.ipynb"))])
def test_a_notebook(name, tmp_path_factory):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=600)
    # Over TCP, two kernels that start at once can choose the same port.
    client.config.KernelManager.transport = "ipc"
    client.config.KernelManager.ip = str(tmp_path_factory.mktemp("ipc") / "k")
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
