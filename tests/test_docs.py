"""The examples in the README and the manual print what they show, and the notebooks run."""

import re
from pathlib import Path

import arviz as az
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
# Some code, and any output that follows it. Samplers give other draws in other releases, so a
# comment before the output may say how far its numbers can move.
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n(?:<!-- From draws: each number may differ by (?P<slack>[\d.]+)\. -->\n)?"
    r"```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)
DECIMAL = re.compile(r"-?\d+\.\d+")
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if EXAMPLE.search(page.read_text("utf-8"))
]
# A printed comparison: its heading, and its rows up to the blank line before the verdict.
TABLE = re.compile(r"^ .* diff_p_worse\n(?:.+\n)+", re.MULTILINE)
COLUMN_COUNT = re.compile(r"(?<=shows all )\d+")


def parsed(output):
    """The text around the printed comparisons, and each of them as its cells by column."""
    tables = []
    for table in TABLE.findall(output):
        rows = [re.split(r" {2,}", line) for line in table.splitlines()]
        tables.append({heading: cells for heading, *cells in zip(*rows, strict=True)})
    return TABLE.split(output), tables


def negated(cell):
    """Minus a number, or minus an interval. A word stays as it is."""
    if " to " in cell:
        lower, upper = cell.split(" to ")
        return f"{negated(upper)} to {negated(lower)}"
    if cell in ("0.00", "-", "best", "reference"):
        return cell
    return cell[1:] if cell.startswith("-") else f"-{cell}"


def table_on_old_arviz(table):
    """ArviZ 0.23 subtracts the other way round, and calls the estimates elpd_loo."""
    turned = {}
    for heading, cells in table.items():
        if heading == "elpd":
            turned["elpd_loo"] = cells
        elif heading == "elpd_diff" or heading.endswith("interval"):
            turned[heading] = [negated(cell) for cell in cells]
        else:
            turned[heading] = cells
    return turned


def prose_on_old_arviz(text):
    """Its table also has one column fewer."""
    text = re.sub(r"each model minus (the \w+)", r"\1 minus each model", text)
    return COLUMN_COUNT.sub(lambda count: str(int(count[0]) - 1), text)


def assert_same(printed, shown, slack):
    """The two texts are equal, or with some slack their words are and their numbers are close."""
    if not slack:
        assert printed == shown
        return
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split()
    numbers = [[float(number) for number in DECIMAL.findall(text)] for text in (printed, shown)]
    assert numbers[0] == pytest.approx(numbers[1], abs=slack)


def assert_prints(printed, shown, slack):
    """The docs show the output on ArviZ 1."""
    if not az.__version__.startswith("0."):
        assert_same(printed, shown, slack)
        return
    printed_prose, printed_tables = parsed(printed)
    shown_prose, shown_tables = parsed(shown)
    for printed_text, shown_text in zip(printed_prose, shown_prose, strict=True):
        assert_same(printed_text, prose_on_old_arviz(shown_text), slack)
    for printed_table, shown_table in zip(printed_tables, shown_tables, strict=True):
        assert_same(str(printed_table), str(table_on_old_arviz(shown_table)), slack)


def test_a_table_is_turned_cell_by_cell():
    _, (table,) = parsed(
        "        elpd  elpd_diff   90% interval  diff_p_worse\n"
        "a b    -1.50       0.00           best             -\n"
        "c      -4.50      -3.00  -7.00 to 2.00          0.90\n"
    )
    assert table_on_old_arviz(table) == {
        "": ["a b", "c"],
        "elpd_loo": ["-1.50", "-4.50"],
        "elpd_diff": ["0.00", "3.00"],
        "90% interval": ["best", "-2.00 to 7.00"],
        "diff_p_worse": ["-", "0.90"],
    }


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, slack, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, namespace)
        assert_prints(capsys.readouterr().out, shown, float(slack or 0))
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
    for cell in notebook.cells:
        warns = any("UnbiasedLooWarning" in out.get("text", "") for out in cell.get("outputs", []))
        assert warns == ("warns" in cell.metadata.get("tags", [])), cell.source
