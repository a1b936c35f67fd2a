"""The examples in the README and the manual print what they show, and the notebooks run."""

import re
from pathlib import Path

import arviz as az
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if EXAMPLE.search(page.read_text("utf-8"))
]


def unsigned_words(text):
    text = re.sub(r"all \d+ columns", "all columns", text.replace("elpd_loo", "elpd"))
    return sorted(re.findall(r"\d+\.\d+|\w+", text))


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, namespace)
        printed = capsys.readouterr().out
        if az.__version__.startswith("0.") and "diff_p_worse" in shown:
            # That ArviZ subtracts the other way round, and its table has other columns.
            printed, shown = unsigned_words(printed), unsigned_words(shown)
        assert printed == shown
    for picture in tmp_path.glob("*.png"):  # to renew a picture, run its example in docs/_static
        assert f"_static/{picture.name})" in page.read_text("utf-8")
        assert (ROOT / "docs/_static" / picture.name).exists()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("UnbiasedLooWarning" in output.get("text", "") for output in outputs)
