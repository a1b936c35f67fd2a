"""The comparison prints a few columns and a true verdict, and stays a whole DataFrame."""

import pickle
from xml.etree import ElementTree

import arviz as az
import numpy as np
import pandas as pd
import pytest

import unbiased_loo as ul
from unbiased_loo._output.table import ComparisonTable

rng = np.random.default_rng(1)
X = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
y = X @ [1, 0.8, 0.25] + rng.normal(size=60)
RESULTS = [ul.loo(y, ul.LinearModel(X[:, :k], sigma=1, prior_sd=3)) for k in (1, 2, 3)]


def compared(names=("level", "line", "plane"), **options):
    return ul.compare(dict(zip(names, RESULTS, strict=True)), **options)


def by_hand(gains, half=2.0, sign=1, **attrs):
    """Models with this much more elpd than the reference, whose own gain is 0."""
    gain = pd.Series(gains, dtype=float)
    half = np.where(gain == 0, 0, half)
    diff = sign * gain
    columns = {"elpd": gain - 50, "elpd_diff": diff, "dse": half / 2}
    frame = pd.DataFrame(columns | {"diff_lower": diff - half, "diff_upper": diff + half})
    frame.attrs = attrs
    return ComparisonTable._from_frame(frame)


def prose(table):
    return " ".join(repr(table).partition("\n\n")[2].split())


def test_the_printed_numbers_are_the_tables_own():
    table = compared(prob=0.975)
    heading, best, *others = repr(table).split("\n\n")[0].splitlines()
    assert "97.5% interval" in heading
    assert "best" in best
    for line, (name, row) in zip(others, table[1:].iterrows(), strict=True):
        elpd = RESULTS[["level", "line"].index(name)].elpd
        numbers = "{:.2f} {se_unbiased:.2f} {elpd_diff:.2f} {diff_lower:.2f} to {diff_upper:.2f}"
        assert " ".join(line.split()).startswith(f"{name} {numbers.format(elpd, **row)}")
    assert "'level' is clearly worse" in prose(table)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_verdict_follows_the_intervals_under_either_sign(sign):
    table = by_hand({"a": 0, "b": -1, "c": -2, "d": -2.1}, sign=sign)
    assert prose(table).startswith(
        "The best model is 'a'. 'b' and 'c' cannot be told from it at the 90% level. "
        "'d' is clearly worse. elpd_diff is "
        + ("each model minus the best" if sign > 0 else "the best minus each model")
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("with_attrs", [True, False])
def test_the_reference_need_not_be_the_best(sign, with_attrs):
    attrs = {"reference": "c", "worse_is_positive": sign < 0} if with_attrs else {}
    table = by_hand({"a": 9, "b": 1, "c": 0, "d": -4, "e": -5}, sign=sign, **attrs)
    assert prose(table).startswith(
        "The reference model is 'c'. 'b' cannot be told from it at the 90% level. "
        "'a' is clearly better. 'd' and 'e' are clearly worse."
    )


@pytest.mark.parametrize(
    ("attrs", "sentence"),
    [
        ({"naive": ["b"]}, "For 'b' the interval is only the naive one"),
        ({"approximate": ["b", "c"]}, "Each interval is approximate"),
        ({"fixed_design": True}, "at the same predictors"),
        ({"warning": ["a"]}, "the elpd of 'a' may be wrong"),
    ],
)
def test_a_caveat_is_printed_only_where_it_applies(attrs, sentence):
    gains = {"a": 0, "b": -1, "c": -5}
    assert sentence in prose(by_hand(gains, **attrs))
    assert sentence not in prose(by_hand(gains))


def test_a_missing_interval_gives_no_verdict_and_brings_dse():
    table = by_hand({"a": 0, "b": -9})
    assert "dse" not in repr(table)
    table.loc["b", ["diff_lower", "diff_upper"]] = np.nan
    assert "dse" in repr(table)
    assert "No interval exists for 'b'" in prose(table)
    assert not any(word in repr(table) for word in ("worse", "told", "nan"))


@pytest.mark.parametrize("size", [1, 1e4, 1e8, 1e150])
def test_every_line_fits_and_no_name_is_cut(size):
    gains = {f"{'y ~ a + (1|g) ' * 7}{i}": -i * size for i in range(12)} | {"z" * 120: -20 * size}
    table = by_hand(gains, half=size)
    table[["se_unbiased", "diff_p_worse"]] = size, 0.987
    text = repr(table)
    assert max(map(len, text.splitlines())) <= 88
    assert text.split("\n\n")[0].count("z") == 120
    assert "0.99" in text


def test_html_holds_the_same_cells_and_escapes_names():
    table = compared(["a<b", "c&d", ("e", 1)])
    page = ElementTree.fromstring(table._repr_html_())
    rows = [" ".join(row.itertext()).split() for row in page.iter("tr")]
    assert rows == [line.split() for line in repr(table).split("\n\n")[0].splitlines()]
    assert " ".join(paragraph.text for paragraph in page.iter("p")) == prose(table)
    assert "tex2jax_ignore" in page.get("class").split()  # else Jupyter sets "$a$" as maths


@pytest.mark.parametrize(
    "derive",
    [
        lambda table: table[["dse", "weight"]],
        lambda table: table[1:],
        lambda table: table.T,
        lambda table: table.round(1),
        lambda table: table.assign(cost=1),
        lambda table: table.reset_index(),
        lambda table: pd.concat([table, table]),
    ],
)
def test_derived_frames_are_plain(derive):
    assert type(derive(compared())) is pd.DataFrame


@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table.pop("elpd_diff"),
        lambda table: table.__setitem__("diff_lower", "text"),
        lambda table: table.__setitem__("elpd_diff", np.nan),
    ],
)
def test_a_table_edited_in_place_prints_as_a_plain_one(edit):
    table = by_hand({"a": 0, "b": -1})
    edit(table)
    assert (repr(table), table._repr_html_()) == (repr(table.copy()), table.copy()._repr_html_())


def test_it_pickles_whole_and_passes_arvizs_plot():
    table = compared(prob=0.5)
    twin = pickle.loads(pickle.dumps(table))
    pd.testing.assert_frame_equal(twin, table)
    assert (twin.attrs, repr(twin)) == (table.attrs, repr(table))
    assert az.plot_compare(table, backend="matplotlib") is not None
